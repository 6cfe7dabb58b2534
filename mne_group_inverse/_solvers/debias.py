"""Undoing the shrinkage of a sparse estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .estimator import GaussianEstimator, cross_validation_error, residual_share
from .posterior import independent_posterior
from .temporal import split_window

_N_PASSES = 2
_FEW_ROWS = 4  # per channel; then correlating all pairs is the faster way to pool


@dataclass
class Refit:
    """A linear estimator on a few sources, and how well it fits."""

    sources: np.ndarray
    patterns: np.ndarray  # (source, orient, channel)
    filters: np.ndarray  # (source * orient, channel)
    variances: np.ndarray  # (source,): the prior variance of an orientation
    noise: float  # its standard deviation

    @property
    def dof(self) -> float:
        """The degrees of freedom per sample: the trace of the hat matrix."""
        return float(np.vdot(self.filters, self.patterns))

    def held_out_error(self, data: np.ndarray) -> float:
        """Estimate the RMS error on other sensors, from (time, channel)."""
        n_channels = data.shape[1]
        return cross_validation_error(self._misfit(data), self.dof, n_channels) ** 0.5

    def noise_level(self, data: np.ndarray) -> float:
        """Estimate the noise's standard deviation, from (time, channel)."""
        return (self._misfit(data) / residual_share(self.dof, data.shape[1])) ** 0.5

    def estimate(self, window: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Estimate (source, orient, time) of a window, from a fit of its components."""
        parts = split_window(window, components)
        # The components' residual holds errors of the model, which the rest lacks. So
        # the rest's noise is measured.
        for rest in parts[1:]:
            noise = max(np.mean(rest.data**2), self.noise**2 / len(window))
            rest.variance *= self.noise**2 / noise
        return independent_posterior(
            self.patterns, self.variances, self.noise**2, parts, False
        ).mean

    def _misfit(self, data: np.ndarray) -> float:
        gain = self.patterns.reshape(self.filters.shape)
        return float(np.mean((data - data @ self.filters.T @ gain) ** 2))


def refit(
    sources: np.ndarray,
    patterns: np.ndarray,
    amplitudes: np.ndarray,
    data: np.ndarray,
    noise: float,
) -> Refit:
    """Estimate some sources again, each with its own power as its prior variance.

    Strong sources then come out unshrunk, as with least squares, while neighbours
    with nearly the same field do not blow up against each other.

    Parameters
    ----------
    sources : ndarray of int, shape (n_sources,)
        The support.
    patterns : ndarray, shape (n_sources, n_orient, n_channels)
        Its gain.
    amplitudes : ndarray, shape (n_sources,)
        The norm of each source's shrunk estimate.
    data : ndarray, shape (n_times, n_channels)
        What it was estimated from.
    noise : float
        The noise's standard deviation.
    """
    n_sources, n_orient, n_channels = patterns.shape
    gain = patterns.reshape(-1, n_channels)
    if not n_sources:
        return Refit(sources, patterns, gain, amplitudes, noise)
    pool = _make_pooling(patterns)
    for _ in range(_N_PASSES):
        variances = amplitudes * pool(amplitudes) / (n_orient * len(data))
        estimator = GaussianEstimator.independent(
            gain, np.repeat(variances, n_orient), noise**2
        )
        amplitudes = np.linalg.norm(estimator.mean(data).reshape(n_sources, -1), axis=1)
    return Refit(sources, patterns, estimator.filters, variances, noise)


def _make_pooling(patterns: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Make what adds to each amplitude the others, by the fields' squared correlation.

    Sources with alike fields may be pieces of one, whose power is that of their sum.
    """
    n_sources, n_orient, n_channels = patterns.shape
    norms = np.linalg.norm(patterns @ patterns.swapaxes(1, 2), axis=(1, 2))
    unit = patterns / np.sqrt(np.maximum(norms, 1e-300))[:, None, None]
    flat = unit.reshape(-1, n_channels)
    if len(flat) < _FEW_ROWS * n_channels:
        squares = np.square(flat @ flat.T).reshape(n_sources, n_orient, -1).sum(axis=1)
        return lambda amplitudes: squares @ np.repeat(amplitudes, n_orient)

    def through_channels(amplitudes: np.ndarray) -> np.ndarray:
        total = flat.T @ (flat * np.repeat(amplitudes, n_orient)[:, None])
        overlaps = ((flat @ total) * flat).reshape(n_sources, -1)
        return np.maximum(overlaps.sum(axis=1), 0)

    return through_channels
