"""Gaussian sources whose variances are learned from the evidence, in sensor space.

Each model is ``Y_s ~ N(0, C_s)``, with ``C_s = sum_k w_k Q_sk`` and white noise among
the ``Q``. ReML and variational Bayes differ only in the prior on the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack
from scipy.special import gammaln

from .._backends.interface import Backend
from .._utils.parallel import stop_if_cancelled
from .fit import Convergence, Fit, SubjectFit
from .gaussian import factor_fields, gaussian_posterior, split_window
from .method import Params
from .problem import LEAST_NOISE, Problem, Subject

# Maximising the evidence plus a prior, by steps that never lower it.

_MAX_ITER = 1000
_STEPS_PER_SET = 6  # before the weights that move are chosen again
_MAX_STRIDE, _MIN_STRIDE, _MAX_LOG_STEP = 4.0, 1e-3, 3.0


class Slopes(NamedTuple):
    """A value, whose derivative in each weight's logarithm is ``(up - down) / 2``."""

    value: float
    up: np.ndarray
    down: np.ndarray


#: The log likelihood of the weights. Outside a mask, if one is given, they are as in
#: the last call without one, and their slopes are not needed.
Likelihood = Callable[[np.ndarray, np.ndarray | None], Slopes]


@dataclass
class LogNormalPrior:
    """ReML's prior, without its normalising constant."""

    mean: float
    variance: float

    def __call__(self, weights: np.ndarray) -> Slopes:
        """Evaluate it. What is added to both slopes makes its own step Newton's."""
        excess = np.log(weights) - self.mean
        value = -float(excess @ excess) / (2 * self.variance)
        up, down = 1 + np.maximum(-excess, 0), 1 + np.maximum(excess, 0)
        return Slopes(value, 2 * up / self.variance, 2 * down / self.variance)


@dataclass
class GammaPrior:
    """What Gamma-distributed precisions add to the variational free energy.

    Precision ``k`` has the prior mean ``1 / scale`` and that shape, and governs
    ``count`` numbers. Its variational posterior is the Gamma distribution with the mean
    ``1 / weight`` and the shape ``shape + count / 2``.
    """

    scale: np.ndarray
    shape: np.ndarray
    count: np.ndarray

    def __post_init__(self) -> None:
        prior, posterior = self.shape, self.shape + self.count / 2
        constants = prior * np.log(prior) - gammaln(prior)
        constants += gammaln(posterior) + posterior * (1 - np.log(posterior))
        self._constant = constants.sum()

    def __call__(self, weights: np.ndarray) -> Slopes:
        """Evaluate it."""
        ratio = self.scale / weights
        value = float(self._constant + self.shape @ (np.log(ratio) - ratio))
        return Slopes(value, 2 * self.shape * ratio, 2 * self.shape)


@dataclass
class Optimum:
    """The best weights, and the objective at the start and after each step."""

    weights: np.ndarray
    trace: np.ndarray
    converged: bool


def maximise(
    likelihood: Likelihood,
    prior: Callable[[np.ndarray], Slopes],
    start: np.ndarray,
    floor: np.ndarray,
    tol: float,
) -> Optimum:
    """Climb until a step on all weights is predicted to gain less than ``tol``.

    MacKay's step multiplies each weight by ``up / down``. That points uphill, so some
    power of it, the stride, always gains. Weights stay above their floor.
    """

    def evaluate(weights: np.ndarray, moving: np.ndarray | None) -> Slopes:
        stop_if_cancelled()
        fit, penalty = likelihood(weights, moving), prior(weights)
        if not np.isfinite(fit.value + penalty.value):
            raise FloatingPointError("The evidence overflowed; check the data's units.")
        return Slopes(
            fit.value + penalty.value, fit.up + penalty.up, fit.down + penalty.down
        )

    def direction(slopes: Slopes) -> np.ndarray:
        logs = np.log(slopes.up / slopes.down)
        return np.maximum(logs, np.log(floor / weights))

    weights, stride = np.maximum(start, floor), 1.0
    here = evaluate(weights, None)
    trace = [here.value]
    while len(trace) < _MAX_ITER:
        predicted_gain = (here.up - here.down) * direction(here) / 2
        if predicted_gain.sum() < tol:
            return Optimum(weights, np.array(trace), True)
        moving = _choose(predicted_gain, here.down - prior(weights).down)
        for _ in range(1 if moving is None else _STEPS_PER_SET):
            logs = direction(here) * (1 if moving is None else moving)
            while True:
                step = np.exp(np.clip(stride * logs, -_MAX_LOG_STEP, _MAX_LOG_STEP))
                trial = np.maximum(weights * step, floor)
                if (there := evaluate(trial, moving)).value >= here.value:
                    break
                if (stride := stride / 3) < _MIN_STRIDE:  # rounding hides any gain
                    return Optimum(
                        weights, np.array(trace), predicted_gain.sum() < 100 * tol
                    )
            gained, stride = there.value - here.value, min(1.3 * stride, _MAX_STRIDE)
            weights, here = trial, there
            trace.append(here.value)
            if gained < tol / 10:
                break
        if moving is not None:
            here = evaluate(weights, None)
    return Optimum(weights, np.array(trace), False)


