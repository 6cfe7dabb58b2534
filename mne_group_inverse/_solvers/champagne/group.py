"""Learning the variances that the group shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from ..._backends._interface import Array, Backend
from ..noise import NOISE_ALLOWANCE
from . import constants
from .hyperprior import Hyperprior
from .subject import TINY, Slopes, SubjectWindows


@dataclass
class GroupFit:
    """The shared variances, and how they were reached."""

    variances: Array  # (window, component): g
    evidence: np.ndarray  # (window,): the nats gained over a model with no response
    n_steps: int
    converged: bool
    odds: np.ndarray  # (component,): the hyperprior's, for a further source


def fit_group(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    centres: np.ndarray,
    report: Callable[[int], None],
) -> GroupFit:
    """Update g by MacKay's rule, until every window has settled or proved empty.

    ``centres`` are the blobs'. ``report`` is told after each step how many windows
    have ended.
    """
    xp, peers = backend.xp, backend.peers
    counts, n_present, traces, power = peers.sum(_sum_starts(subjects))
    n_present = backend.to_host(n_present)
    of_noise = _chance_of_noise(backend, subjects, n_present)
    is_loud = xp.asarray(of_noise < constants.FURTHER_LEVEL)
    hyperprior = Hyperprior(xp, centres, len(counts))
    errors = 1 / xp.sqrt(xp.maximum(counts, TINY))[:, None]
    prices = xp.ones(traces.shape)
    # All components begin with the same power at the sensors: half of the signal's.
    variances = power / (2 * traces.shape[1] * xp.where(traces > 0, traces, np.inf))
    evidence = xp.zeros(len(counts))
    windows = xp.arange(len(counts))
    for step in range(1, constants.MAX_STEPS + 1):
        old = variances[windows]
        is_gentle = step <= constants.N_GENTLE_STEPS
        sums = _sum_steps(
            backend, subjects, windows, old, prices[windows], not is_gentle
        )
        total = Slopes(*peers.sum(sums))
        if not bool(xp.isfinite(total.log_evidence).all()):
            raise FloatingPointError("The whitened data overflow; check their units.")
        evidence[windows] = total.log_evidence
        if step >= constants.N_GENTLE_STEPS:
            odds = hyperprior.update(windows, old * total.observed, evidence)
            # The largest of n normal variables grows with the root of log n.
            logs = xp.maximum(1 - xp.log(odds) / np.log(constants.N_PLACES), 0)
            prices[windows] = 1 + constants.SPARSITY * errors[windows] * xp.sqrt(logs)
        ratios = total.observed / xp.maximum(total.expected, TINY)
        if is_gentle:
            variances[windows] = old * xp.sqrt(ratios)
            continue
        new = old * ratios
        explained = new * total.expected
        least = constants.NEGLIGIBLE_SHARE * explained.max(axis=1, keepdims=True)
        new = xp.where(explained > least, new, 0)
        moved = (xp.abs(new - old) * total.expected).sum(axis=1)
        variances[windows] = new
        if step < constants.FIRST_TEST:
            continue
        is_promising = total.log_evidence > constants.FURTHER_EVIDENCE / 2
        is_promising |= is_loud[windows]
        variances[windows[~is_promising]] = 0
        # Variances that are dying away move by the same share for ever.
        size = xp.maximum(explained.sum(axis=1), constants.LEAST_EXPLAINED)
        windows = windows[is_promising & (moved > constants.TOLERANCE * size)]
        report(len(counts) - len(windows))
        if not len(windows):
            break
    evidence = backend.to_host(evidence)
    has_response = xp.asarray(_has_response(evidence, of_noise, n_present))
    variances = xp.where(has_response[:, None], variances, 0)
    odds = backend.to_host(hyperprior.odds_of_further(variances.any(axis=1)))
    return GroupFit(variances, evidence, step, not len(windows), odds)


def fit_scales(subjects: Sequence[SubjectWindows], variances: Array) -> GroupFit:
    """Fit each subject's size, background and noise under variances that are given."""
    backend, xp = subjects[0].backend, subjects[0].xp
    windows = xp.arange(len(variances))
    prices = xp.ones(variances.shape)
    for _ in range(constants.N_PARTIAL_STEPS):
        total = _sum_steps(backend, subjects, windows, variances, prices, True)
    evidence, even = (
        backend.to_host(backend.peers.sum(total[0])),
        np.ones(variances.shape[1]),
    )
    return GroupFit(variances, evidence, constants.N_PARTIAL_STEPS, True, even)


def _chance_of_noise(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    n_subjects: np.ndarray,
) -> np.ndarray:
    """Find the p-value of each window's power, on the axes that sources reach most.

    The mean over subjects is geometric, so that a few loud ones do not decide.
    """
    sums = sum(subject.loudness() for subject in subjects)
    logs, n_free = backend.to_host(backend.peers.sum(sums))
    power = np.exp(logs / np.maximum(n_subjects, 1)) / NOISE_ALLOWANCE
    return np.where(n_free > 0, chi2.sf(power * n_free, np.maximum(n_free, 1)), 1)


def _has_response(
    evidence: np.ndarray, of_noise: np.ndarray, n_subjects: np.ndarray
) -> np.ndarray:
    """Decide which windows hold more than noise, by their sources or by their power.

    One must do so beyond doubt, even if most windows are noise. The others are then
    judged against the quietest, which show how much evidence noise earns in these data.
    """
    typical, quiet = (
        np.clip(
            constants.BIAS_RANGE * level, 0, constants.BIAS_PER_SUBJECT * n_subjects
        )
        for level in np.quantile(evidence, [0.5, 0.1])
    )
    is_certain = evidence > constants.CLEAR_EVIDENCE + typical
    is_certain |= of_noise < constants.CLEAR_LEVEL / len(evidence)
    is_likely = (
        evidence
        > constants.FURTHER_EVIDENCE
        + constants.CLEAR_EVIDENCE / (1 + n_subjects)
        + quiet
    )
    is_likely |= of_noise < constants.FURTHER_LEVEL
    return is_certain | (is_likely & is_certain.any())


def _sum_starts(subjects: Sequence[SubjectWindows]) -> tuple[Array, ...]:
    """Add up each window's N, its subjects, N tr(Q), and N times the signal's power."""
    return (
        sum(subject.counts for subject in subjects),
        sum((subject.counts > 0).astype(float) for subject in subjects),
        sum(subject.counts[:, None] * subject.traces for subject in subjects),
        sum(subject.signal_power()[:, None] for subject in subjects),
    )


def _sum_steps(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    windows: Array,
    variances: Array,
    prices: Array,
    moves_sizes: bool,
) -> Slopes:
    def step(part: slice) -> list[Array]:
        xp = backend.xp
        total = [xp.zeros(len(windows)), *xp.zeros((2, *variances.shape))]
        for subject in subjects[part]:
            own = xp.flatnonzero(subject.counts[windows])
            if not len(own):
                continue
            slopes = subject.step(
                windows[own], variances[own], prices[own], moves_sizes
            )
            for sum_, term in zip(total, slopes, strict=True):
                sum_[own] += term
        return total

    return Slopes(*map(sum, zip(*backend.map_slices(step, len(subjects)), strict=True)))
