"""Solving one window at a time, and joining the estimates."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._solvers.temporal import Taper, each_taper
from .fit import Convergence, Fit, SourceCovariance, SubjectFit
from .problem import Problem

#: How the windows' diagnostics are joined. Any other is the strongest window's.
_JOINS: dict[str, Callable[[list], Any]] = {
    "r_hat": max,
    "disagreement": max,
    "window_disagreement": np.concatenate,
    "modes": partial(sum, start=[]),
}


class NotShardableError(Exception):
    """A solve that cannot be spread over the workers as its subjects are."""


class WindowTuning:
    """What the other windows learn from the strongest: by default, its parameters."""

    advice_if_empty = ""

    def before_split(self, problem: Problem) -> tuple[Problem, list[str]]:
        """Give the model that all windows share, and ``Fit.remarks`` on it."""
        return problem, []

    def hand_over(
        self, solve: Callable[..., Fit], params: dict[str, Any], strongest: Fit
    ) -> tuple[dict[str, Any], float]:
        """Give the other windows' parameters, and their ``Problem.penalty_factor``.

        ``solve`` fits the strongest window again, with other parameters.
        """
        return dict(strongest.params), 1.0


@dataclass
class _Piece:
    """A subject's estimate in one window."""

    fit: SubjectFit
    taper: Taper
    noise_scale: float


def fit_windows(
    method: Callable[..., Fit],
    tuning: WindowTuning,
    problem: Problem,
    tapers: Sequence[sparse.csr_array],
    params: dict[str, Any],
) -> Fit:
    """Fit a method to each window, and add up the estimates, weighted by the tapers."""
    is_whole = [own.shape == (1, own.nnz) for own in tapers]
    if problem.peers.gather(is_whole).all():
        return method(problem, **params)
    has_gap = not np.any([np.diff(own.indptr) for own in tapers], axis=0).all()
    if problem.peers.size > 1 and problem.peers.max(has_gap):
        raise NotShardableError("some worker has no subject in one of the windows")
    problem, remarks = tuning.before_split(problem)
    split = list(map(each_taper, tapers))
    windows = [problem.tapered(of_window) for of_window in zip(*split, strict=True)]
    strengths = list(map(_strength, windows))
    order = sorted(range(len(windows)), key=strengths.__getitem__, reverse=True)
    lead = order.pop(0)
    solved, shared = {lead: _solve(method, windows[lead], params)}, params
    if order:
        again = partial(method, windows[lead])
        shared, factor = tuning.hand_over(again, params, solved[lead])
        n_sources = sum(len(subject.sources) for subject in solved[lead].subjects)
        has_response = problem.peers.sum(n_sources) > 0
        for index in order:
            windows[index].penalty_factor = factor
            windows[index].is_beside_response = has_response
    jobs = [(method, windows[index], shared) for index in order]
    with closing(
        problem.run_jobs(_solve, jobs, progress="Windows", share_inputs=True)
    ) as others:
        solved.update(zip(order, others, strict=True))
    fits = [solved[index] for index in range(len(windows))]

    pieces: list[list[_Piece]] = [[] for _ in tapers]
    for index, (window, fit) in enumerate(zip(windows, fits, strict=True)):
        for subject, estimate, scale in zip(
            window.members, fit.subjects, fit.noise_scale, strict=True
        ):
            pieces[subject].append(_Piece(estimate, split[subject][index], scale))
        fit.subjects = []
    fits[lead].remarks += remarks
    return _join_fits(fits[lead], fits, pieces, [own.shape[1] for own in tapers])


def _strength(window: Problem) -> tuple[int, float]:
    """Rank a window by its subjects, and then by their typical power over the noise."""
    powers = window.peers.gather([subject.power for subject in window.subjects])
    return len(powers), float(np.median(powers))


def _solve(method: Callable[..., Fit], window: Problem, params: dict[str, Any]) -> Fit:
    fit = method(window, **params)
    fit.subjects = list(fit.subjects)
    return fit