def _choose(predicted_gain: np.ndarray, dof: np.ndarray) -> np.ndarray | None:
    """Pick the weights that fit something or would gain, if that spares most others."""
    order = np.argsort(predicted_gain)
    idle = order[np.cumsum(predicted_gain[order]) < 0.02 * predicted_gain.sum()]
    moving = np.ones(len(predicted_gain), bool)
    moving[idle] = dof[idle] > 0.02
    return moving if len(moving) > 20 and moving.mean() < 0.5 else None


# ReML on a few covariance components (Litvak and Friston, 2008).

_PRIOR = LogNormalPrior(mean=-4.0, variance=16.0)
_LEAST_WEIGHT = np.exp(-32)
_TOL = 1e-3


@dataclass
class Reml:
    """The fitted ``C = sum(weights * components) + noise * I``."""

    weights: np.ndarray
    noise: float
    free_energy: float
    n_iter: int
    converged: bool
    precision: np.ndarray  # C^-1


def reml(
    data: np.ndarray,
    components: Sequence[np.ndarray],
    least_noise: float,
    n_independent: float | None = None,
) -> Reml:
    """Fit the weights of covariance components, and the noise, to (time, channel).

    Each is first scaled to have the data's power; ``h``, the logarithms of their
    weights, then have independent priors with mean ``m = -4`` and precision ``Pi = 1 /
    16``. With ``P`` the Fisher information of ``h`` plus ``Pi``, the free energy is

        log N(Y | 0, C) - (h - m)' Pi (h - m) / 2 - log|P Pi^-1| / 2.

    The data stand for ``n_independent`` samples, by default as many as they have.
    """
    n_times, n_channels = n_independent or len(data), data.shape[1]
    matrices = [*components, np.eye(n_channels)]
    traces = np.array([np.trace(matrix) for matrix in matrices])
    power = max(float(np.mean(data**2)) * len(data) / n_times, least_noise)
    units = power * n_channels / np.where(traces > 0, traces, 1)

    def invert(weights: np.ndarray) -> tuple[np.ndarray, float]:
        total = sum(
            w * matrix for w, matrix in zip(weights * units, matrices, strict=True)
        )
        factor = cholesky(total, lower=True, check_finite=False)
        lower = lapack.dpotri(factor, lower=True)[0]
        return lower + np.tril(lower, -1).T, 2 * np.log(np.diag(factor)).sum()

    def likelihood(weights: np.ndarray, _: np.ndarray | None) -> Slopes:
        precision, log_det = invert(weights)
        weighted_data = data @ precision
        misfit = np.vdot(weighted_data, data) + n_times * (
            log_det + n_channels * np.log(2 * np.pi)
        )
        up = [
            max(np.vdot(weighted_data @ matrix, weighted_data), 0)
            for matrix in matrices
        ]
        down = [max(n_times * np.vdot(precision, matrix), 0) for matrix in matrices]
        return Slopes(-float(misfit) / 2, weights * units * up, weights * units * down)

    floor = np.append(np.full(len(components), _LEAST_WEIGHT), least_noise / power)
    start = np.full(len(matrices), 1 / len(matrices))
    optimum = maximise(likelihood, _PRIOR, start, floor, _TOL)
    weights, precision = optimum.weights * units, invert(optimum.weights)[0]
    terms = [w * precision @ m for w, m in zip(weights[:-1], components, strict=True)]
    terms.append(weights[-1] * precision)
    information = (
        n_times / 2 * np.array([[(a * b.T).sum() for a in terms] for b in terms])
    )
    occam = np.linalg.slogdet(np.eye(len(terms)) + _PRIOR.variance * information)[1]
    return Reml(
        weights=weights[:-1],
        noise=float(weights[-1]),
        free_energy=float(optimum.trace[-1] - occam / 2),
        n_iter=len(optimum.trace) - 1,
        converged=optimum.converged,
        precision=precision,
    )


