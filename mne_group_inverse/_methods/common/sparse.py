"""From a convex solver to an estimate: noise levels, reweighting and debiasing."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from mne.utils import logger
from scipy.stats import gmean

from ..._backends._interface import Array
from ..._inverse.read.data import GroupData
from ..._solvers.convex import ConvexSolver, Solution
from ..._solvers.debias import Refit, refit
from ..._solvers.design import Design
from ..._solvers.temporal import MAX_COMPONENTS
from ..base.fit import Convergence, SubjectFit
from ..base.method import Params
from ..base.problem import Problem
from ..base.subject import NOISE_FLOOR
from . import constants

TOL = 1e-6  # the relative duality gap of the solve that is returned
ROUGH_TOL = 1e-2  # of solves that only set a penalty, weights or noise levels

_MAX_NOISE_UPDATES = 30
_NOISE_TOL = 0.02
_SLOW_SECONDS = 2  # solves that take longer are logged, to show progress
# A solve holds about this many arrays of (subject, source, orient, component).
_N_WORK_ARRAYS = 4


@dataclass
class Estimate:
    """The solution at one penalty, and its debiased form."""

    lam: float
    noise_levels: np.ndarray
    solution: Solution | None  # None if there is no source
    refits: list[Refit]


@dataclass
class SparseModel:
    """One set of data, to be solved at any penalty.

    Parameters
    ----------
    design : Design
        The gains.
    solver : ConvexSolver
        The penalty.
    data : list of ndarray, shape (n_times, n_axes)
        A few components or samples of each subject, in model units.
    patterns : list of callable
        For each subject, ``Subject.patterns``. Noise levels and debiasing use all of
        its axes, of which ``design`` may have only the first.
    q : float
        1, or 0.5 to reweight the penalty.
    learn_noise : bool
        Whether to weight the subjects by their residuals.
    shared_part : ConvexSolver | None
        If the penalty has a part for each subject's own sources, the rest of it.
    """

    design: Design
    solver: ConvexSolver
    data: list[np.ndarray]
    patterns: list[Callable[[np.ndarray], np.ndarray]]
    q: float
    learn_noise: bool
    shared_part: ConvexSolver | None = None
    convergence: Convergence = field(default_factory=Convergence)
    #: The penalties that tuning tried, and what it judged them by.
    trials: list[dict[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.peers = self.design.peers
        self.fields = self.design.pad_fields(self.data)
        pairs = zip(self.data, self.design.channel_counts, strict=True)
        self._left_out = np.array(
            [(data[:, count:] ** 2).sum() for data, count in pairs]
        )
        self.null_levels = self._noise_levels(self.fields)
        self.lam_max = self.solver.silencing_penalty(
            self.fields, self.design.xp.asarray(self.null_levels)
        )

    @property
    def tuning_curve(self) -> dict[str, np.ndarray] | None:
        """The trials as columns, by falling alpha."""
        rows = sorted(self.trials, key=lambda trial: -trial["alpha"])
        if not rows:
            return None
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def estimate(self, lam: float, near: Estimate | None = None) -> Estimate:
        """Solve from a sketch; or from scratch, to depend on the penalty alone."""
        if lam >= self.lam_max:
            return self._debias(lam, self.null_levels, None)
        noise_levels, solution = self._start(lam, near)
        for _ in range(_MAX_NOISE_UPDATES if self.learn_noise else 0):
            solution = self._solve(lam, noise_levels, None, solution, ROUGH_TOL)
            previous = noise_levels
            noise_levels = self._noise_levels(lam * solution.residual)
            change = np.abs(np.log(noise_levels / previous)).max()
            if self.peers.max(change) < _NOISE_TOL:
                break
        else:
            self.convergence.converged &= not self.learn_noise
        weights = None
        for _ in range(constants.N_REWEIGHTINGS if self.q == 0.5 else 0):
            solution = self._solve(lam, noise_levels, weights, solution, ROUGH_TOL)
            weights = self._reweight(solution.masses)
        solution = self._solve(lam, noise_levels, weights, solution, TOL)
        self.convergence.gap = solution.gap
        return self._debias(lam, noise_levels, solution)

    def sketch(self, lam: float, near: Estimate | None) -> Estimate:
        """Solve roughly with q = 1, from the sketch at a penalty nearby."""
        noise_levels, start = self._start(lam, near)
        solution = self._solve(lam, noise_levels, None, start, ROUGH_TOL)
        return self._debias(lam, noise_levels, solution)

    def count_sources(self, estimate: Estimate) -> float:
        """Find the mean number of sources per subject."""
        counts = [len(fitted.sources) for fitted in estimate.refits]
        return float(self.peers.gather(counts).mean())

    def _start(
        self, lam: float, near: Estimate | None
    ) -> tuple[np.ndarray, Solution | None]:
        if near is not None and near.solution is not None:
            return self._noise_levels(near.lam * near.solution.residual), near.solution
        # The more that is explained, the less the noise depends on the data's size.
        return self.null_levels ** min(lam / self.lam_max, 1), None

    def _solve(
        self,
        lam: float,
        noise_levels: np.ndarray,
        weights: Array | None,
        start: Solution | None,
        tol: float,
    ) -> Solution:
        on_device = self.design.xp.asarray(noise_levels)
        began = time.monotonic()
        solution = self.solver.solve(self.fields / lam, on_device, weights, start, tol)
        if time.monotonic() - began > _SLOW_SECONDS:
            logger.info(
                "    Gap %.0e after %d more steps", solution.gap, solution.n_iter
            )
        self.convergence.record(solution, tol)
        return solution

    def _noise_levels(self, residual: Array) -> np.ndarray:
        """Take the concomitant step: divide each misfit by its own RMS.

        The common factor is left to the penalty, so that alpha keeps its meaning.
        """
        if not self.learn_noise:
            return np.ones(len(self.data))
        levels = self._rms(residual)
        of_group = self.peers.gather(levels)
        least = max(NOISE_FLOOR, np.median(of_group) / 4)
        return np.maximum(levels, least) / gmean(np.maximum(of_group, least))

    def _reweight(self, masses: Array) -> Array:
        """Linearise the root of each mass, relative to a typical subject's largest."""
        peaks = masses.reshape(len(masses), -1).max(axis=1)
        peaks = self.peers.gather(self.design.backend.to_host(peaks))
        reference = np.median(peaks[peaks > 1e-6 * peaks.max()])
        return 0.5 / self.design.xp.sqrt(masses / reference + constants.SOFTNESS**2)

    def _rms(self, fields: Array) -> np.ndarray:
        energy = self.design.backend.to_host((fields**2).sum(axis=(1, 2)))
        return np.sqrt((energy + self._left_out) / [data.size for data in self.data])

    def _debias(
        self, lam: float, noise_levels: np.ndarray, solution: Solution | None
    ) -> Estimate:
        amplitudes = np.zeros((len(self.data), 1))
        noise = np.ones(len(self.data))
        if solution is not None:
            amplitudes = self.design.backend.to_host(solution.amplitudes)
            noise = np.maximum(self._rms(lam * solution.residual), NOISE_FLOOR)
        refits = []
        for sizes, data, patterns, level in zip(
            amplitudes, self.data, self.patterns, noise, strict=True
        ):
            # Negligible sources are small beside the subject's peak and the penalty.
            sources = np.flatnonzero(sizes > np.clip(0.02 * sizes.max(), 1e-3, 1))
            refits.append(
                refit(sources, patterns(sources), lam * sizes[sources], data, level)
            )
        return Estimate(lam, noise_levels, solution, refits)


