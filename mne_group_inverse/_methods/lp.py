"""The l^p model: "lp".

Its prior is a Gaussian with a random variance. So the currents are integrated out while
p, the scale and the noise move, and the estimate averages the means given the
variances, not the draws.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import gammaincinv, ndtr

from .._operator.models import MAX_AXES
from .evidence import temporal_modes, white_factor
from .fit import Fit
from .gaussian import Posterior, gaussian_posterior, split_window
from .method import Method
from .problem import LEAST_NOISE, Problem
from .sampling import DenseChain, chain_seeds, check_sampling, sample_densely


def fit_lp(
    problem: Problem,
    *,
    n_chains: int = 2,
    n_samples: int = 100,
    random_state: Any = None,
) -> Fit:
    """Sample each subject's currents, with the order of the prior's norm unknown.

    The order lies between 1, the minimum current, and 2, the minimum norm, as in
    Auranen et al. (2005) :footcite:`AuranenEtAl2005`. See :doc:`/bayesian`.

    Parameters
    ----------
    %(sampling)s
    """
    params = check_sampling(n_chains, n_samples, random_state)
    (subject,), (modes,) = problem.subjects, temporal_modes(problem)
    covariances = source_covariances(subject.gain, subject.n_orient, MAX_AXES)
    model = subject.gain, covariances, subject.gain_scale, modes, LEAST_NOISE
    chains = [LpChain(*model, seed) for seed in chain_seeds(params, subject)]

    def add_rest(leading: Posterior) -> Posterior:
        """Estimate what the components leave of the window, under a Gaussian prior."""
        if not (
            rest := split_window(subject.data, modes, subject.recording.weights)[1:]
        ):
            return leading
        width, noise = (
            np.mean([c.traces[k] for c in chains]) for k in ("width", "noise")
        )
        gain = subject.gain * np.float64(subject.gain_scale)
        factor = np.exp(width) * white_factor(subject)
        return leading + gaussian_posterior(
            gain, factor, noise, rest, problem.is_detailed
        )

    fit = sample_densely(problem, chains, params, add_rest)
    fit.diagnostics["p"] = np.concatenate([chain.traces["p"] for chain in chains])[None]
    return fit


LP = Method(name="lp", title="Norm of unknown order", fit=fit_lp, is_separate=True)


# Sampling the l^p model (Auranen et al., 2005; Nummenmaa, 2008).
#
# Each source's moment in each component has the density ``exp(-(|x| / s)^p)``, up to a
# constant. The order ``p`` is uniform from 1 to 2, in steps. The prior's standard
# deviation, which sets ``s``, and the noise's variance are log-uniform between bounds.
#
# That density is a Gaussian whose variance is random (West, 1987). Given the *ranks* of
# the variances in their distribution, the currents can be integrated out. The order and
# the width then move freely, where thousands of currents would hold them in place.

#: A rank is a standard normal number, rounded to one of these.
_LEVELS = np.linspace(-6, 6, 481)
_ANGLES = np.linspace(0, np.pi, 502)[1:-1]
#: The order takes steps, which are finest near 1: focal sources press it to that end.
_EDGES = 1 + np.linspace(0, 1, 65) ** 2
_ORDERS, _ORDER_PRIOR = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)
_N_OFFERS = 5  # orders that a move weighs; reading the covariances costs about as much
#: In weak data the width and the noise trade off, and take about this many turns to
#: forget where they were. A turn costs little beside the rest of a step.
_N_TURNS = 10
_CHUNK = 256  # sources at a time


@lru_cache(maxsize=2 * len(_ORDERS))
def variance_factors(order: float, n_orient: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate two independent factors of the variance by rank. Each has the mean 1.

    The precision is a positive stable variable, tilted by its power ``-n_orient / 2``.
    Kanter's (1975) formula makes that of a gamma variable and an angle.
    """
    half, chances = order / 2, ndtr(_LEVELS)
    exponent = (1 - half) / half
    radial = gammaincinv(1 + exponent * n_orient / 2, chances) ** exponent
    sines = np.sin(half * _ANGLES) ** half * np.sin((1 - half) * _ANGLES) ** (1 - half)
    by_angle = (np.sin(_ANGLES) / sines)[::-1] ** (1 / half)
    density = by_angle ** (n_orient / 2)
    below = (np.cumsum(density) - density / 2) / density.sum()
    angular, weights = np.interp(chances, below, by_angle), np.exp(-(_LEVELS**2) / 2)
    first, second = (x / np.average(x, weights=weights) for x in (radial, angular))
    return first.astype(np.float32), second.astype(np.float32)


