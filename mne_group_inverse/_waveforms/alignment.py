"""Matching many waveforms of one source to a template, each at its own delay.

This is Woody's filter, made Bayesian. A waveform is ``amplitude * template(t - shift)``
plus noise. The distribution of the shifts is learned from all waveforms, and each one's
amplitude is averaged over its posterior. Under that model the mean amplitude depends
neither on the delays nor on the noise, whereas the best match would grow with the
noise.

No waveform's sign or label plays a part, so relabelling them remains a valid test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp

#: The waveforms have this many samples in the response's width at half height.
SAMPLES_PER_WIDTH = 12
MOST_SHIFT = 4 * SAMPLES_PER_WIDTH
#: Chosen: the prior chance of a shift that no other waveform has.
_OUTLIERS = 0.01
_N_STEPS = 10  # of expectation and maximisation, after which the shifts hardly move


@dataclass
class Alignment:
    """A template, and how each waveform matches it."""

    template: np.ndarray  # (time,)
    shifts: np.ndarray  # (shift,), in samples
    log_likelihoods: np.ndarray  # (waveform, shift), over those of noise alone
    correlations: np.ndarray  # (waveform, shift)
    n_free: float  # the independent samples of the noise
    prior: np.ndarray  # (shift,)

    @property
    def evidence(self) -> float:
        """The log likelihood of all waveforms."""
        return float(logsumexp(self.log_likelihoods, axis=1, b=self.prior).sum())

    @property
    def posterior(self) -> np.ndarray:
        """The chance of each (waveform, shift)."""
        logs = self.log_likelihoods + np.log(self.prior)
        return np.exp(logs - logsumexp(logs, axis=1, keepdims=True))

    def best_matches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find each waveform's likeliest peak: its shift, that one's variance, its z.

        The prior only chooses among the peaks, so it does not shrink a delay.
        """
        sizes = np.abs(self.correlations)
        is_peak = np.zeros(sizes.shape, bool)
        is_peak[:, 1:-1] = (sizes[:, 1:-1] > sizes[:, :-2]) & (
            sizes[:, 1:-1] >= sizes[:, 2:]
        )
        prior = ndimage.gaussian_filter1d(self.prior, SAMPLES_PER_WIDTH / 4)
        scores = np.where(is_peak, self.log_likelihoods + np.log(prior), -np.inf)
        best = scores.argmax(axis=1)
        around = (best[:, None] + [-1, 0, 1]).clip(0, len(prior) - 1)
        before, top, after = np.take_along_axis(sizes, around, axis=1).T
        offsets = (after - before) / np.maximum(4 * top - 2 * (before + after), 1e-30)
        z_scores = top * np.sqrt(self.n_free / np.maximum(1 - top**2, 1e-12))
        shifts = self.shifts[best] + offsets
        variances = (self.posterior * (self.shifts - shifts[:, None]) ** 2).sum(axis=1)
        # The bound of Cramér and Rao for a Gaussian, which no prior lowers.
        variances += (0.6 * SAMPLES_PER_WIDTH / np.maximum(z_scores, 1e-9)) ** 2
        return shifts, variances, np.where(is_peak.any(axis=1), z_scores, 0)


def shifted(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Delay (..., time) by each shift, as (..., shift, time). The ends are held."""
    samples = np.arange(values.shape[-1])
    return values[..., (samples - shifts[:, None]).clip(0, samples[-1])]


def band_pass(values: np.ndarray) -> np.ndarray:
    """Take drifts and fast noise out of (..., time), which would hide a delay."""
    fine, coarse = (
        ndimage.gaussian_filter1d(values, deviation, mode="nearest")
        for deviation in (1, SAMPLES_PER_WIDTH)
    )
    return fine - coarse


def align(
    waves: np.ndarray,
    template: np.ndarray,
    shifts: np.ndarray,
    taper: np.ndarray | float = 1.0,
    prior: np.ndarray | None = None,
) -> Alignment:
    """Learn the template and the shifts of (waveform, time), from a first guess.

    Only the part of the template under the ``taper`` is matched.
    """
    if prior is None:
        prior = widen_prior(np.where(shifts == 0, 1.0, 0.0), 2.0)
    filtered = band_pass(waves)
    norms = np.linalg.norm(filtered, axis=1, keepdims=True) + 1e-100
    units, samples = filtered / norms, np.arange(len(template))
    moved_back = (samples + shifts[:, None]).clip(0, samples[-1])
    for _ in range(_N_STEPS):
        kernels = band_pass(shifted(taper * template, shifts))
        lengths = np.linalg.norm(kernels, axis=1) + 1e-100
        kernels /= lengths[:, None]
        correlations = units @ kernels.T
        best = (correlations**2 * prior).argmax(axis=1)
        matched = correlations[np.arange(len(best)), best, None]
        n_free = _count_samples(
            units - matched * kernels[best], kernels[prior.argmax()]
        )
        # The amplitudes' prior is as wide as they are: Zellner's, with a noise of its
        # own for each waveform.
        noise = norms**2 * np.maximum(1 - matched**2, 1e-9) / n_free
        variance = np.mean((norms * matched) ** 2) + 1e-200
        explained = correlations**2 * variance / (variance + noise)
        found = Alignment(
            template,
            shifts,
            -n_free / 2 * np.log(np.maximum(1 - explained, 1e-12))
            - np.log1p(variance / noise) / 2,
            correlations,
            n_free,
            prior,
        )
        posterior = found.posterior
        prior = widen_prior(posterior.mean(axis=0), 0.7)
        # Large responses count for more, but one subject must not decide the shape.
        weights = posterior * correlations / lengths
        total = (weights * norms * correlations / lengths).sum()
        template = np.take_along_axis(weights.T @ waves, moved_back, axis=1).sum(axis=0)
        template /= total or 1
    return found


def widen_prior(chances: np.ndarray, deviation: float) -> np.ndarray:
    """Smooth the shifts' chances, and leave some to every shift."""
    smooth = ndimage.gaussian_filter1d(chances, deviation)
    return (1 - _OUTLIERS) * smooth + _OUTLIERS / len(chances)


def _count_samples(residuals: np.ndarray, kernel: np.ndarray) -> float:
    """Count the samples of white noise that would match a unit kernel as poorly."""
    spectrum = (np.abs(np.fft.fft(residuals)) ** 2).sum(axis=0)
    matched = spectrum @ np.abs(np.fft.fft(kernel)) ** 2
    n_samples = len(kernel)
    return min(n_samples * spectrum.sum() / (matched + 1e-100) + 1, n_samples)
