"""Learning the variances that the group explained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._backends import Array, Backend
from ..peers import NO_PEERS, Peers
from . import constants
from .subject import TINY, Slopes, SubjectWindows


@dataclass
class GroupFit:
    """The shared variances, and how they were reached."""

    variances: Array  # (window, component): g
    evidence: np.ndarray  # (window,): the nats gained over a model with no response
    n_steps: int
    converged: bool


def fit_group(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    report: Callable[[int], None],
    peers: Peers = NO_PEERS,
    may_be_empty: bool = True,
) -> GroupFit:
    """Update g by MacKay's rule, until every window has settled or proved empty.

    ``report`` is told after each step how many windows have. Without ``may_be_empty``,
    all windows are known to hold a response.
    """
    xp = backend.xp
    counts, n_present, traces, power = peers.sum(_sum_starts(subjects))
    penalty = 1 + constants.SPARSITY / xp.sqrt(xp.maximum(counts, TINY))
    # All components begin with the same power at the sensors: half of the signal's.
    variances = (traces > 0) * power / (2 * traces.shape[1] * xp.maximum(traces, TINY))
    evidence = xp.zeros(len(counts))
    windows = xp.arange(len(counts))
    for step in range(1, constants.MAX_STEPS + 1):
        old = variances[windows]
        is_gentle = step <= constants.N_GENTLE_STEPS
        prices = xp.ones(len(windows)) if is_gentle else penalty[windows]
        sums = _sum_steps(backend, subjects, windows, old, prices, not is_gentle)
        total = Slopes(*peers.sum(sums))
        if not bool(xp.isfinite(total.log_evidence).all()):
            raise FloatingPointError("The whitened data overflow; check their units.")
        evidence[windows] = total.log_evidence
        ratios = total.observed / xp.maximum(total.expected, TINY)
        if is_gentle:
            variances[windows] = old * xp.sqrt(ratios)
            continue
        new = old * ratios
        explained = new * total.expected
        new *= explained > constants.NEGLIGIBLE_SHARE * explained.max(
            axis=1, keepdims=True
        )
        moved = (xp.abs(new - old) * total.expected).sum(axis=1)
        variances[windows] = new
        if step < constants.FIRST_TEST:
            continue
        least = constants.FURTHER_EVIDENCE / 2 if may_be_empty else -np.inf
        has_response = total.log_evidence > least
        variances[windows[~has_response]] = 0
        # Variances that are dying away move by the same share for ever.
        size = xp.maximum(explained.sum(axis=1), constants.LEAST_EXPLAINED)
        windows = windows[has_response & (moved > constants.TOLERANCE * size)]
        report(len(counts) - len(windows))
        if not len(windows):
            break
    evidence, n_present = map(backend.to_host, (evidence, n_present))
    if may_be_empty:
        variances *= xp.asarray(_has_response(evidence, n_present))[:, None]
    return GroupFit(variances, evidence, step, not len(windows))


def fit_scales(
    subjects: Sequence[SubjectWindows], variances: Array, peers: Peers = NO_PEERS
) -> GroupFit:
    """Fit each subject's size, background and noise under variances that are given."""
    backend, xp = subjects[0].backend, subjects[0].xp
    windows = xp.arange(len(variances))
    prices = xp.ones(len(windows))
    for _ in range(constants.N_PARTIAL_STEPS):
        total = _sum_steps(backend, subjects, windows, variances, prices, True)
    return GroupFit(
        variances, backend.to_host(peers.sum(total[0])), constants.N_PARTIAL_STEPS, True
    )


def _has_response(evidence: np.ndarray, n_subjects: np.ndarray) -> np.ndarray:
    """Decide which windows hold more than noise.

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
    is_likely = (
        evidence
        > constants.FURTHER_EVIDENCE
        + constants.CLEAR_EVIDENCE / (1 + n_subjects)
        + quiet
    )
    return is_certain | (is_likely & is_certain.any())


def _sum_starts(subjects: Sequence[SubjectWindows]) -> tuple[Array, ...]:
    """Add up each window's N, its subjects, N tr(Q), and N times the signal's power."""
    return (
        sum(subject.counts for subject in subjects),
        sum(1.0 * (subject.counts > 0) for subject in subjects),
        sum(subject.counts[:, None] * subject.traces for subject in subjects),
        sum(subject.signal_power()[:, None] for subject in subjects),
    )


def _sum_steps(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    windows: Array,
    variances: Array,
    penalty: Array,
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
                windows[own], variances[own], penalty[own], moves_sizes
            )
            for sum_, term in zip(total, slopes, strict=True):
                sum_[own] += term
        return total

    return Slopes(*map(sum, zip(*backend.map_slices(step, len(subjects)), strict=True)))
