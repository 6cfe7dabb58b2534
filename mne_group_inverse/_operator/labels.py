"""Which sources a label holds."""

from typing import Any

import mne
import numpy as np

from .._head import FSAVERAGES
from .._utils import check_type
from .sources import Sources
from .template import Template


def rows_in_label(label: Any, space: Template | Sources, name: str) -> np.ndarray:
    """Find the rows that lie in a label, of an estimate on some vertices."""
    check_type(label, (mne.Label, mne.BiHemiLabel), name, "a Label")
    if space.kinds[0] != "surface":
        raise ValueError("Labels need a source space with cortical surfaces.")
    subjects = {label.subject, space.subject}
    is_nested = subjects <= FSAVERAGES and _covers(label.subject, space)
    if None not in subjects and len(subjects) > 1 and not is_nested:
        raise ValueError(
            f"{name} must be a label of {space.subject!r}, got a label of "
            f"{label.subject!r}. Use Label.morph."
        )
    rows = []
    for half in (label.lh, label.rh) if label.hemi == "both" else (label,):
        hemi = ("lh", "rh").index(half.hemi)
        inside = np.flatnonzero(np.isin(space.vertices[hemi], half.vertices))
        rows.append(inside + hemi * len(space.vertices[0]))
    return np.concatenate(rows)


def _covers(subject: str, space: Template | Sources) -> bool:
    """Tell whether one of the fsaverages has all of a source space's vertices."""
    n_vertices = 10 * 4 ** int(subject.removeprefix("fsaverage") or 7) + 2
    return all(vertices.max(initial=0) < n_vertices for vertices in space.vertices[:2])
