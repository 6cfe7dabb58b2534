"""Scores of how much of an estimate is on the true sources."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np
from mne.simulation.metrics import roc_auc_score, source_estimate_quantification

from .._inverse.convert.estimates import Stc, kinds_of
from .._operator.labels import rows_in_label
from ._maps import amplitudes, as_template, checked_amplitude, distances


def precision_recall_auc(stc_true: Stc, stc_est: Stc) -> float:
    """Compute the area under the precision-recall curve. This needs scikit-learn.

    Parameters
    ----------
    stc_true : source estimate
        The truth. Its sources are the vertices that are not always zero.
    stc_est : source estimate
        The estimate, on the same vertices. They are ranked by their RMS amplitude.

    Returns
    -------
    auc : float
        The average precision: 1 if exactly the true vertices come first.

    Examples
    --------
    >>> mgi.metrics.precision_recall_auc(stc_true, stc_true)
    1.0
    """
    from sklearn.metrics import average_precision_score

    true, found = amplitudes(stc_true, stc_est)
    return float(average_precision_score(true > 0, found))


def close_far_auc(
    stc_true: Stc, stc_est: Stc, src: mne.SourceSpaces
) -> tuple[float, float]:
    """Compute the two ROC areas of Lim et al. (2017). This needs scikit-learn.

    Each ranks the true sources, by RMS amplitude, against as many inactive ones.

    Parameters
    ----------
    stc_true : source estimate
        The truth. Less than a third of its vertices may be active.
    stc_est : source estimate
        The estimate, on the same vertices.
    src : mne.SourceSpaces
        A source space with those vertices.

    Returns
    -------
    close : float
        The area against the inactive sources that are nearest along the cortex.
    far : float
        The area against the strongest of the others. Chance is below 0.5.

    Examples
    --------
    >>> mgi.metrics.close_far_auc(stc_true, stc_true, src)
    (1.0, 1.0)
    """
    true, found = amplitudes(stc_true, stc_est)
    active = np.flatnonzero(true)
    if 3 * len(active) > len(true):
        raise ValueError("stc_true has too few inactive sources to rank against.")
    gaps = distances(as_template(stc_true, src), active).min(axis=0)
    order = np.argsort(np.where(true > 0, -1, gaps), kind="stable")
    _, close, rest = np.split(order, [len(active), 2 * len(active)])
    far = rest[np.argsort(-found[rest])[: len(active)]]

    def area(inactive: np.ndarray) -> float:
        rows = np.sort(np.r_[active, inactive])
        pair = (mne.VolSourceEstimate(x[rows], [rows], 0, 1) for x in (true, found))
        return float(roc_auc_score(*pair)[0])

    return area(close), area(far)


def relative_energy(stc_true: Stc, stc_est: Stc) -> float:
    """Compute the share of an estimate's energy that lies on the true sources.

    Parameters
    ----------
    stc_true : source estimate
        The truth. Its sources are the vertices that are not always zero.
    stc_est : source estimate
        The estimate, on the same vertices.

    Returns
    -------
    share : float
        From 0 to 1; 0 for an empty estimate.

    Examples
    --------
    >>> round(mgi.metrics.relative_energy(stc_true, stc_true), 6)
    1.0
    """
    true, found = amplitudes(stc_true, stc_est)
    return float((found[true > 0] ** 2).sum() / ((found**2).sum() or 1))


def mean_squared_error(stc_true: Stc, stc_est: Stc) -> float:
    """Compute the mean squared difference over sources and samples.

    Parameters
    ----------
    stc_true : source estimate
        The truth.
    stc_est : source estimate
        The estimate, on the same vertices and times. If the truth is signed, it must be
        too: use fixed orientations or ``pick_ori="normal"``.

    Returns
    -------
    error : float
        In (A m)².

    Examples
    --------
    >>> mgi.metrics.mean_squared_error(stc_true, stc_true)
    0.0
    """
    amplitudes(stc_true, stc_est)
    if stc_true.data.shape != stc_est.data.shape or not np.allclose(
        stc_true.times, stc_est.times, rtol=0, atol=0.1 * stc_true.tstep
    ):
        raise ValueError("stc_true and stc_est have different times or orientations.")
    aligned = stc_est.copy()
    aligned.tmin = stc_true.tmin
    aligned.tstep = stc_true.tstep
    return float(source_estimate_quantification(stc_true, aligned, "rms") ** 2)


def resolution_matrix(stcs: Sequence[Stc], labels: Sequence[mne.Label]) -> np.ndarray:
    """Compute the empirical resolution matrix, which suits nonlinear methods too.

    Parameters
    ----------
    stcs : list of mne.SourceEstimate
        For each label, the estimate from data in which that label alone is active.
    labels : list of mne.Label
        The patches.

    Returns
    -------
    matrix : ndarray, shape (n_labels, n_labels)
        Entry ``(i, j)`` is the mean power in label ``i`` of estimate ``j``, relative to
        that estimate's peak. A perfect method gives a diagonal matrix.

    Examples
    --------
    >>> labels = [mne.Label(range(80), hemi="lh"), mne.Label(range(80), hemi="rh")]
    >>> mgi.metrics.resolution_matrix(stcs[:2], labels).shape
    (2, 2)
    """
    if len(stcs) != len(labels):
        raise ValueError(f"There are {len(stcs)} estimates for {len(labels)} labels.")
    matrix = np.zeros((len(labels), len(stcs)))
    for column, stc in zip(matrix.T, stcs, strict=True):
        power = checked_amplitude(stc, "each of stcs") ** 2
        space: Any = SimpleNamespace(
            subject=stc.subject, kinds=kinds_of(stc), vertices=stc.vertices
        )
        for index, label in enumerate(labels):
            if not len(rows := rows_in_label(label, space, "each of labels")):
                raise ValueError(f"Label {index} holds no vertex of the estimates.")
            column[index] = power[rows].mean() / (power.max() or 1)
    return matrix
