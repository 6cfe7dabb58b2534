"""From a convex solver to an estimate: noise levels, reweighting and debiasing."""

import time
from dataclasses import dataclass, field

import numpy as np
from mne.utils import logger

from .._backends import Array
from .._solvers.convex import ConvexSolver, Solution
from .._solvers.debias import Refit, refit
from .._solvers.design import Design
from .problem import NOISE_FLOOR, Convergence, Problem, SubjectFit

TOL = 1e-6  # the relative duality gap of the solve that is returned
ROUGH_TOL = 1e-3  # of solves that only set a penalty, weights or noise levels

_MAX_NOISE_UPDATES = 30
_NOISE_TOL = 0.02
_SLOW_SECONDS = 2  # solves that take longer are logged, to show progress
_N_REWEIGHTINGS = 3
# Rounds off the root's cusp. Much less would lock in the first round's mistakes.
_SOFTNESS = 0.45


@dataclass
class Estimate:
    """The solution at one penalty, and its debiased form."""

    lam: float
    variances: np.ndarray
    solution: Solution | None  # None if there is no source
    refits: list[Refit]

    @property
    def n_sources(self) -> float:
        """The mean number of sources per subject."""
        return float(np.mean([len(own.sources) for own in self.refits]))


@dataclass
class SparseModel:
    """One set of data, to be solved at any penalty.

    Parameters
    ----------
    design : Design
        The gains.
    solver : ConvexSolver
        The penalty.
    data : list of ndarray, shape (n_times, rank)
        A few components or samples of each subject, in model units.
    n_independent : list of float
        The number of independent samples that each subject's data stand for.
    q : float
        1, or 0.5 to reweight the penalty.
    learn_noise : bool
        Whether to weight the subjects by their residuals.
    """

    design: Design
    solver: ConvexSolver
    data: list[np.ndarray]
    n_independent: list[float]
    q: float
    learn_noise: bool
    convergence: Convergence = field(default_factory=Convergence)
    #: The penalties that tuning tried, and what it judged them by.
    trials: list[dict[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.fields = self.design.pad_fields(self.data)
        pairs = zip(self.data, self.design.channel_counts, strict=True)
        self._left_out = np.array([(own[:, count:] ** 2).sum() for own, count in pairs])
        self.null_variances = self._variances(self.fields)
        self.lam_max = self.solver.silencing_penalty(
            self.fields, self.design.xp.asarray(self.null_variances)
        )

    @property
    def tuning_curve(self) -> dict[str, np.ndarray] | None:
        """The trials as columns, by falling alpha."""
        rows = sorted(self.trials, key=lambda trial: -trial["alpha"])
        return (
            {key: np.array([row[key] for row in rows]) for key in rows[0]}
            if rows
            else None
        )

    def estimate(self, lam: float, near: Estimate | None = None) -> Estimate:
        """Solve from a sketch; or from scratch, to depend on the penalty alone."""
        if lam >= self.lam_max:
            return self._debias(lam, self.null_variances, None)
        variances, solution = self._start(lam, near)
        for _ in range(_MAX_NOISE_UPDATES if self.learn_noise else 0):
            solution = self._solve(lam, variances, None, solution, ROUGH_TOL)
            variances, previous = self._variances(lam * solution.residual), variances
            if np.abs(np.log(variances / previous)).max() < _NOISE_TOL:
                break
        else:
            self.convergence.converged &= not self.learn_noise
        weights = None
        for _ in range(_N_REWEIGHTINGS if self.q == 0.5 else 0):
            solution = self._solve(lam, variances, weights, solution, ROUGH_TOL)
            weights = _reweight(self.design.xp, solution.masses)
        solution = self._solve(lam, variances, weights, solution, TOL)
        self.convergence.gap = solution.gap
        return self._debias(lam, variances, solution)

    def sketch(self, lam: float, near: Estimate | None) -> Estimate:
        """Solve roughly with q = 1, from the sketch at a penalty nearby."""
        variances, start = self._start(lam, near)
        solution = self._solve(lam, variances, None, start, ROUGH_TOL)
        return self._debias(lam, variances, solution)

    def _start(
        self, lam: float, near: Estimate | None
    ) -> tuple[np.ndarray, Solution | None]:
        if near is not None and near.solution is not None:
            return self._variances(near.lam * near.solution.residual), near.solution
        # The more that is explained, the less the noise depends on the data's size.
        return self.null_variances ** min(lam / self.lam_max, 1), None

    def _solve(
        self,
        lam: float,
        variances: np.ndarray,
        weights: Array | None,
        start: Solution | None,
        tol: float,
    ) -> Solution:
        on_device = self.design.xp.asarray(variances)
        began = time.monotonic()
        solution = self.solver.solve(self.fields / lam, on_device, weights, start, tol)
        if time.monotonic() - began > _SLOW_SECONDS:
            logger.info(
                "    Gap %.0e after %d more steps", solution.gap, solution.n_iter
            )
        self.convergence.record(solution, tol)
        return solution

    def _variances(self, residual: Array) -> np.ndarray:
        """Take the concomitant step: divide each misfit by its own RMS.

        The common factor is left to the penalty, so that alpha keeps its meaning.
        """
        if not self.learn_noise:
            return np.ones(len(self.data))
        levels = self._rms(residual)
        levels = np.maximum(levels, max(NOISE_FLOOR, np.median(levels) / 4))
        return levels / np.exp(np.log(levels).mean())

    def _rms(self, fields: Array) -> np.ndarray:
        energy = self.design.backend.to_host((fields**2).sum(axis=(1, 2)))
        return np.sqrt((energy + self._left_out) / [own.size for own in self.data])

    def _debias(
        self, lam: float, variances: np.ndarray, solution: Solution | None
    ) -> Estimate:
        amplitudes = np.zeros((len(self.data), 1))
        noise = np.ones(len(self.data))
        if solution is not None:
            amplitudes = self.design.backend.to_host(solution.amplitudes)
            noise = np.maximum(self._rms(lam * solution.residual), NOISE_FLOOR)
        refits = []
        for subject, (own, data) in enumerate(zip(amplitudes, self.data, strict=True)):
            # Dust: small beside the subject's peak, and beside the penalty.
            sources = np.flatnonzero(own > np.clip(0.02 * own.max(), 1e-3, 1))
            patterns = self.design.host_patterns(subject, sources)
            refits.append(
                refit(sources, patterns, lam * own[sources], data, noise[subject])
            )
        return Estimate(lam, variances, solution, refits)


def _reweight(xp: Array, masses: Array) -> Array:
    """Linearise the root of each mass, relative to a typical subject's largest."""
    peaks = masses.reshape(len(masses), -1).max(axis=1)
    reference = xp.median(peaks[peaks > 1e-6 * peaks.max()])
    return 0.5 / xp.sqrt(masses / reference + _SOFTNESS**2)


def window_fits(
    problem: Problem, model: SparseModel, estimate: Estimate
) -> list[SubjectFit]:
    """Estimate every sample of the data, from a model of its leading components."""
    fits = []
    for subject, window in enumerate(problem.whitened):
        own = estimate.refits[subject].extend(model.data[subject], window)
        shape = (len(own.sources), problem.design.n_orient, len(window))
        values = (own.filters @ window.T).reshape(shape)
        currents = problem.to_currents(subject, own.sources, values)
        fits.append(SubjectFit(own.sources, currents))
    return fits


def noise_scales(estimate: Estimate, data: list[np.ndarray]) -> np.ndarray:
    """Estimate each subject's noise from the residual of its debiased fit."""
    return np.array(
        [
            own.unexplained(fields) / np.sqrt(own.freedom)
            for own, fields in zip(estimate.refits, data, strict=True)
        ]
    )
