"""Undoing the shrinkage of a sparse estimate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

_N_PASSES = 2


@dataclass
class Refit:
    """A linear estimator on a few sources, and how well it fits."""

    sources: np.ndarray
    patterns: np.ndarray  # (source * orient, channel)
    filters: np.ndarray  # the same shape
    power: np.ndarray  # the prior variance of each row, summed over samples
    noise: float
    dof: float  # per sample

    def unexplained(self, data: np.ndarray) -> float:
        """Measure the RMS residual of (time, channel)."""
        residual = data - data @ self.filters.T @ self.patterns
        return float(np.sqrt(np.mean(residual**2)))

    def extend(self, components: np.ndarray, window: np.ndarray) -> "Refit":
        """Adapt a fit of a window's leading components to the whole window.

        The rest of the window is nearly all noise, so weak sources get less of it.
        """
        if len(window) <= len(components) or not len(self.sources):
            return self
        basis = orth(components.T)
        rest = window - window @ basis @ basis.T
        noise = max(np.sqrt(np.mean(rest**2)), self.noise / np.sqrt(len(window)))
        filters, _ = _wiener(self.patterns, self.power / len(window), noise)
        return replace(
            self, filters=filters + (self.filters - filters) @ basis @ basis.T
        )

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
        return Refit(sources, patterns, patterns, amplitudes, noise, 0.0)
    n_orient = len(patterns) // len(sources)
    for _ in range(_N_PASSES):
        power = np.repeat(
            amplitudes * _pooled(patterns, amplitudes) / n_orient, n_orient
        )
        filters, dof = _wiener(patterns, power / len(data), noise)
        amplitudes = np.linalg.norm(
            (filters @ data.T).reshape(len(sources), -1), axis=1
        )
    return Refit(sources, patterns, filters, power, noise, dof)


def _wiener(
    patterns: np.ndarray, variances: np.ndarray, noise: float
) -> tuple[np.ndarray, float]:
    """Compute the posterior mean's filters, and their degrees of freedom."""
    prior = np.sqrt(variances)[:, None]
    scaled = prior * patterns / noise
    if len(scaled) < scaled.shape[1]:
        filters = np.linalg.solve(scaled @ scaled.T + np.eye(len(scaled)), scaled)
    else:
        filters = scaled @ np.linalg.inv(scaled.T @ scaled + np.eye(scaled.shape[1]))
    return prior * filters / noise, float((filters * scaled).sum())


def _pooled(patterns: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Add to each amplitude the others, weighted by the fields' squared correlation.

    Sources with alike fields may be pieces of one, whose power is that of their sum.
    """
    blocks = patterns.reshape(len(amplitudes), -1, patterns.shape[1])
    norms = np.linalg.norm(blocks @ blocks.swapaxes(1, 2), axis=(1, 2))
    unit = blocks / np.sqrt(np.maximum(norms, 1e-300))[:, None, None]
    flat = unit.reshape(patterns.shape)
    total = flat.T @ (flat * np.repeat(amplitudes, blocks.shape[1])[:, None])
    return np.maximum(
        ((flat @ total) * flat).reshape(len(amplitudes), -1).sum(axis=1), 0
    )
