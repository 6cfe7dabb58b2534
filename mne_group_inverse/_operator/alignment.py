"""Which source of the template each of a subject's sources lies at."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .head import fitted_head_of
from .template import mesh_graph

_SPHERE_RADIUS = 0.1
_FARTHEST = 0.015  # from a source to the template's nearest, unless that is coarser
# Registered cortices correlate above 0.5 in folding, and unrelated ones near 0.
_MIN_FOLDING_CORRELATION = 0.4


@dataclass
class _Match:
    template_indices: np.ndarray  # per source, an index into the template's vertices
    nearest_sources: np.ndarray | None = None  # None if the vertices correspond


def spaces_in_mri(
    src: mne.SourceSpaces, mri_head_t: mne.Transform | None
) -> list[dict]:
    """Make shallow copies of source spaces, with positions in MRI coordinates."""
    spaces = [dict(space) for space in src]
    for space in spaces:
        if space["coord_frame"] == FIFF.FIFFV_COORD_HEAD and mri_head_t is not None:
            space["rr"] = apply_trans(invert_transform(mri_head_t), space["rr"])
            space["coord_frame"] = FIFF.FIFFV_COORD_MRI
    return spaces


def spaces_of(forward: mne.Forward, src: Any = None) -> list[dict]:
    """Get a forward's spaces, or others of its head, in unscaled MRI coordinates."""
    spaces = spaces_in_mri(src or forward["src"], forward["mri_head_t"])
    if (fitted := fitted_head_of(forward)) and fitted.scale != 1:
        return [space | {"rr": space["rr"] / fitted.scale} for space in spaces]
    return spaces


def share_vertices(spaces: list[dict], others: list[dict]) -> bool:
    """Tell whether equal vertex numbers mean the same place in both."""
    return len(spaces) == len(others) and all(map(_same_numbering, spaces, others))


def align(
    spaces: list[dict], template: list[dict], subjects_dir: Path | None
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the ``template_indices`` and ``nearest_sources`` of ``Sources``."""
    kinds = [[space["type"] == "surf" for space in side] for side in (spaces, template)]
    if kinds[0] != kinds[1]:
        types = [[s["type"] for s in side] for side in (spaces, template)]
        raise ValueError(
            f"the forward's source spaces are {types[0]}, but those of src are "
            f"{types[1]}. Pass a template of the same kind."
        )
    template_indices, nearest_sources, n_sources, n_rows = [], [], 0, 0
    for index, (space, target) in enumerate(zip(spaces, template, strict=True)):
        if not len(space["vertno"]):
            match = _Match(np.empty(0, int))
        elif not len(target["vertno"]):
            raise _not_covered(len(space["vertno"]))
        elif space["type"] == "surf":
            match = _match_surface(space, target, ("lh", "rh")[index], subjects_dir)
        else:
            match = _match_volume(space, target, subjects_dir)
        nearest = (
            np.full(len(target["vertno"]), -1)
            if match.nearest_sources is None
            else match.nearest_sources
        )
        template_indices.append(match.template_indices + n_rows)
        nearest_sources.append(np.where(nearest < 0, -1, nearest + n_sources))
        n_sources += len(space["vertno"])
        n_rows += len(target["vertno"])
    return np.concatenate(template_indices), np.concatenate(nearest_sources)


def _same_numbering(space: dict, other: dict) -> bool:
    if space["type"] != other["type"] or space["np"] != other["np"]:
        return False
    if space["type"] == "surf":
        return np.array_equal(space["tris"], other["tris"])
    # Either the same grid, or a copy that scale_mri stretched along the axes.
    points, others = space["rr"], other["rr"]
    stretch = (points * others).sum(0) / np.maximum((others**2).sum(0), 1e-12)
    if not np.allclose(points, stretch * others, rtol=0, atol=1e-5):
        return False
    # Two brains can have the same grid by chance, but they then fill it differently.
    return (
        _subject(space) == _subject(other)
        or not np.allclose(points, others, rtol=0, atol=1e-5)
        or np.array_equal(space["vertno"], other["vertno"])
    )


def _match_surface(
    space: dict, target: dict, hemi: str, subjects_dir: Path | None
) -> _Match:
    same_mesh = _same_numbering(space, target)
    paths = [
        subjects_dir / subject / "surf" / f"{hemi}.sphere.reg"
        for subject in (_subject(space), _subject(target))
        if subjects_dir is not None and subject is not None
    ]
    missing = [path for path in paths if not path.is_file()]
    if len(set(paths)) == 2 and not missing:
        return _match_points(*map(_read_sphere, paths, (space, target)))
    if same_mesh:
        return _match_on_mesh(space, target)
    if _subject(space) == _subject(target):
        raise ValueError(
            f"the forward and src both belong to {_subject(space)!r}, but their "
            "surfaces differ. Pass the template that the forward was made from."
        )
    if (match := _match_morphed(space, target)) is not None:
        return match
    cause = f"{missing[0]} is missing" if missing else "subjects_dir is not set"
    raise ValueError(
        f"the forward's sources are not recognisably those of src, and {cause}. Pass "
        "a subjects_dir that holds the subject's and the template's sphere.reg files, "
        "and check that src is the right template."
    )


def _read_sphere(path: Path, space: dict) -> np.ndarray:
    points = mne.read_surface(path, verbose=False)[0]
    if len(points) != space["np"]:
        raise ValueError(
            f"{path} has {len(points)} vertices, but the source space was made from a "
            f"surface with {space['np']}. Check src and subjects_dir."
        )
    points = points[space["vertno"]]
    return points * _SPHERE_RADIUS / np.linalg.norm(points, axis=1, keepdims=True)


def _match_on_mesh(space: dict, target: dict) -> _Match:
    ours, theirs = space["vertno"], target["vertno"]
    if np.isin(ours, theirs).all():
        return _Match(np.searchsorted(theirs, ours))
    mesh = mesh_graph(target)
    options = {"min_only": True, "return_predecessors": True}
    gaps, _, nearest = dijkstra(mesh, indices=theirs, **options)
    _check_covered(gaps[ours], _spacing(target["rr"][theirs]))
    back, _, nearest_sources = dijkstra(mesh, indices=ours, **options)
    close = back[theirs] < 1.5 * _spacing(target["rr"][ours])
    return _Match(
        np.searchsorted(theirs, nearest[ours]),
        np.where(close, np.searchsorted(ours, nearest_sources[theirs]), -1),
    )


def _match_morphed(space: dict, target: dict) -> _Match | None:
    """Pair the triangles, which ``morph_source_spaces`` keeps in order."""
    ours, theirs = space.get("use_tris"), target.get("use_tris")
    if ours is None or theirs is None or not len(ours) or ours.shape != theirs.shape:
        return None
    origin = np.full(space["np"], -1)
    origin[ours] = theirs
    origins = origin[space["vertno"]]
    if (origin[ours] != theirs).any() or not np.isin(origins, target["vertno"]).all():
        return None
    # A subject's own source space has the same triangles too, but in other places.
    depths = _folding(space["rr"], ours), _folding(target["rr"], theirs)
    if not np.corrcoef(*depths)[0, 1] > _MIN_FOLDING_CORRELATION:
        return None
    return _Match(np.searchsorted(target["vertno"], origins))


def _folding(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Measure how far each triangle sticks out from its surroundings."""
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-20)
    owners = np.repeat(np.arange(len(triangles)), 3)
    incidence = sparse.csr_array((np.ones(triangles.size), (owners, triangles.ravel())))
    touching = incidence @ incidence.T
    centres = corners.mean(axis=1)
    around = touching @ centres / touching.sum(axis=1)[:, None]
    return ((centres - around) * normals).sum(axis=1)