def window_fits(
    problem: Problem, model: SparseModel, estimate: Estimate
) -> list[SubjectFit]:
    """Estimate every sample of the data, from a model of its leading components."""
    fits = []
    for subject, fitted, components in zip(
        problem.subjects, estimate.refits, model.data, strict=True
    ):
        values = fitted.estimate(subject.data, components)
        currents = subject.to_currents(fitted.sources, values)
        fits.append(SubjectFit(fitted.sources, currents))
        if problem.is_detailed:
            root = subject.independent_root(fitted.sources, fitted.variances)
            fits[-1].priors = [subject.to_prior([("loose", root)], fitted.noise**2)]
    return fits


def noise_scales(estimate: Estimate, data: list[np.ndarray]) -> np.ndarray:
    """Estimate each subject's noise from the residual of its debiased fit."""
    return np.array(list(map(Refit.noise_level, estimate.refits, data)))


def adapt_to_count(params: Params) -> Params:
    """Keep the epoch whole by default for ``n_sources``, which counts its sources."""
    return {} if params["n_sources"] is None else {"window_length": None}


def sparse_gpu_bytes(data: GroupData, params: Params) -> float:
    """Estimate the GPU memory for the gains and the work arrays of a sparse solve."""
    gains = {id(model.gain): model.gain for model in data.group.subjects}.values()
    n_rows = len(data.subjects) * max(map(len, gains))
    n_times = max(np.hstack(subject.arrays).shape[1] for subject in data.subjects)
    work = _N_WORK_ARRAYS * n_rows * min(n_times, MAX_COMPONENTS)
    return 8 * (sum(gain.size for gain in gains) + work)
