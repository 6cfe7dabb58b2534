"""Scores of estimates: against the true sources, or against the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np
from mne.simulation.metrics import roc_auc_score, source_estimate_quantification
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._data.estimates import STC_CLASSES, Stc, amplitude, kinds_of
from .._data.subjects import Evokeds, read_evokeds
from .._inverse.compare import free_energies, pose_for_scores, source_powers
from .._operator.group_inverse import GroupInverse, group_of
from .._operator.models import indices_in_label
from .._operator.template import PEAK_SMOOTHING, Template, peak_smoother, template_of
from .._utils.arguments import check_type, has_vertices
from ..simulation import RealisticStudy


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
            if not len(rows := indices_in_label(label, space, "each of labels")):
                raise ValueError(f"Label {index} holds no vertex of the estimates.")
            column[index] = power[rows].mean() / (power.max() or 1)
    return matrix


# Scores of how far an estimate is from where it should be.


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
    if not len(rows := indices_in_label(label, template, "label")):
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


# Checking estimates, and reducing them to maps of amplitude.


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


@mne.verbose
def free_energy(
    stcs: Sequence[Stc | Sequence[Stc]],
    evokeds: Evokeds,
    inv: GroupInverse,
    *,
    verbose: bool | str | int | None = None,
) -> np.ndarray:
    """Compute how well any estimate's map of power accounts for the data.

    The power becomes the variance of independent Gaussian sources. Its overall weight
    and the noise level are fitted by ReML, as by An et al.

    Parameters
    ----------
    stcs : list of source estimates | list of list of source estimates
        For each subject, an estimate or a list of conditions, on the vertices of that
        subject's forward. Their scale does not matter.
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        The data.
    inv : GroupInverse
        The operator.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    free_energy : ndarray, shape (n_subjects,)
        In nats; higher is better, and the sum is the group's. It compares estimates of
        the same data only, and does not pay for the map having been chosen from them.

    See Also
    --------
    mne_group_inverse.compare_methods

    Examples
    --------
    >>> mgi.metrics.free_energy(stcs, evokeds, inv).shape
    (3,)
    """
    group = group_of(inv)
    problem = pose_for_scores(*read_evokeds(evokeds, group), None)[0]
    return free_energies([source_powers(stcs, group)], problem)[0]


# Scoring a group's time-resolved estimates against a realistic simulation.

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