def _join_fits(
    leading: Fit, fits: list[Fit], pieces: list[list[_Piece]], lengths: list[int]
) -> Fit:
    convergence = Convergence()
    for fit in fits:
        convergence += fit.convergence
    variances = [
        np.average(
            [piece.noise_scale**2 for piece in of_subject],
            weights=[piece.taper.weights.sum() for piece in of_subject],
        )
        for of_subject in pieces
    ]
    joined = {
        name: join([fit.diagnostics[name] for fit in fits])
        for name, join in _JOINS.items()
        if name in leading.diagnostics
    }
    energies = [fit.free_energy for fit in fits if fit.free_energy is not None]

    def subjects() -> Iterator[SubjectFit]:
        for length in lengths:  # dense estimates are large, so let go of them early
            yield _join_pieces(pieces.pop(0), length, leading.has_timeless_map)

    return replace(
        leading,
        subjects=subjects(),
        noise_scale=np.sqrt(variances),
        convergence=convergence,
        diagnostics=leading.diagnostics | joined,
        free_energy=sum(energies) if energies else None,
    )


def _join_pieces(
    pieces: list[_Piece], length: int, has_timeless_map: bool
) -> SubjectFit:
    fits: list[Any] = [piece.fit for piece in pieces]
    tapers = [piece.taper for piece in pieces]
    sources = np.unique(np.concatenate([fit.sources for fit in fits]))
    rows = [np.searchsorted(sources, fit.sources) for fit in fits]

    def on_sources(arrays: list[np.ndarray]) -> np.ndarray:
        total = np.zeros((len(sources), arrays[0].shape[1], length))
        for picks, values, (kept, weights) in zip(rows, arrays, tapers, strict=True):
            total[np.ix_(picks, np.arange(total.shape[1]), kept)] += values * weights
        return total

    joined = SubjectFit(sources, on_sources([fit.currents for fit in fits]))
    joined.priors = [prior for fit in fits for prior in fit.priors]
    if fits[0].statistics is not None:
        joined.statistics = on_sources([fit.statistics for fit in fits])
    if fits[0].label_time_courses is not None:
        courses = [fit.label_time_courses for fit in fits]
        joined.label_time_courses = _cross_fade(courses, tapers, length)
    if fits[0].on_template is not None:
        maps = [fit.on_template for fit in fits]
        joined.on_template = partial(_join_maps, maps, tapers, length, has_timeless_map)
    if fits[0].probability is not None:
        joined.probability = np.zeros(len(sources))
        for picks, fit in zip(rows, fits, strict=True):
            np.maximum.at(joined.probability, picks, fit.probability)
    if fits[0].covariance is not None:
        covariances = [fit.covariance for fit in fits]
        joined.covariance = _join_covariances(
            covariances, rows, len(sources), tapers, length
        )
    return joined


def _cross_fade(
    arrays: list[np.ndarray], tapers: list[Taper], length: int
) -> np.ndarray:
    """Add up the windows' (row, time)."""
    total = np.zeros((len(arrays[0]), length))
    for values, (samples, weights) in zip(arrays, tapers, strict=True):
        total[:, samples] += values * weights
    return total


def _join_maps(
    maps: list[Callable[[], np.ndarray]],
    tapers: list[Taper],
    length: int,
    is_timeless: bool,
) -> np.ndarray:
    arrays = [compute() for compute in maps]
    return (
        np.max(arrays, axis=0) if is_timeless else _cross_fade(arrays, tapers, length)
    )


def _join_covariances(
    covariances: list[SourceCovariance],
    rows: list[np.ndarray],
    n_sources: int,
    tapers: list[Taper],
    length: int,
) -> SourceCovariance:
    """Cross-fade covariances: windows that overlap share their data and its errors."""
    terms, weights = [], []
    for covariance, picks, taper in zip(covariances, rows, tapers, strict=True):
        terms.append(np.zeros((n_sources, *covariance.terms.shape[1:])))
        terms[-1][picks] = covariance.terms
        count = len(taper.samples)
        entries = taper.weights, (np.arange(count), taper.samples)
        weights.append(covariance.weights @ sparse.csr_array(entries, (count, length)))
    return SourceCovariance(
        np.concatenate(terms, axis=-1), sparse.vstack(weights, "csr")
    )
