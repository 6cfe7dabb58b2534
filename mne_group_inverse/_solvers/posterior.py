"""Gaussian posteriors of every sample, from a model of the leading components."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from .estimator import GaussianEstimator
from .temporal import Part

_DRAWS_AT_ONCE = 64


@dataclass
class Posterior:
    """The first two moments of some sources, in model units.

    The covariance at each time is a weighted sum of a few terms.
    """

    mean: np.ndarray  # (source, orient, time)
    terms: np.ndarray | None = None  # (source, orient, orient, term)
    weights: np.ndarray | None = None  # (term, time), unless each time has its own term

    @property
    def covariance(self) -> np.ndarray | None:
        """Each source's, as (source, orient, orient, time)."""
        if self.terms is None or self.weights is None:
            return self.terms
        return np.tensordot(self.terms, self.weights, 1)

    def __add__(self, other: "Posterior") -> "Posterior":
        """Add that of another temporal subspace. Terms need their weights."""
        mean = self.mean + other.mean
        if self.terms is None or other.terms is None:
            return Posterior(mean)
        assert self.weights is not None and other.weights is not None
        terms = np.concatenate([self.terms, other.terms], axis=-1)
        return Posterior(mean, terms, np.vstack([self.weights, other.weights]))


def window_posterior(
    parts: Sequence[Part],
    make_estimator: Callable[[float], GaussianEstimator],
    n_orient: int,
    prior: np.ndarray | None = None,
) -> Posterior:
    """Estimate each part of a window, and add them up.

    Parameters
    ----------
    parts : list of Part
        The data.
    make_estimator : callable
        Makes the estimator of a component, with its noise variance multiplied by the
        argument. That gives the same mean as a prior so many times smaller.
    n_orient : int
        Orientations per source.
    prior : ndarray, shape (n_sources, n_orient, n_orient) | None
        Each source's covariance in a component, if the posterior's is wanted.
    """
    means, terms = [], []
    for part in parts:
        estimator = make_estimator(1 / part.variance)
        means.append(estimator.mean(part.data))
        if prior is not None:
            terms.append(part.variance * estimator.covariance(prior))
    mean = reduce(np.add, means)
    mean = mean.reshape(*mean.shape[:-2], -1, n_orient, mean.shape[-1])
    if prior is None:
        return Posterior(mean)
    leverages = np.array([part.leverage for part in parts])
    return Posterior(mean, np.stack(terms, axis=-1), leverages)


def root_fields(root: sparse.csr_array, gain: np.ndarray) -> np.ndarray:
    """Compute the fields of (source, k)'s columns, as (k * orient, channel)."""
    fields = root.T @ gain.reshape(root.shape[0], -1)
    return fields.reshape(-1, gain.shape[1])


def gaussian_posterior(
    gain: np.ndarray,
    root: sparse.csr_array,
    noise: float,
    parts: list[Part],
    with_covariance: bool,
) -> Posterior:
    """Condition correlated sources on the data.

    Parameters
    ----------
    gain : ndarray, shape (n_sources * n_orient, n_channels)
        L'.
    root : sparse array, shape (n_sources, any)
        F. Each orientation has the prior covariance ``F F'``, independently.
    noise : float
        The variance of the white noise.
    parts : list of Part
        The data.
    with_covariance : bool
        Whether to compute each source's covariance too.
    """
    n_orient, fields = len(gain) // root.shape[0], root_fields(root, gain)
    cross = (root @ fields.reshape(root.shape[1], -1)).reshape(gain.shape)
    signal = fields.T @ fields

    def make_estimator(noise_factor: float) -> GaussianEstimator:
        covariance = signal + noise_factor * noise * np.eye(len(signal))
        return GaussianEstimator.from_precision(cross, np.linalg.inv(covariance))

    prior = (root**2).sum(axis=1)[:, None, None] * np.eye(n_orient)
    return window_posterior(
        parts, make_estimator, n_orient, prior if with_covariance else None
    )


def mixture_posterior(
    patterns: np.ndarray,
    places: np.ndarray,
    noise: np.ndarray,
    variances: np.ndarray,
    parts: list[Part],
) -> Posterior:
    """Average the posteriors of dipoles at sampled places.

    Parameters
    ----------
    patterns : ndarray, shape (n_sources, n_orient, n_channels)
        The gain of every source that was visited.
    places : ndarray of int, shape (n_draws, n_slots)
        Each draw's sources, in rising order after any number of -1.
    noise : ndarray, shape (n_draws, n_channels)
        The noise's variance.
    variances : ndarray, shape (n_draws,)
        The variance of a moment.
    parts : list of Part
        The data.
    """
    (n_sources, n_orient, _), n_times = patterns.shape, len(parts[0].data)
    first = np.zeros((n_sources, n_orient, n_times))
    second = np.zeros((n_sources, n_orient, n_orient, n_times))
    places = places[:, (places >= 0).any(axis=0)]
    for start in range(0, len(places) if n_sources else 0, _DRAWS_AT_ONCE):
        batch = slice(start, start + _DRAWS_AT_ONCE)
        drawn = places[batch]
        # Dipoles at one source act as one, with the sum of their variances.
        used = np.diff(drawn, axis=1, prepend=-1) > 0
        counts = (drawn[:, :, None] == drawn[:, None]).sum(axis=2) * used
        posterior = independent_posterior(
            patterns[drawn], variances[batch, None] * counts, noise[batch], parts, True
        )
        assert posterior.covariance is not None
        mean, covariance = posterior.mean[used], posterior.covariance[used]
        np.add.at(first, drawn[used], mean)
        np.add.at(second, drawn[used], covariance + mean[:, :, None] * mean[:, None])
    first /= len(places)
    return Posterior(first, second / len(places) - first[:, :, None] * first[:, None])


def independent_posterior(
    patterns: np.ndarray,
    variances: np.ndarray,
    noise: np.ndarray | float,
    parts: list[Part],
    with_covariance: bool,
) -> Posterior:
    """Condition a few independent sources on the data; or a batch of such sets.

    Parameters
    ----------
    patterns : ndarray, shape (n_sources, n_orient, n_channels)
        Their gain.
    variances : ndarray, shape (n_sources,)
        The prior variance of each of their orientations.
    noise : float | ndarray, shape (n_channels,)
        The noise's variance.
    parts : list of Part
        The data.
    with_covariance : bool
        Whether to compute each source's covariance too.
    """
    *batch, n_sources, n_orient, n_channels = patterns.shape
    gain = patterns.reshape(*batch, n_sources * n_orient, n_channels)
    of_rows = np.repeat(variances, n_orient, axis=-1)
    return window_posterior(
        parts,
        lambda factor: GaussianEstimator.independent(gain, of_rows, factor * noise),
        n_orient,
        variances[..., None, None] * np.eye(n_orient) if with_covariance else None,
    )
