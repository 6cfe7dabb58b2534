"""Scores that compare two maps of RMS amplitude."""

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._inverse.estimates import STC_CLASSES, Stc
from .._operator.template import Template, make_space
from .._utils import check_type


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
    """
    from sklearn.metrics import average_precision_score

    true, found = _amplitudes(stc_true, stc_est)
    return float(average_precision_score(true > 0, found))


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
    """
    import ot

    true, found = _amplitudes(stc_true, stc_est)
    if not found.any():
        raise ValueError("stc_est is empty, so it has no distance from the truth.")
    origins, targets = np.flatnonzero(true), np.flatnonzero(found)
    costs = _distances(src, stc_true.vertices, origins)[:, targets]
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


def _amplitudes(stc_true: Stc, stc_est: Stc) -> tuple[np.ndarray, np.ndarray]:
    maps = []
    for name, stc in {"stc_true": stc_true, "stc_est": stc_est}.items():
        check_type(stc, STC_CLASSES, name, "a source estimate")
        maps.append(np.linalg.norm(stc.data.reshape(len(stc.data), -1), axis=1))
        if not np.isfinite(maps[-1]).all():
            raise ValueError(f"{name} holds NaN or infinite values.")
    if len(stc_true.vertices) != len(stc_est.vertices) or not all(
        map(np.array_equal, stc_true.vertices, stc_est.vertices)
    ):
        raise ValueError(
            "stc_true and stc_est have different vertices. Use SourceEstimate.expand."
        )
    if not maps[0].any():
        raise ValueError("stc_true is empty, so there is nothing to find.")
    return maps[0], maps[1]


def _distances(
    src: mne.SourceSpaces, vertices: list[np.ndarray], origins: np.ndarray
) -> np.ndarray:
    check_type(src, mne.SourceSpaces, "src", "an mne.SourceSpaces")
    if len(src) != len(vertices) or not all(
        np.isin(own, space["vertno"]).all()
        for own, space in zip(vertices, src, strict=True)
    ):
        raise ValueError(
            "src lacks vertices of the estimates. Pass their source space."
        )
    spaces = list(map(make_space, src, vertices))
    positions = np.vstack([space.positions for space in spaces])
    along = Template(None, spaces, np.arange(len(positions))).distances(origins)
    return np.where(np.isfinite(along), along, cdist(positions[origins], positions))
