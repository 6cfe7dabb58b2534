"""A template head made from the files that nilearn and MNE carry, with no download."""

import tempfile
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull, KDTree

from .._utils.arguments import check_option

SUBJECT = "fsaverage5"
SPACINGS = ("ico2", "ico3", "ico4", "ico5", "oct4", "oct5")
_N_SHELL_VERTICES = 642  # fsaverage's surfaces begin with those of ico3
SCALP_OFFSET = 0.013  # from the inner skull


def read_surface(name: str, hemi: str) -> tuple[np.ndarray, np.ndarray]:
    """Read the vertices (mm) and triangles of "white", "sphere", "pial" or "infl"."""
    points, triangles = _read_gifti(name, hemi)
    return points.astype(float), triangles


def read_sulci(hemi: str) -> np.ndarray:
    """Read each vertex's sulcal depth, which is positive in the sulci."""
    return _read_gifti("sulc", hemi)


def is_medial_wall(points: np.ndarray) -> np.ndarray:
    """Tell which of some (point, 3), in MRI coordinates, are on no cortex.

    Cortex is over 1 mm thick. This marks two thirds of the atlas's medial wall.
    """
    vertices, thickness = _read_thickness()
    return thickness[vertices.query(points)[1]] < 1


@cache
def _read_thickness() -> tuple[KDTree, np.ndarray]:
    vertices = np.vstack([read_surface("white", hemi)[0] for hemi in ("lh", "rh")])
    thickness = np.r_[_read_gifti("thick", "lh"), _read_gifti("thick", "rh")]
    return KDTree(vertices / 1e3), thickness


def _read_gifti(name: str, hemi: str) -> Any:
    from nilearn.datasets import fetch_surf_fsaverage

    side = {"lh": "left", "rh": "right"}[hemi]
    path = fetch_surf_fsaverage(SUBJECT)[f"{name}_{side}"]
    return nibabel.GiftiImage.from_filename(path).agg_data()


def make_source_space(spacing: str) -> mne.SourceSpaces:
    """Set up a source space on the white surface."""
    check_option(spacing, SPACINGS, "spacing")
    return _source_space(spacing).copy()


@cache
def _source_space(spacing: str) -> mne.SourceSpaces:
    with tempfile.TemporaryDirectory() as subjects_dir:
        folder = Path(subjects_dir) / SUBJECT / "surf"
        folder.mkdir(parents=True)
        for hemi in ("lh", "rh"):
            for name in ("white", "sphere"):
                mne.write_surface(folder / f"{hemi}.{name}", *read_surface(name, hemi))
        return mne.setup_source_space(
            SUBJECT, spacing, subjects_dir=subjects_dir, add_dist=False, verbose="error"
        )


def standard_montage() -> mne.channels.DigMontage:
    """Get the 10-05 system, under the name that this version of MNE has for it."""
    is_renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(
        "colin27_1005" if is_renamed else "standard_1005"
    )


def read_trans() -> mne.Transform:
    """Read the transform from head to MRI coordinates."""
    return mne.read_trans(str(files("mne") / "data/fsaverage/fsaverage-trans.fif"))


def read_scalp() -> tuple[np.ndarray, np.ndarray]:
    """Read the scalp's vertices (m) and outward normals, in MRI coordinates."""
    path = files("mne") / "data/fsaverage/fsaverage-head.fif"
    scalp = mne.read_bem_surfaces(str(path), verbose=False)[0]
    return scalp["rr"].astype(float), scalp["nn"].astype(float)


def make_shell(offset: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inflate the inner skull; get vertices (m), triangles and outward directions."""
    path = files("mne") / "data/fsaverage/fsaverage-inner_skull-bem.fif"
    skull = mne.read_bem_surfaces(str(path), verbose=False)[0]
    points = skull["rr"][:_N_SHELL_VERTICES].astype(float)
    outward = points - points.mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    triangles = ConvexHull(outward).simplices.astype(int)
    clockwise = np.linalg.det(outward[triangles]) < 0
    triangles[clockwise] = triangles[clockwise][:, ::-1]
    return points + offset * outward, triangles, outward


def make_shells(skull: float = 0.006) -> list[dict]:
    """Make the scalp and the skull's two surfaces, by default with MNE's values."""
    layers = (
        (FIFF.FIFFV_BEM_SURF_ID_HEAD, SCALP_OFFSET, 0.3),
        (FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.007, skull),
        (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.001, 0.3),
    )
    surfaces = []
    for kind, offset, conductivity in layers:
        points, triangles, _ = make_shell(offset)
        surface = {
            "id": kind,
            "sigma": conductivity,
            "coord_frame": FIFF.FIFFV_COORD_MRI,
            "rr": points,
            "tris": triangles,
        }
        surfaces.append(mne.surface.complete_surface_info(surface, verbose=False))
    return surfaces


def eeg_head_model(skull: float = 0.006) -> mne.bem.ConductorModel:
    """Solve a three-layer BEM. Do not modify it."""
    return _solve_shells(skull)


@cache
def _solve_shells(skull: float) -> mne.bem.ConductorModel:
    return mne.make_bem_solution(make_shells(skull), verbose=False)
