"""Scoring a group's time-resolved estimates against a realistic simulation."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._operator.template import PEAK_SMOOTHING, peak_smoother
from .._utils.arguments import check_type
from ..simulation import RealisticStudy

_PEAK_GAP = 0.025
_MISSED = 0.06  # the error of a source that is not found; no error counts for more
_EMPTY_DISTANCE = 0.07  # about that between two random places on the cortex
_NEAR = 0.02
_ACTIVE = 0.3  # of the weakest source that is due: others count as active from here
_N_PARTICLES = 300


def score_study(
    study: RealisticStudy, stcs: Sequence[mne.SourceEstimate]
) -> dict[str, float]:
    """Score estimates of whole epochs at the latency of each true response.

    Distances are straight, in metres, on the template. This needs POT.

    Parameters
    ----------
    study : simulation.RealisticStudy
        The truth.
    stcs : list of mne.SourceEstimate
        Each subject's estimate of the whole epoch.

    Returns
    -------
    scores : dict
        Means over the sources, and over the subjects that have them:

        ``"group_peak_error"``, ``"subject_peak_error"``
            From a source's centre to the nearest peak of the group's mean map, or of
            the subject's. A map is smoothed by 6 mm, and has as many peaks, 25 mm
            apart, as there are active sources. An error counts as at most 60 mm.
        ``"earth_movers_distance"``
            How far a subject's estimate must move, on average, to become the true map.
            This counts blur and false sources too. An empty estimate scores 70 mm.
        ``"time_course_correlation"``
            Of a source's true magnitude with the estimate's within 20 mm of it.
        ``"invented"``
            The estimate near a source in the subjects that lack it, as a share of that
            in the others. It is left out if every subject has every source.

    Examples
    --------
    >>> cohort = mgi.simulation.make_cohort(2, sensors="opm", spacing="ico2")
    >>> study = mgi.simulation.simulate_realistic_study(cohort)
    >>> inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs)
    >>> stcs = mgi.apply_group_inverse(study.evokeds, inv, "eLORETA")
    >>> metres = mgi.metrics.score_study(study, stcs)["subject_peak_error"]
    """
    check_type(study, RealisticStudy, "study", "the result of simulate_realistic_study")
    sizes = np.abs(study.time_courses)
    if not sizes.any():
        raise ValueError("The study holds only noise, so there is nothing to find.")
    maps = _magnitudes(study, stcs)
    points = _positions(study.src, [space["vertno"] for space in study.src])
    samples = study.evokeds[0].time_as_index(study.latencies, use_rounding=True)
    finder, mean = _PeakFinder(points), np.mean(maps, axis=0)
    group, subject, moved = [], [], []
    for sample in np.unique(samples):
        is_due, now = samples == sample, sizes[..., sample]
        centres = study.positions.mean(axis=0)
        group += finder.errors(mean[:, sample], centres, now.mean(axis=0), is_due)
        for s in np.flatnonzero(now[:, is_due].any(axis=1)):
            found, true = maps[s][:, sample], study.true_stcs[s]
            subject += finder.errors(found, study.positions[s], now[s], is_due)
            places = _positions(study.true_src, true.vertices)
            moved.append(_moved(found, points, np.abs(true.data[:, sample]), places))
    near = np.array(
        [
            (cdist(centres, points) < _NEAR) @ magnitudes
            for centres, magnitudes in zip(study.positions, maps, strict=True)
        ]
    )
    has = sizes.any(axis=2)
    correlations = [
        np.corrcoef(found, true)[0, 1] if np.ptp(found) else 0.0
        for found, true in zip(near[has], sizes[has], strict=True)
    ]
    at_peaks = near[:, np.arange(len(samples)), samples]
    typical = at_peaks.sum(axis=0, where=has) / np.maximum(has.sum(axis=0), 1)
    invented = (at_peaks / np.where(typical > 0, typical, np.inf))[~has]
    scores = {
        "group_peak_error": group,
        "subject_peak_error": subject,
        "earth_movers_distance": moved,
        "time_course_correlation": correlations,
        "invented": np.minimum(invented, 1).tolist(),
    }
    return {name: float(np.mean(values)) for name, values in scores.items() if values}


class _PeakFinder:
    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.smoother = peak_smoother(KDTree(points), PEAK_SMOOTHING)

    def errors(
        self,
        values: np.ndarray,
        centres: np.ndarray,
        sizes: np.ndarray,
        is_due: np.ndarray,
    ) -> list[float]:
        """Measure from each source that is due to the map's nearest peak."""
        is_due = is_due & (sizes > 0)
        if not is_due.any():
            return []
        smooth, errors = self.smoother @ values, np.full(is_due.sum(), _MISSED)
        for _ in range((sizes >= _ACTIVE * sizes[is_due].min()).sum()):
            if smooth.max() > 0:
                peak = self.points[[smooth.argmax()]]
                errors = np.minimum(errors, cdist(peak, centres[is_due])[0])
                smooth[cdist(peak, self.points)[0] < _PEAK_GAP] = 0
        return errors.tolist()


def _positions(src: mne.SourceSpaces, vertices: list[np.ndarray]) -> np.ndarray:
    return np.vstack(
        [s["rr"][numbers] for s, numbers in zip(src, vertices, strict=True)]
    )


def _magnitudes(
    study: RealisticStudy, stcs: Sequence[mne.SourceEstimate]
) -> list[np.ndarray]:
    """Put each estimate's absolute values on all of the template's vertices."""
    if len(stcs) != len(study.evokeds):
        raise ValueError(
            f"There are {len(stcs)} stcs for {len(study.evokeds)} subjects."
        )
    maps = []
    for stc, evoked in zip(stcs, study.evokeds, strict=True):
        check_type(stc, mne.SourceEstimate, "each of stcs", "an mne.SourceEstimate")
        pairs = zip(study.src, stc.vertices, strict=True)
        kept = np.concatenate(
            [np.isin(space["vertno"], numbers) for space, numbers in pairs]
        )
        if stc.data.shape != (kept.sum(), len(evoked.times)):
            raise ValueError(
                "stcs must cover the whole epoch, on the study's vertices."
            )
        if not np.isfinite(stc.data).all():
            raise ValueError("stcs hold NaN or infinite values.")
        maps.append(np.zeros((len(kept), len(evoked.times)), np.float32))
        maps[-1][kept] = np.abs(stc.data)
    return maps


def _moved(
    found: np.ndarray, points: np.ndarray, true: np.ndarray, places: np.ndarray
) -> float:
    """Compute the earth mover's distance, of the estimate's even quantiles."""
    import ot

    if not found.any():
        return _EMPTY_DISTANCE
    cumulative = np.cumsum(found, dtype=float) / found.sum(dtype=float)
    quantiles = (np.arange(_N_PARTICLES) + 0.5) / _N_PARTICLES
    rows, counts = np.unique(np.searchsorted(cumulative, quantiles), return_counts=True)
    costs = cdist(points[rows], places)
    return float(ot.emd2(counts / _N_PARTICLES, true / true.sum(), costs))