def source_covariances(gain: np.ndarray, n_orient: int, n_axes: int) -> np.ndarray:
    """Find the lower triangle of the covariance that each source gives some axes."""
    fields = gain.reshape(-1, n_orient, gain.shape[1])[..., :n_axes]
    rows, columns = np.tril_indices(fields.shape[2])
    chunks = np.split(fields, range(_CHUNK, len(fields), _CHUNK))
    return np.vstack([(x.swapaxes(1, 2) @ x)[:, rows, columns] for x in chunks])


class LpChain(DenseChain):
    """One subject's chain, from a gain (source * orient, axis) times ``scale``.

    The axes beyond those of ``covariances`` are weak. They are taken to be independent,
    as they would be if all sources had one variance.
    """

    def __init__(
        self,
        gain: np.ndarray,
        covariances: np.ndarray,
        scale: float,
        data: np.ndarray,
        least_noise: float,
        seed: np.random.SeedSequence,
    ) -> None:
        self.n_orient = len(gain) // len(covariances)
        super().__init__([np.zeros((len(covariances), self.n_orient, len(data)))], seed)
        size = isqrt(2 * covariances.shape[1])
        self.gain, self.covariances, self.scale = gain, covariances, scale
        self.data, self.weak_data = np.split(data, [size], axis=1)
        self.mean = self.currents[0]
        spectrum = np.einsum("ij,ij->j", gain, gain, dtype=float) * scale**2
        self.weak_spectra = np.tile(spectrum[size:], (len(data), 1))
        power = max(float(np.mean(data**2)), least_noise)
        # Sources of this width would give the data's power.
        matched = np.log(power * data.shape[1] / spectrum.sum()) / 2
        self.width_bounds = matched - np.log(30), matched + np.log(3)
        self.noise_bounds = np.log(least_noise), np.log(10 * power)
        self.order_step, self.log_width = self.rng.integers(len(_ORDERS)), matched
        self.log_noise, self.ranks = np.log(power), self._draw_ranks()

    def step(self) -> dict[str, float | np.ndarray]:
        """Draw the order, the width and the noise; then the currents and the ranks."""
        variances, spectra, axes = self._move_order()
        powers = np.c_[(self.data[:, None] @ axes)[:, 0] ** 2, self.weak_data**2]
        terms = powers, np.c_[spectra, self.weak_spectra]
        for _ in range(_N_TURNS):
            self.log_width = self._slice(
                lambda width: _log_evidence(*terms, width, self.log_noise),
                self.log_width,
                self.width_bounds,
            )
            self.log_noise = self._slice(
                lambda noise: _log_evidence(*terms, self.log_width, noise),
                self.log_noise,
                self.noise_bounds,
            )
        self._draw_currents(variances, spectra, axes)
        self._move_ranks(variances)
        return {
            "p": _ORDERS[self.order_step],
            "width": self.log_width,
            "noise": np.exp([self.log_noise]),
        }

    def moments(self, subject: int) -> tuple[np.ndarray, np.ndarray]:
        """Take the mean given the variances, which has none of a draw's speckle."""
        mean, rest = self.mean, self.currents[0] - self.mean
        return mean, mean[:, :, None] * mean[:, None] + rest[:, :, None] * rest[:, None]

    def _draw_ranks(self) -> np.ndarray:
        shape = 2, len(self.covariances), len(self.data)
        normal = self.rng.standard_normal(shape, np.float32)
        places = np.rint((normal - _LEVELS[0]) / (_LEVELS[1] - _LEVELS[0]))
        return np.clip(places.astype(int), 0, len(_LEVELS) - 1)

    def _variances(self, order: float, ranks: np.ndarray) -> np.ndarray:
        """Get each (source, component)'s, over the width's square."""
        radial, angular = variance_factors(order, self.n_orient)
        return radial[ranks[0]] * angular[ranks[1]]

    def _move_order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw from the present order and some offers, by their importance weights.

        Gives the variances, and their fields' eigenpairs.
        """
        steps = np.r_[self.order_step, self.rng.integers(len(_ORDERS), size=_N_OFFERS)]
        variances = [self._variances(order, self.ranks) for order in _ORDERS[steps]]
        n_times, size = self.data.shape
        packed = (self.covariances.T @ np.hstack(variances)).T
        matrices = np.zeros((len(steps), n_times, size, size))
        matrices[..., *np.tril_indices(size)] = packed.reshape(len(steps), n_times, -1)
        # Raising the diagonal keeps them positive, whatever single precision lost.
        matrices *= self.scale**2 * (1 + size * np.finfo(np.float32).eps * np.eye(size))
        square, noise = np.exp([2 * self.log_width, self.log_noise])
        logs = np.log(_ORDER_PRIOR[steps]) + [
            sum(map(_log_normal, square * matrix + noise * np.eye(size), self.data))
            for matrix in matrices
        ]
        kept = np.argmax(logs + self.rng.gumbel(size=len(logs)))
        self.order_step = steps[kept]
        spectra, axes = np.linalg.eigh(matrices[kept])
        return variances[kept], np.maximum(spectra, 0), axes

    def _draw_currents(
        self, variances: np.ndarray, spectra: np.ndarray, axes: np.ndarray
    ) -> None:
        """Correct a draw from the prior by the estimate of its own noisy field."""
        square, noise = np.exp([2 * self.log_width, self.log_noise])
        variances, shape = square * variances[:, None], self.mean.shape
        drawn = np.sqrt(variances) * self.rng.standard_normal(shape, np.float32)
        rows = drawn.reshape(len(self.gain), -1).astype(np.float32)
        field = self.scale * (rows.T @ self.gain).astype(float)
        field += np.sqrt(noise) * self.rng.standard_normal(field.shape)
        precisions = axes / (square * spectra + noise)[:, None] @ axes.swapaxes(1, 2)
        both = self.scale * np.array([np.c_[self.data, self.weak_data], field])
        strong, weak = np.split(both, [self.data.shape[1]], axis=2)
        weak = weak / (square * self.weak_spectra + noise)
        solved = np.concatenate([(strong[:, :, None] @ precisions)[:, :, 0], weak], 2)
        products = self.gain @ solved.reshape(-1, field.shape[1]).T.astype(np.float32)
        products = products.reshape(*shape[:2], 2, -1)
        self.mean = variances * products[:, :, 0]
        self.currents[0] = self.mean + drawn - variances * products[:, :, 1]

    def _move_ranks(self, variances: np.ndarray) -> None:
        """Offer each current a new variance from the prior."""
        squares = (self.currents[0] ** 2).sum(axis=1) * np.exp(-2 * self.log_width)
        ranks = self._draw_ranks()
        offered = self._variances(_ORDERS[self.order_step], ranks)
        cost = self.n_orient * np.log(offered / variances)
        cost += squares * (1 / offered - 1 / variances)
        is_taken = cost / 2 < self.rng.standard_exponential(cost.shape)
        self.ranks = np.where(is_taken, ranks, self.ranks)

    def _slice(
        self,
        log_density: Callable[[float], float],
        now: float,
        bounds: tuple[float, float],
    ) -> float:
        """Take Neal's step, shrinking from the whole support."""
        level, (low, high) = log_density(now) - self.rng.standard_exponential(), bounds
        if not np.isfinite(level):
            raise FloatingPointError(
                "The l^p sampler overflowed; check the data's units."
            )
        while log_density(trial := self.rng.uniform(low, high)) < level:
            low, high = (trial, high) if trial < now else (low, trial)
        return trial


def _log_normal(lower: np.ndarray, values: np.ndarray) -> float:
    """Get the log density, up to a constant, from a covariance's lower triangle."""
    factor = cholesky(lower, lower=True, check_finite=False)
    white = solve_triangular(factor, values, lower=True, check_finite=False)
    return float(-np.log(factor.diagonal()).sum() - white @ white / 2)


def _log_evidence(
    powers: np.ndarray, spectra: np.ndarray, log_width: float, log_noise: float
) -> float:
    totals = np.exp(2 * log_width) * spectra + np.exp(log_noise)
    return float(-(np.log(totals) + powers / totals).sum() / 2)
