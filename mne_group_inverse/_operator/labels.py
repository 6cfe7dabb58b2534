"""Which sources a label holds."""

from typing import Any

import mne
import numpy as np

from .._utils import check_type
from .sources import Sources
from .template import Template


def rows_in_label(label: Any, space: Template | Sources, name: str) -> np.ndarray:
    """Find the rows that lie in a label, of an estimate on some vertices."""
    check_type(label, (mne.Label, mne.BiHemiLabel), name, "a Label")
    if space.kinds[0] != "surface":
        raise ValueError("Labels need a source space with cortical surfaces.")
    if None not in (label.subject, space.subject) and label.subject != space.subject:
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
