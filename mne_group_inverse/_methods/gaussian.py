"""The Gaussian core: noise, temporal components, and the linear estimate.

Sources ``x`` have the prior covariance ``R``, and data are ``y = L x + e`` with noise
of covariance ``N``. With ``C = L R L' + N``, the filter is ``K = R L' C^-1``, the
posterior mean ``K y``, and the posterior covariance ``R - K L R``.

A *row* is one orientation of one source. Arrays may have leading axes, for a batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.signal import find_peaks

from .._backends.interface import Array
from .._utils.parallel import cached_property

#: Single precision is used while the data's whitened power, summed over the axes, is
#: below this. In 24 simulated studies, estimates then moved by up to 1.3e-9 times that
#: power, relative to each subject's peak; so they hold to 1e-4. In those of 12 more
#: that were below it, the table's p-values moved by up to 5e-5 of themselves.
SINGLE_POWER = 3e4


@dataclass
class GaussianEstimator:
    """The posterior, with its filter held as the product ``left @ right``."""

    cross: np.ndarray  # (row, channel): R L', the covariance of sources with data
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def from_precision(
        cls, cross: np.ndarray, precision: np.ndarray
    ) -> GaussianEstimator:
        """Make it from ``R L'`` and from ``C^-1``, as (channel, channel)."""
        return cls(cross, cross, precision)

    @classmethod
    def independent(
        cls, gain: np.ndarray, variances: np.ndarray, noise: np.ndarray | float
    ) -> GaussianEstimator:
        """Make it for diagonal R and N, by inverting the smaller of two matrices.

        Parameters
        ----------
        gain : ndarray, shape (n_rows, n_channels)
            L'.
        variances : ndarray, shape (n_rows,)
            The diagonal of R.
        noise : float | ndarray, shape (n_channels,)
            The diagonal of N.
        """
        n_rows, n_channels = gain.shape[-2:]
        deviations = np.sqrt(variances)[..., None]
        fields, noise = deviations * gain, np.atleast_1d(noise)[..., None, :]
        cross = deviations * fields
        if n_rows >= n_channels:
            covariance = _transpose(fields) @ fields + noise * np.eye(n_channels)
            return cls.from_precision(cross, np.linalg.inv(covariance))
        white = fields / np.sqrt(noise)  # times its transpose, at half the cost
        information = white @ _transpose(white) + np.eye(n_rows)
        return cls(cross, deviations * np.linalg.inv(information), fields / noise)

    @cached_property
    def filters(self) -> np.ndarray:
        """K, as (row, channel)."""
        return self.left @ self.right

    def mean(self, data: np.ndarray) -> np.ndarray:
        """Estimate (row, time) from (time, channel), without forming K."""
        return self.left @ (self.right @ data.T).astype(self.left.dtype, copy=False)

    def covariance(self, prior: np.ndarray) -> np.ndarray:
        """Turn each source's prior (source, orient, orient) into its posterior."""
        shape = (*prior.shape[:-1], self.cross.shape[-1])
        filters, cross = self.filters.reshape(shape), self.cross.reshape(shape)
        return prior - filters @ _transpose(cross)


def cross_validation_error(misfit: float, dof: float, n_numbers: float) -> float:
    """Estimate the mean squared error on new data, by generalised cross-validation.

    This is ``misfit / (1 - dof / n_numbers)^2``, where ``misfit`` is the mean squared
    residual of a fit with ``dof`` degrees of freedom to ``n_numbers`` numbers.
    """
    return misfit / residual_share(dof, n_numbers) ** 2


def residual_share(dof: float, n_numbers: float) -> float:
    """Find the share of the degrees of freedom that a fit leaves; it is above 0."""
    return max(n_numbers - dof, 0.5) / n_numbers


def choose_precision(power: float) -> type:
    """Take single precision for products of the gain, unless the data are too strong.

    Their rounding is relative to the signal, and must stay far below the noise.
    """
    return np.float32 if power < SINGLE_POWER else np.float64


