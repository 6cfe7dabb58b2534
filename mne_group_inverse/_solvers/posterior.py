"""Gaussian posteriors of every sample, from a model of the leading components."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .temporal import temporal_basis

_DRAWS_AT_ONCE = 64


@dataclass
class Posterior:
    """The first two moments of some sources, in model units."""

    mean: np.ndarray  # (source, orient, time)
    spread: np.ndarray | None  # (source, orient, orient, term)
    weights: np.ndarray | None = None  # (term, time), unless each time has its own term

    @property
    def covariance(self) -> np.ndarray | None:
        """Each source's, as (source, orient, orient, time)."""
        if self.spread is None or self.weights is None:
            return self.spread
        return np.tensordot(self.spread, self.weights, 1)


@dataclass
class Part:
    """A temporal subspace of a window."""

    data: np.ndarray  # (time, channel): the window, projected on it
    leverage: np.ndarray  # (time,): the diagonal of that projection
    variance: float  # the sources' prior variance, relative to a component's


def split_window(
    window: np.ndarray, components: np.ndarray, weights: np.ndarray | None = None
) -> list[Part]:
    """Split (time, channel) into the span of its components, and the rest.

    The rest is mostly noise, but may hold a weak difference between conditions. So it
    is not dropped: its sources get the variance of an average sample. ``weights`` are
    the samples' noise variances, by default 1.
    """
    weights = np.ones(len(window)) if weights is None else weights
    if len(window) == len(components):
        return [Part(window, weights, 1.0)]
    basis = temporal_basis(window, components)
    leading = basis @ (basis.T @ window)
    leverage = np.minimum((basis**2).sum(axis=1), weights)
    share = min(len(components) / weights.sum(), 1)
    return [
        Part(leading, leverage, 1.0),
        Part(window - leading, weights - leverage, share),
    ]


def factor_fields(factor: sparse.csr_array, gain: np.ndarray) -> np.ndarray:
    """Compute the fields of (source, k)'s columns, as (k * orient, channel)."""
    fields = factor.T @ gain.reshape(factor.shape[0], -1)
    return fields.reshape(-1, gain.shape[1])


def gaussian_posterior(
    gain: np.ndarray,
    factor: sparse.csr_array,
    noise: float,
    parts: list[Part],
    with_covariance: bool,
) -> Posterior:
    """Condition sources on the data.

    Parameters
    ----------
    gain : ndarray, shape (n_sources * n_orient, n_channels)
        L.
    factor : sparse array, shape (n_sources, any)
        F. Each orientation has the prior covariance ``F F'``, independently.
    noise : float
        The variance of the white noise.
    parts : list of Part
        The data.
    with_covariance : bool
        Whether to compute each source's covariance too.
    """
    variances, n_times = (factor**2).sum(axis=1), len(parts[0].data)
    n_orient, rows = len(gain) // len(variances), factor_fields(factor, gain)
    powers, axes = np.linalg.eigh(rows.T @ rows)
    cross = (factor @ rows.reshape(factor.shape[1], -1)).reshape(gain.shape) @ axes
    blocks = cross.reshape(len(variances), n_orient, -1)
    fields, spreads = np.zeros((len(axes), n_times)), []
    for part in parts:
        shrink = part.variance / (part.variance * np.maximum(powers, 0) + noise)
        fields += shrink[:, None] * (part.data @ axes).T
        if with_covariance:
            known = (blocks * shrink) @ blocks.swapaxes(1, 2)
            prior = variances[:, None, None] * np.eye(n_orient)
            spreads.append(part.variance * (prior - known))
    mean = (cross @ fields).reshape(len(variances), n_orient, n_times)
    if not with_covariance:
        return Posterior(mean, None)
    leverages = np.array([part.leverage for part in parts])
    return Posterior(mean, np.stack(spreads, axis=-1), leverages)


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
    (n_sources, n_orient, n_channels), n_times = patterns.shape, len(parts[0].data)
    first = np.zeros((n_sources, n_orient, n_times))
    second = np.zeros((n_sources, n_orient, n_orient, n_times))
    places = places[:, (places >= 0).any(axis=0)]
    for start in range(0, len(places) if n_sources else 0, _DRAWS_AT_ONCE):
        batch = slice(start, start + _DRAWS_AT_ONCE)
        own = places[batch]
        # Dipoles at one source act as one, with the sum of their variances.
        used = np.diff(own, axis=1, prepend=-1) > 0
        counts = (own[:, :, None] == own[:, None]).sum(axis=2) * used
        rows = patterns[own].reshape(len(own), -1, n_channels)
        weighted = rows / noise[batch, None]
        gram = weighted @ rows.swapaxes(1, 2)
        mean, spread = np.zeros((*rows.shape[:2], n_times)), 0.0
        for part in parts:
            roots = np.sqrt(part.variance * variances[batch, None] * counts)
            roots = np.repeat(roots, n_orient, axis=1)
            prior = roots[:, :, None] * roots[:, None]
            inverse = prior * np.linalg.inv(prior * gram + np.eye(roots.shape[1]))
            mean += inverse @ weighted @ part.data.T
            blocks = inverse.reshape(len(own), *2 * (own.shape[1], n_orient))
            spread = (
                spread
                + np.einsum("dkikj->dkij", blocks)[used, ..., None] * part.leverage
            )
        mean = mean.reshape(*own.shape, n_orient, n_times)[used]
        np.add.at(first, own[used], mean)
        np.add.at(second, own[used], spread + mean[:, :, None] * mean[:, None])
    first /= len(places)
    return Posterior(first, second / len(places) - first[:, :, None] * first[:, None])
