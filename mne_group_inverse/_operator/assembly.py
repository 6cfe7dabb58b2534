"""Assembling the template that the subjects are tied to."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF

from .._containers import load
from .._fsaverage import is_medial_wall
from .._head import FSAVERAGES
from .alignment import share_vertices, spaces_in_mri, spaces_of
from .labels import rows_in_label
from .reading import Batch, identity
from .template import Template, template_of

Label: TypeAlias = mne.Label | mne.BiHemiLabel


def read_template(
    src: mne.SourceSpaces, forwards: list[Any], subjects_dir: Path | None
) -> list[dict]:
    """Put the user's template in MRI coordinates; a forward's is in the head's."""
    if src[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        return spaces_in_mri(src, None)
    points = src[0]["rr"]
    for given in {identity(forward): forward for forward in forwards}.values():
        forward = load(given, mne.Forward, mne.read_forward_solution, "each forward")
        theirs = forward["src"][0]["rr"]
        if theirs.shape == points.shape and np.allclose(theirs, points, atol=1e-5):
            return spaces_of(forward, src)
    path = Path(subjects_dir or "", str(src[0].get("subject_his_id")), "surf/lh.white")
    if src[0]["type"] == "surf" and subjects_dir and path.is_file():
        white = mne.read_surface(path, verbose=False)[0] / 1e3
        if white.shape == points.shape:
            # The affine map that takes the surface to the source space.
            fitted = np.linalg.lstsq(np.c_[white, np.ones(len(white))], points)[0]
            matrix = np.vstack([fitted.T, [0, 0, 0, 1]])
            return spaces_in_mri(src, mne.Transform("mri", "head", matrix))
    if src[0]["type"] == "surf":  # a volume is refused later
        raise ValueError(
            "src is in head coordinates, and belongs to none of the forwards, so "
            "places on the template would be centimetres off. Pass the source space "
            "itself, or subjects_dir."
        )
    return spaces_in_mri(src, None)


def common_spaces(reference: list[dict] | None, batch: Batch) -> list[dict]:
    """Check that one more forward shares the others' vertices; return whose to use."""
    if reference is None:
        return batch.spaces
    if not share_vertices(batch.spaces, reference):
        with batch.blame():
            raise ValueError(
                "the forward's source space is not the one that the subjects before it "
                "use. Pass the template's source space as src, and subjects_dir; "
                "or src=False, for methods that need no template."
            )
    # Scaled copies differ in their distances; the choice must not depend on order.
    return min(reference, batch.spaces, key=lambda s: str(s[0].get("subject_his_id")))


def merge_vertices(reference: list[dict], batches: list[Batch]) -> list[dict]:
    """Make a template of every vertex that some forward has, and relate them to it."""
    unions = [
        np.unique(np.concatenate(vertices))
        for vertices in zip(
            *(batch.lead.sources.vertices for batch in batches), strict=True
        )
    ]
    offsets = np.cumsum([0, *map(len, unions)])
    for batch in batches:
        parts = zip(unions, batch.lead.sources.vertices, offsets, strict=False)
        batch.lead.sources.template_rows = np.concatenate(
            [
                np.searchsorted(union, vertices) + offset
                for union, vertices, offset in parts
            ]
        )
        batch.lead.sources.nearest_sources = np.full(offsets[-1], -1)
    return [
        space | {"vertno": union}
        for space, union in zip(reference, unions, strict=True)
    ]


def make_template(
    spaces: list[dict], batches: list[Batch], exclude: Label | Sequence[Label] | None
) -> Template:
    """Make the template, and drop the excluded sources from every lead field."""
    template = template_of(spaces)
    allowed = np.ones(template.n_rows, bool)
    labels = exclude if isinstance(exclude, list | tuple) else [exclude]
    if len({batch.head for batch in batches}) == 1 and template.subject in FSAVERAGES:
        template.head = batches[0].head
    if template.head and labels:  # an empty list asks for every source
        allowed = ~is_medial_wall(template.positions)
    for label in () if exclude is None else labels:
        allowed[rows_in_label(label, template, "each item of exclude")] = False
    for batch in batches:
        batch.lead = batch.lead.keep(allowed[batch.lead.sources.template_rows])
        if not len(batch.lead.sources.rows):
            with batch.blame():
                raise ValueError("exclude leaves no source. Exclude fewer labels.")
    used = np.unique(np.concatenate([batch.lead.sources.spaces for batch in batches]))
    space_of_row = np.repeat(np.arange(len(spaces)), np.diff(template.offsets))
    template.sites = np.flatnonzero(allowed & np.isin(space_of_row, used))
    return template