def _match_volume(space: dict, target: dict, subjects_dir: Path | None) -> _Match:
    if target["coord_frame"] != FIFF.FIFFV_COORD_MRI:
        raise ValueError(
            "src is in head coordinates. Pass the volume source space itself, not the "
            "one in a forward."
        )
    theirs = target["rr"][target["vertno"]]
    ours = space["rr"][space["vertno"]]
    same_grid = _same_numbering(space, target)
    if _subject(space) != _subject(target):
        try:
            ours = _to_mni(ours, _subject(space), subjects_dir)
            return _match_points(ours, _to_mni(theirs, _subject(target), subjects_dir))
        except _NoTransformError as error:  # two brains can share a grid by chance
            if not same_grid:
                raise ValueError(*error.args) from None
    return _match_points(target["rr"][space["vertno"]] if same_grid else ours, theirs)


class _NoTransformError(Exception):
    """A subject's MNI coordinates are unknown."""


def _to_mni(
    points: np.ndarray, subject: str | None, subjects_dir: Path | None
) -> np.ndarray:
    cause = "subjects_dir is not set" if subject else "one of them has no subject"
    if subject and subjects_dir:
        try:
            to_mni = mne.read_talxfm(subject, subjects_dir, verbose=False)
            return apply_trans(to_mni, points)
        except OSError as error:
            cause = f"the transform of {subject!r} cannot be read ({error})"
    raise _NoTransformError(
        "the forward's volume is not that of src, so they must be related through MNI "
        f"coordinates, but {cause}. Pass a subjects_dir with both subjects' "
        "mri/transforms/talairach.xfm and mri/T1.mgz."
    )


def _match_points(ours: np.ndarray, theirs: np.ndarray) -> _Match:
    gaps, template_indices = KDTree(theirs).query(ours)
    spacing = _spacing(theirs)
    _check_covered(gaps, spacing)
    if np.median(gaps) < 0.25 * spacing and _spacing(ours) < 1.25 * spacing:
        return _Match(template_indices)
    back, nearest_sources = KDTree(ours).query(theirs)
    return _Match(
        template_indices, np.where(back < 1.5 * _spacing(ours), nearest_sources, -1)
    )


def _spacing(points: np.ndarray) -> float:
    if len(points) < 2:
        return 0.0
    return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


def _check_covered(gaps: np.ndarray, spacing: float) -> None:
    if n_far := int((gaps > max(_FARTHEST, 2 * spacing)).sum()):
        raise _not_covered(n_far)


def _not_covered(n_sources: int) -> ValueError:
    return ValueError(
        f"{n_sources} of the forward's sources lie far from every source of src. Pass "
        "a template that covers them, and use exclude to leave regions out."
    )


def _subject(space: dict) -> str | None:
    return space.get("subject_his_id")
