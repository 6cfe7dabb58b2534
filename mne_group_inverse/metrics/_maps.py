"""Checking estimates, and reducing them to maps of amplitude."""

from dataclasses import replace

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._inverse.convert.estimates import STC_CLASSES, Stc, amplitude
from .._operator.template import Template, template_of
from .._utils import check_type, has_vertices


def checked_amplitude(stc: Stc, name: str) -> np.ndarray:
    """Get each source's norm over orientations and time."""
    check_type(stc, STC_CLASSES, name, "a source estimate")
    if not np.isfinite(stc.data).all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    return amplitude(stc)


def amplitudes(
    stc_true: Stc, stc_est: Stc, may_be_empty: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Check that a truth and an estimate can be compared, and reduce both."""
    true = checked_amplitude(stc_true, "stc_true")
    found = checked_amplitude(stc_est, "stc_est")
    if not has_vertices(stc_est, stc_true.vertices):
        raise ValueError(
            "stc_true and stc_est have different vertices. Use SourceEstimate.expand."
        )
    if not true.any():
        raise ValueError("stc_true is empty, so there is nothing to find.")
    if not (may_be_empty or found.any()):
        raise ValueError("stc_est is empty, so it has no distance from the truth.")
    return true, found


def as_template(stc: Stc, src: mne.SourceSpaces) -> Template:
    """Get the geometry of an estimate's vertices."""
    check_type(src, mne.SourceSpaces, "src", "an mne.SourceSpaces")
    if len(src) != len(stc.vertices) or not all(
        np.isin(vertices, space["vertno"]).all()
        for vertices, space in zip(stc.vertices, src, strict=True)
    ):
        raise ValueError(
            "src lacks vertices of the estimates. Pass their source space."
        )
    return replace(template_of(src, stc.vertices), subject=stc.subject)


def distances(template: Template, origins: np.ndarray) -> np.ndarray:
    """Measure (origin, source) along a hemisphere, or else in a straight line."""
    along, positions = template.distances(origins), template.positions
    return np.where(np.isfinite(along), along, cdist(positions[origins], positions))