# The likelihood when there are many components, each made of a few fields.

_CHUNK = 1024


class RowModel:
    """Subjects that share the weights of their components, but not their noise.

    The weights are those of the components, followed by each subject's noise variance.

    Parameters
    ----------
    backend : Backend
        The CPU's threads.
    rows : list of ndarray, shape (n_rows, n_channels)
        Each subject's fields, in single precision. ``Q_sk`` is the sum of the outer
        products of the rows that component ``k`` owns.
    owners : list of ndarray of int, shape (n_rows,)
        The component of each row.
    scales : ndarray, shape (n_subjects,)
        What multiplies each subject's rows.
    data : list of ndarray, shape (n_times, n_channels)
        Y.
    """

    def __init__(
        self,
        backend: Backend,
        rows: Sequence[np.ndarray],
        owners: Sequence[np.ndarray],
        scales: np.ndarray,
        data: Sequence[np.ndarray],
    ) -> None:
        self.backend, self.data, self.squared_scales = backend, data, scales**2
        self.rows, self.owners = rows, owners
        self._moving: np.ndarray | None = None
        self._last: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._subsets: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def __call__(self, weights: np.ndarray, moving: np.ndarray | None) -> Slopes:
        """Evaluate the likelihood; see ``Likelihood``."""
        if moving is not self._moving:
            self._moving, self._subsets = moving, {}

        def add_up(subjects: slice) -> tuple[float, np.ndarray]:
            slopes = np.zeros((2, len(weights)))
            indices = range(subjects.start, subjects.stop)
            return sum(self._add(s, weights, slopes) for s in indices), slopes

        values, slopes = zip(
            *self.backend.map_slices(add_up, len(self.data)), strict=True
        )
        return Slopes(sum(values), *(weights * sum(slopes)))

    def _add(self, s: int, weights: np.ndarray, slopes: np.ndarray) -> float:
        data, noise = self.data[s], s - len(self.data)
        scaled = weights * self.squared_scales[s]
        rows, owners = self.rows[s], self.owners[s]
        if self._moving is None:
            signal = weighted_gram(rows, scaled[owners])
            self._last[s] = scaled, signal
        else:
            if s not in self._subsets:
                last, signal = self._last[s]
                rows, owners = rows[self._moving[owners]], owners[self._moving[owners]]
                self._subsets[s] = (
                    rows,
                    owners,
                    signal - weighted_gram(rows, last[owners]),
                )
            rows, owners, fixed = self._subsets[s]
            signal = fixed + weighted_gram(rows, scaled[owners])
        factor = np.linalg.cholesky(signal + weights[noise] * np.eye(len(signal)))
        whitener = np.linalg.inv(factor)
        whitened = data @ whitener.T
        weighted_data = whitened @ whitener
        # The slopes only steer the steps, so single precision will do for them.
        for total, right, count in zip(
            slopes, (weighted_data, whitener), (1, len(data)), strict=True
        ):
            products = rows @ right.T.astype(np.float32)
            squares = np.einsum("ij,ij->i", products, products)
            total += (
                count
                * self.squared_scales[s]
                * np.bincount(owners, squares, len(total))
            )
            total[noise] = count * (right**2).sum()
        log_det = 2 * np.log(np.diag(factor)).sum() + len(factor) * np.log(2 * np.pi)
        return -float(len(data) * log_det + (whitened**2).sum()) / 2


def weighted_gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute ``rows' diag(weights) rows`` in double precision."""
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for start in range(0, len(rows), _CHUNK):
        part = slice(start, start + _CHUNK)
        scaled = rows[part] * np.sqrt(weights[part, None])
        total += scaled.T @ scaled
    return total


