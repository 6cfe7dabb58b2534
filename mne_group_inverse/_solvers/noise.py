"""What noise is like: over the gain's axes, and in time.

Arrays along time come in a list, with one for each condition. The noise of different
conditions is independent.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from .._backends._interface import Array

WHITE = np.ones(1)
NO_NOISE = 1e-4  # a variance so far below the covariance's is a simulation's rounding
#: Noise may have so many times the variance that its covariance gives: the checks leave
#: a factor of 4 alone, and subtracting the mean of a baseline adds one of 2.
NOISE_ALLOWANCE = 8.0
_WHITE_SHARE = 0.8  # noise counts as white if so much of its variance is rough
_OVERSAMPLING = 4
_N_STEPS = 50  # after which a spectrum's two variances no longer move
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

    The noise is weighted by the root of the tapers ``h``. With ``P`` its correlation
    matrix, this is about the largest eigenvalue of ``h^1/2 P h^1/2``, whose leading
    eigenvectors are nearly tapered sinusoids.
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
    powers: np.ndarray, spectrum: np.ndarray, least_noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit b and n of the variances ``n + b spectrum`` to (..., axis), by likelihood."""
    background = powers.mean(axis=-1) / spectrum.mean() / 2
    white = np.maximum(powers[..., len(spectrum) // 2 :].mean(axis=-1), least_noise)
    for _ in range(_N_STEPS):
        inverse = 1 / (white[..., None] + background[..., None] * spectrum)
        observed = powers * inverse**2
        background, white = step_noise(background, white, spectrum, observed, inverse)
        white = np.maximum(white, least_noise)
    return background, white


def fit_spectrum(powers: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Give the variances that it fits to each axis's power."""
    background, white = fit_background(powers, spectrum, 1e-12 * powers.mean())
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
        background * (observed @ spectrum) / (expected @ spectrum),
        white * observed.sum(axis=-1) / expected.sum(axis=-1),
    )
