"""Scores of how far an estimate is from where it should be."""

import mne
import numpy as np
from scipy.spatial import KDTree

from .._inverse.convert.estimates import Stc
from .._operator.labels import rows_in_label
from ._maps import amplitudes, as_template, checked_amplitude, distances


def earth_movers_distance(stc_true: Stc, stc_est: Stc, src: mne.SourceSpaces) -> float:
    """Compute how far the estimate must move to become the truth. This needs POT.

    Both maps of RMS amplitude are first scaled to sum to 1.

    Parameters
    ----------
    stc_true : source estimate
        The truth.
    stc_est : source estimate
        The estimate, on the same vertices. It must not be empty.
    src : mne.SourceSpaces
        A source space with those vertices. Distances are geodesic within a hemisphere,
        and straight between hemispheres and in volumes.

    Returns
    -------
    distance : float
        The mean distance moved, in metres.

    Examples
    --------
    >>> mgi.metrics.earth_movers_distance(stc_true, stc_est, src) < 0.02
    True
    """
    import ot

    true, found = amplitudes(stc_true, stc_est, may_be_empty=False)
    origins, targets = np.flatnonzero(true), np.flatnonzero(found)
    costs = distances(as_template(stc_true, src), origins)[:, targets]
    distance, log = ot.emd2(
        true[origins] / true.sum(),
        found[targets] / found.sum(),
        np.ascontiguousarray(costs),
        numItermax=10**8,
        log=True,
    )
    if log["warning"]:
        raise FloatingPointError(f"The transport problem failed: {log['warning']}")
    return float(distance)


def dipole_localization_error(
    stc_true: Stc, stc_est: Stc, src: mne.SourceSpaces
) -> float:
    """Compute the straight distance from an estimate's peak to the nearest true source.

    Unlike :func:`mne.simulation.metrics.peak_position_error`, it allows many true
    sources.

    Parameters
    ----------
    stc_true : source estimate
        The truth.
    stc_est : source estimate
        The estimate, on the same vertices. Its peak is the largest RMS amplitude.
    src : mne.SourceSpaces
        A source space with those vertices.

    Returns
    -------
    distance : float
        In metres.

    Examples
    --------
    >>> mgi.metrics.dipole_localization_error(stc_true, stc_est, src) < 0.02
    True
    """
    found, gaps = _gaps(stc_true, stc_est, src)
    return float(gaps[found.argmax()])


def spatial_dispersion(stc_true: Stc, stc_est: Stc, src: mne.SourceSpaces) -> float:
    """Compute the RMS straight distance of an estimate's power from the true sources.

    Parameters
    ----------
    stc_true : source estimate
        The truth. Each vertex's distance is to the nearest of its sources.
    stc_est : source estimate
        The estimate, on the same vertices.
    src : mne.SourceSpaces
        A source space with those vertices.

    Returns
    -------
    dispersion : float
        In metres.

    Examples
    --------
    >>> mgi.metrics.spatial_dispersion(stc_true, stc_est, src) < 0.02
    True
    """
    found, gaps = _gaps(stc_true, stc_est, src)
    return float(np.sqrt(np.average(gaps**2, weights=found**2)))


def peak_label_distance(stc: Stc, label: mne.Label, src: mne.SourceSpaces) -> float:
    """Compute the mean geodesic distance from an estimate's peak to a label's sources.

    Parameters
    ----------
    stc : mne.SourceEstimate
        The estimate. Its peak is the largest RMS amplitude.
    label : mne.Label | mne.BiHemiLabel
        Where the peak should be. Only the part in the peak's hemisphere counts.
    src : mne.SourceSpaces
        A source space with the estimate's vertices.

    Returns
    -------
    distance : float
        In metres; infinite if the peak is in the wrong hemisphere.

    Examples
    --------
    >>> label = mne.Label([0, 1, 2], hemi="lh")
    >>> metres = mgi.metrics.peak_label_distance(stc_est, label, src)
    """
    found = checked_amplitude(stc, "stc")
    if not found.any():
        raise ValueError("stc is empty, so it has no peak.")
    template = as_template(stc, src)
    if not len(rows := rows_in_label(label, template, "label")):
        raise ValueError("label holds no vertex of the estimate.")
    along = template.distances(np.array([found.argmax()]))[0, rows]
    reached = np.isfinite(along)
    return float(along[reached].mean()) if reached.any() else np.inf


def _gaps(
    stc_true: Stc, stc_est: Stc, src: mne.SourceSpaces
) -> tuple[np.ndarray, np.ndarray]:
    true, found = amplitudes(stc_true, stc_est, may_be_empty=False)
    positions = as_template(stc_true, src).positions
    return found, KDTree(positions[true > 0]).query(positions)[0]