# From a Gaussian prior on a subject's sources to a ``Fit``.
#
# A prior is given by a sparse *factor* F, as (source, any): its covariance is ``F F'``
# for each orientation.

MAX_MODES = 16
ADVICE = "The evidence still rose slowly after the last step."


def temporal_modes(problem: Problem) -> list[np.ndarray]:
    """Get the components that each subject's variances are learned from."""
    return [components[:MAX_MODES] for components in problem.components]


def adapt_to_sharing(params: Params) -> Params:
    """Solve each subject alone if ``shared`` is off."""
    return {"is_separate": params["shared"] in (False,)}


def white_factor(subject: Subject) -> sparse.csr_array:
    """Make the factor of independent sources with one variance."""
    return sparse.eye_array(subject.n_sources, format="csr")


def weigh_factors(
    problem: Problem, factors: Sequence[Sequence[sparse.csr_array]], params: Params
) -> Fit:
    """Fit each subject's noise, and the weight of each of its factors, by ReML."""
    jobs = [
        (subject.gain, subject.gain_scale, candidates, modes)
        for subject, candidates, modes in zip(
            problem.subjects, factors, temporal_modes(problem), strict=True
        )
    ]
    fits = list(problem.run_jobs(_fit_weights, jobs, progress="Variances"))
    priors = [
        sparse.hstack(
            [
                np.sqrt(w) * factor
                for w, factor in zip(fit.weights, candidates, strict=True)
            ],
            format="csr",
        )
        for fit, candidates in zip(fits, factors, strict=True)
    ]
    return finish_reml(problem, priors, fits, params)


def finish_reml(
    problem: Problem,
    priors: Sequence[sparse.csr_array],
    fits: Sequence[Reml],
    params: Params,
) -> Fit:
    """Report each subject's ReML, with the posterior under its fitted prior."""
    noise = np.array([fit.noise for fit in fits])
    return Fit(
        subjects=posterior_fits(problem, priors, noise),
        params=params,
        noise_scale=np.sqrt(noise),
        convergence=reml_convergence(fits),
        free_energy=sum(fit.free_energy for fit in fits),
    )


def reml_convergence(fits: Sequence[Reml]) -> Convergence:
    """Sum up how some fits ended."""
    converged, n_iter = all(f.converged for f in fits), sum(f.n_iter for f in fits)
    return Convergence(converged, n_iter=n_iter, advice=ADVICE)


def posterior_fits(
    problem: Problem, priors: Sequence[sparse.csr_array], noise: np.ndarray
) -> Iterator[SubjectFit]:
    """Estimate every sample of each subject."""
    arguments = problem.subjects, priors, noise, temporal_modes(problem)
    jobs = [(*job, problem.is_detailed) for job in zip(*arguments, strict=True)]
    return problem.run_jobs(_posterior_fit, jobs, progress="Subjects")


def estimate_free_energy(subject: Subject, power: np.ndarray) -> float:
    """Compute the free energy of a map of source power, as An et al. do."""
    deviations = np.sqrt(power / (power.max() or 1)) / subject.depth_weights
    factor = (
        sparse.diags_array(deviations).tocsc()[:, np.flatnonzero(deviations)].tocsr()
    )
    n_independent = subject.observations.n_independent
    fit = _fit_weights(subject.gain, 1.0, [factor], subject.data, n_independent)
    if not fit.converged:
        raise FloatingPointError("The free energy's ReML fit did not converge.")
    return fit.free_energy


def _fit_weights(
    gain: np.ndarray,
    gain_scale: float,
    factors: Sequence[sparse.csr_array],
    data: np.ndarray,
    n_independent: float | None = None,
) -> Reml:
    fields = (gain_scale * factor_fields(factor, gain) for factor in factors)
    return reml(data, [rows.T @ rows for rows in fields], LEAST_NOISE, n_independent)


def _posterior_fit(
    subject: Subject,
    prior: sparse.csr_array,
    noise: float,
    modes: np.ndarray,
    with_covariance: bool,
) -> SubjectFit:
    parts = split_window(subject.data, modes, subject.recording.weights)
    gain = subject.gain * np.float64(subject.gain_scale)
    fit = subject.to_fit(gaussian_posterior(gain, prior, noise, parts, with_covariance))
    if with_covariance:
        fit.priors = [subject.to_prior([("loose", prior)], noise)]
    return fit
