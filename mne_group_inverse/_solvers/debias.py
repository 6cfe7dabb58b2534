"""Undoing the shrinkage of a sparse estimate."""

from dataclasses import dataclass

import numpy as np

_N_PASSES = 2


@dataclass
class Refit:
    """A linear estimator on a few sources, and how well it fits."""

    sources: np.ndarray
    patterns: np.ndarray  # (source * orient, channel)
    filters: np.ndarray  # the same shape
    amplitudes: np.ndarray
    dof: float  # per sample

    def unexplained(self, data: np.ndarray) -> float:
        """Measure the RMS residual of (time, channel)."""
        residual = data - data @ self.filters.T @ self.patterns
        return float(np.sqrt(np.mean(residual**2)))

    @property
    def freedom(self) -> float:
        """The share of the channels' degrees of freedom that the fit leaves."""
        n_channels = self.patterns.shape[1]
        return max(n_channels - self.dof, 0.5) / n_channels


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
    patterns : ndarray, shape (n_sources * n_orient, n_channels)
        Its gain.
    amplitudes : ndarray, shape (n_sources,)
        The norm of each source's shrunk estimate.
    data : ndarray, shape (n_times, n_channels)
        What it was estimated from.
    noise : float
        The noise's standard deviation.
    """
    if not len(sources):
        return Refit(sources, patterns, patterns, amplitudes, 0.0)
    n_orient = len(patterns) // len(sources)
    for _ in range(_N_PASSES):
        prior = np.repeat(amplitudes, n_orient)[:, None] / np.sqrt(len(data) * n_orient)
        left, singular, right = np.linalg.svd(prior * patterns, full_matrices=False)
        damped = singular / (singular**2 + noise**2)
        filters = prior * (left * damped) @ right
        amplitudes = np.linalg.norm(
            (filters @ data.T).reshape(len(sources), -1), axis=1
        )
    return Refit(sources, patterns, filters, amplitudes, float(singular @ damped))