def _transpose(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


# What noise is like: over the gain's axes, and in time.
#
# Arrays along time come in a list, with one for each condition. The noise of different
# conditions is independent.

WHITE = np.ones(1)
NO_NOISE = 1e-4  # a variance so far below the covariance's is a simulation's rounding
#: Noise may have so many times the variance that its covariance gives: the checks leave
#: a factor of 4 alone, and subtracting the mean of a baseline adds one of 2.
NOISE_ALLOWANCE = 8.0
_WHITE_SHARE = 0.8  # noise counts as white if so much of its variance is rough
_OVERSAMPLING = 4
_N_STEPS = 30  # after which a spectrum's fit hardly moves
_STRONG_SHARE = 0.8  # chosen: the strong axes hold this share of the gain


def count_strong(spectrum: np.ndarray) -> int:
    """Count the axes that sources reach most, given the gain's power on each."""
    held = np.cumsum(spectrum) / spectrum.sum()
    return 1 + int(np.searchsorted(held, _STRONG_SHARE))


def estimate_autocorrelation(noise: Sequence[np.ndarray]) -> np.ndarray:
    """Estimate the autocorrelation that some whitened channels have in common.

    Parameters
    ----------
    noise : list of ndarray, shape (n_channels, n_times)
        Channels that hold little but noise, of variance 1 if the covariance is right.

    Returns
    -------
    autocorrelation : ndarray, shape (n_lags,)
        From lag 0. It is ``[1]`` if the noise cannot be told from white noise.
    """
    products = _lagged_products(noise)
    counts = _lagged_products([np.ones((1, segment.shape[1])) for segment in noise])
    covariance = products / (counts * len(noise[0]))
    if len(covariance) < 2 or covariance[0] < NO_NOISE:
        return WHITE
    # A response that leaks in is smooth, and drops out of the differences.
    order = min(2, len(covariance) - 1)
    differences = np.hstack([np.diff(segment, order) for segment in noise])
    rough = np.mean(differences**2) / (2, 6)[order - 1]
    tolerance = np.exp(-2 * np.sqrt(4 / differences.size))  # two standard errors
    if rough >= _WHITE_SHARE * tolerance * min(covariance[0], 1):
        return WHITE
    return np.clip(covariance / covariance[0], -1, 1)


def peak_variance(autocorrelation: np.ndarray, tapers: Sequence[np.ndarray]) -> float:
    """Find the largest variance of unit noise along a time course of norm 1.

    The noise is weighted by the square root of the tapers ``h``. With ``P`` its
    correlation matrix, this is about the largest eigenvalue of ``h^1/2 P h^1/2``, whose
    leading eigenvectors are nearly tapered sinusoids.
    """
    peaks = []
    for taper in filter(np.any, tapers):
        overlap = _lagged_products([taper[None]])[: len(autocorrelation)]
        lagged = autocorrelation[: len(overlap)] * overlap / taper.sum()
        spectrum = 2 * fft.rfft(lagged, _OVERSAMPLING * len(lagged)).real - lagged[0]
        peaks.append(max(spectrum.max(), taper.max()))
    return float(max(peaks))


def count_for_variance(
    autocorrelation: np.ndarray, tapers: Sequence[np.ndarray]
) -> float:
    """Count the independent samples that would estimate a variance as precisely.

    This is ``tr(h P)^2 / tr(h P h P)``, after Satterthwaite.
    """
    overlap = _lagged_products([taper[None] for taper in tapers])
    terms = overlap[: len(autocorrelation)] * autocorrelation[: len(overlap)] ** 2
    return float(sum(map(np.sum, tapers)) ** 2 / (2 * terms.sum() - terms[0]))


def _lagged_products(segments: Sequence[np.ndarray]) -> np.ndarray:
    """Sum ``x[t] x[t + lag]`` over all rows and times of each (row, time)."""
    n_lags = max(segment.shape[1] for segment in segments)
    size = fft.next_fast_len(2 * n_lags, real=True)
    power = sum(
        (np.abs(fft.rfft(segment, size)) ** 2).sum(axis=0) for segment in segments
    )
    return fft.irfft(power, size)[:n_lags]


def fit_background(
    powers: np.ndarray, spectrum: np.ndarray, white: Any, least_noise: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Fit b and n of the variances ``n + b spectrum`` to (..., axis), by likelihood.

    n begins at ``white``, and b at what would explain all of the power.
    """
    background, white = powers.sum(axis=-1) / spectrum.sum(), np.asarray(white)
    for _ in range(_N_STEPS):
        inverse = 1 / (white[..., None] + background[..., None] * spectrum)
        observed = powers * inverse**2
        background, white = step_noise(background, white, spectrum, observed, inverse)
        white = np.maximum(white, least_noise)
    return background, white


def fit_spectrum(powers: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Give the variances that it fits to each axis's power."""
    least = 1e-12 * powers.mean()
    weak = max(powers[len(powers) // 2 :].mean(), least)
    background, white = fit_background(powers, spectrum, weak, least)
    return white + background * spectrum


def log_likelihood(powers: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Compute that of one sample of (..., axis), without its constant."""
    return -0.5 * (np.log(variances) + powers / variances).sum(axis=-1)


def count_dimensions(scatter: np.ndarray) -> float:
    """Find how many a covariance has in effect, after Greenhouse and Geisser."""
    scaled = scatter / np.abs(scatter).max()
    return float(np.trace(scaled) ** 2 / (scaled**2).sum())


def step_noise(
    background: Array, white: Array, spectrum: Array, observed: Array, expected: Array
) -> tuple[Array, Array]:
    """Apply MacKay's rule to the variances ``white + background spectrum``.

    ``observed`` and ``expected`` are the diagonals of ``C^-1 R C^-1`` and ``C^-1``,
    along their last axis.
    """
    return (
        background * (observed * spectrum).sum(axis=-1) / (expected * spectrum).sum(-1),
        white * observed.sum(axis=-1) / expected.sum(axis=-1),
    )


# Reducing a time window to its few components, and what becomes of the rest.

MAX_COMPONENTS = 32
_EXPLAINED = 0.99
_MIN_BULK = 16  # with fewer components, even the median one may be signal


@dataclass
class Part:
    """A temporal subspace of a window."""

    data: np.ndarray  # (time, channel): the window, projected on it
    leverage: np.ndarray  # (time,): the diagonal of that projection
    variance: float  # the sources' prior variance, relative to a component's


def noise_edge(shape: tuple[float, int]) -> float:
    """Bound the singular values of unit white noise (Marchenko and Pastur)."""
    return float(np.sqrt(shape).sum())


def compress(
    windows: Sequence[np.ndarray], n_independent: Sequence[float] | None = None
) -> list[np.ndarray]:
    """Project each whitened (time, channel) array on its leading temporal components.

    A subject needs enough of them for 99% of the variance that stands out of the
    noise. Subjects that are solved together keep as many as three quarters of them
    need, so that their residuals can be compared. ``n_independent`` is the number of
    white samples that each array stands for, by default its length.
    """
    components, counts = [], []
    for data, n_times in zip(windows, n_independent or map(len, windows), strict=True):
        _, singular, patterns = np.linalg.svd(data, full_matrices=False)
        components.append(singular[:, None] * patterns)
        shape = n_times, data.shape[1]
        level = max(_bulk_level(singular[: round(n_times)], shape), 1)
        signal = np.cumsum(singular[singular > level * noise_edge(shape)] ** 2)
        counts.append(1 + (signal < _EXPLAINED * signal.max(initial=0)).sum())
    count = int(np.quantile(counts, 0.75, method="higher"))
    return [ordered[: min(count, MAX_COMPONENTS)] for ordered in components]


def temporal_basis(window: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Find the (time, component) that takes components back to the window."""
    return window @ np.linalg.pinv(components, 1e-10)


def split_window(
    window: np.ndarray, components: np.ndarray, weights: np.ndarray | None = None
) -> list[Part]:
    """Split (time, channel) into the span of its components, and any rest.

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


def _bulk_level(singular: np.ndarray, shape: tuple[float, int]) -> float:
    """Estimate white noise that the covariance left out, from the median component."""
    if len(singular) < _MIN_BULK:
        return 0.0
    short, long = sorted(shape)
    return float(np.median(singular) / np.sqrt(long - short / 3))  # unit noise's median


class Taper(NamedTuple):
    """The samples of one window, and their weights."""

    samples: np.ndarray
    weights: np.ndarray


def each_taper(tapers: sparse.csr_array) -> list[Taper]:
    """Split some (window, sample)."""
    parts = (
        np.split(entries, tapers.indptr[1:-1])
        for entries in (tapers.indices, tapers.data)
    )
    return list(map(Taper, *parts))


def highest_peaks(
    course: np.ndarray, most: int | None = None, least_height: float = 0
) -> np.ndarray:
    """Find the samples of the most prominent peaks, which may lie at the ends."""
    peaks, facts = find_peaks(np.pad(course, 1), prominence=least_height)
    return peaks[np.argsort(-facts["prominences"])[:most]] - 1


# Gaussian posteriors of every sample, from a model of the leading components.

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

    def __add__(self, other: Posterior) -> Posterior:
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
    """Condition correlated sources on the data.

    Parameters
    ----------
    gain : ndarray, shape (n_sources * n_orient, n_channels)
        L'.
    factor : sparse array, shape (n_sources, any)
        F. Each orientation has the prior covariance ``F F'``, independently.
    noise : float
        The variance of the white noise.
    parts : list of Part
        The data.
    with_covariance : bool
        Whether to compute each source's covariance too.
    """
    n_orient, fields = len(gain) // factor.shape[0], factor_fields(factor, gain)
    cross = (factor @ fields.reshape(factor.shape[1], -1)).reshape(gain.shape)
    signal = fields.T @ fields

    def make_estimator(noise_factor: float) -> GaussianEstimator:
        covariance = signal + noise_factor * noise * np.eye(len(signal))
        return GaussianEstimator.from_precision(cross, np.linalg.inv(covariance))

    prior = (factor**2).sum(axis=1)[:, None, None] * np.eye(n_orient)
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


# Fitting one dipole at each source.

# An orientation whose field is this much weaker than the best is silent, as the radial
# one is in a sphere.
SILENT = 1e-3


def dipole_bases(gain: np.ndarray, n_sources: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise each source's fields, leaving zeros for silent orientations.

    It returns them as (source, orient, channel), and the (source, orient, orient) that
    turns their coefficients into moments.
    """
    blocks = gain.reshape(n_sources, -1, gain.shape[1])
    powers, axes = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
    audible = powers > SILENT**2 * powers[:, -1:]
    to_moments = axes * (audible / np.sqrt(np.where(audible, powers, 1)))[:, None]
    return to_moments.swapaxes(1, 2) @ blocks, to_moments


def scan_dipoles(
    gain: np.ndarray, n_sources: int, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit (time, channel) by least squares at each source.

    It returns the moments, (source, orient, time), and the energy that they explain.
    """
    bases, to_moments = dipole_bases(gain, n_sources)
    coefficients = (bases.reshape(gain.shape) @ data.T).reshape(
        n_sources, -1, len(data)
    )
    return to_moments @ coefficients, (coefficients**2).sum(axis=1)
