"""The amplitude and the latency of each subject's response.

Nothing here knows which waveform is of which condition or group, so no choice favours
one.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.special import expit, logsumexp

#: A waveform has a latency if its response is so many times its standard error.
_LEAST_Z = 2.5
#: Chosen: a condition or a group has one if its mean is so many times its error, or if
#: this share of its waveforms have one, which is twice what noise gives.
_LEAST_T, _LEAST_SHARE = 3.0, 0.75
#: Chosen: with less of the largest amplitude, it holds only what other sources leak.
_LEAK = 0.25
#: Chosen: a fit that explains this share of what a delay does needs no delay.
_AS_WELL = 0.93
#: The shoulders of a Gaussian have 0.86 of its top's height, and those of a plateau 1.
_PLATEAU = 0.93


class Measures(NamedTuple):
    """Arrays of (subject, condition, source)."""

    amplitudes: np.ndarray  # in A m
    latencies: np.ndarray  # in seconds; NaN where there is no peak
    variances: np.ndarray  # of those, in any unit

    @property
    def latency_weights(self) -> np.ndarray:
        """The precision of each (subject, source), from 0 to 1.

        It is 0 if any condition has no latency. A small response counts little even if
        it is clear, since it is mostly what other sources leak, which does not move.
        """
        has_all = np.isfinite(self.latencies).all(axis=1)
        variances = self.variances.sum(axis=1) + 1e-9
        logs = np.log(np.abs(self.amplitudes) + 1e-100).mean(axis=1)
        largeness = expit(2 * (logs - np.median(logs, axis=0)))
        weights = largeness**2 / (1 + variances / np.median(variances, axis=0))
        return np.where(has_all, weights, 0)

    def lack_response(self, cells: Iterable[np.ndarray]) -> np.ndarray:
        """Mark each (cell, source) with no response. A cell masks the waveforms."""
        sizes, are_clear = [], []
        for cell in cells:
            values, count = self.amplitudes[cell], max(cell.sum(), 1)
            mean, squares = values.sum(axis=0) / count, (values**2).sum(axis=0) / count
            is_clear = (count - 1) * mean**2 > _LEAST_T**2 * (squares - mean**2)
            share = np.isfinite(self.latencies[cell]).sum(axis=0) / count
            are_clear.append(is_clear | (share >= _LEAST_SHARE))
            sizes.append(np.abs(values).sum(axis=0) / count)
        return ~np.array(are_clear) | (sizes < _LEAK * np.max(sizes, axis=0))


def pool_conditions(data: np.ndarray, nave: np.ndarray) -> np.ndarray:
    """Average a subject's (condition, ...) over all of its trials."""
    return np.average(data, axis=0, weights=nave)


def samples_in(times: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Mark the samples from one time to another, to the nearest sample."""
    first, last = np.abs(times - np.reshape(span, (2, 1))).argmin(axis=1)
    return (times >= times[first]) & (times <= times[last])


def find_span(waves: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Find when the largest response in (subject, time) has half of its height.

    The subjects' signs play no part.
    """
    shape = _main_shape(waves)
    return half_height(shape, times, int(np.abs(shape).argmax()))


def _main_shape(waves: np.ndarray) -> np.ndarray:
    # Large responses count for more, but one subject must not decide the shape.
    sizes = np.sqrt(np.linalg.norm(waves, axis=1, keepdims=True))
    return np.linalg.svd(waves / np.where(sizes, sizes, 1), full_matrices=False)[2][0]


def half_height(mean: np.ndarray, times: np.ndarray, peak: int) -> np.ndarray:
    """Find the first and last time around a peak at which it has half of its height."""
    low = np.flatnonzero(mean * mean[peak] < mean[peak] ** 2 / 2)
    first = low[low < peak].max(initial=-1) + 1
    return times[[first, low[low > peak].min(initial=len(mean)) - 1]]


def widen(span: np.ndarray) -> np.ndarray:
    """Take in a response's flanks, given the times when it has half of its height."""
    return span + np.ptp(span) * np.array([-0.5, 0.5])


def to_decibels(moments: np.ndarray) -> np.ndarray:
    """Turn RMS moments, as (..., 1), into their power in dB over 1 (nA m)^2."""
    return 20 * np.log10(np.maximum(moments[..., 0], 1e-150) / 1e-9)


def measure_responses(
    data: np.ndarray, times: np.ndarray, spans: np.ndarray
) -> Measures:
    """Match each (subject, condition, source, time) to its source's response."""
    found = [
        _measure(data[:, :, source].reshape(-1, len(times)), times, span)
        for source, span in enumerate(spans)
    ]
    return Measures(*np.stack(found, axis=-1).reshape(3, *data.shape[:3]))


def _measure(waves: np.ndarray, times: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Give the amplitude, the latency and its variance, for each (waveform, time)."""
    inside, found = samples_in(times, span), np.zeros((3, len(waves)))
    found[1] = np.nan
    if len(times) < 3 or not waves[:, inside].any():
        found[0] = waves[:, inside].mean(axis=1)
        return found
    unit = np.abs(waves).max()
    sizes = waves[:, inside] @ _main_shape(waves[:, inside]) / unit
    weights = sizes / (np.linalg.norm(waves[:, inside], axis=1) / unit + 1e-100)
    guess = weights @ waves
    peak = _highest(guess, inside)
    ends = half_height(guess, times, peak)
    if np.ptp(span):  # A response that rides on a slow wave is no wider for it.
        ends = ends.clip(*widen(span))
    width = np.ptp(ends) + times[1] - times[0]
    waves, grid = _resample(waves / unit, times, times[peak], width)
    inside = samples_in(grid, span + (times[1] - times[0]) * np.array([-0.5, 0.5]))
    largest = np.abs(sizes).argmax()
    fit, peak, alone = _align_response(waves, weights @ waves, inside, largest)
    shape = fit.template / fit.template[peak]
    top = samples_in(grid, half_height(shape, grid, peak))
    shapes = shifted(np.pad(np.where(top, shape, 0), 1), fit.shifts)[:, 1:-1]
    amplitudes = alone @ shapes.T / np.maximum((shapes**2).sum(axis=1), 1)
    found[0] = unit * (fit.posterior * amplitudes).sum(axis=1)
    if _is_peak(shape, top):
        shifts, found[2], z_scores = fit.best_matches()
        latencies = grid[peak] + shifts * (grid[1] - grid[0])
        found[1] = np.where(z_scores > _LEAST_Z, latencies, np.nan)
    return found


def _highest(wave: np.ndarray, inside: np.ndarray) -> int:
    return int(np.where(inside, np.abs(wave), 0).argmax())


def _resample(
    waves: np.ndarray, times: np.ndarray, centre: float, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the times around a response, at the rate that ``align`` expects."""
    step, reach = width / SAMPLES_PER_WIDTH, MOST_SHIFT + 3 * SAMPLES_PER_WIDTH
    grid = centre + step * np.arange(-reach, reach + 1)
    grid = grid[(grid > times[0] - 1e-9) & (grid < times[-1] + 1e-9)]
    n_aside = int(step / (times[1] - times[0]) / 2)
    smooth = ndimage.uniform_filter1d(waves, 2 * n_aside + 1)
    return CubicSpline(times, smooth, axis=1)(grid), grid


def _align_response(
    waves: np.ndarray, guess: np.ndarray, inside: np.ndarray, largest: np.intp
) -> tuple[Alignment, int, np.ndarray]:
    """Align the whole waveforms, and then the response alone.

    The first tells a late response from the next one, which may have the other sign.
    Their mean is no good guess then, so the largest waveform is tried as well. This
    also gives the response's peak, and the waveforms without their other responses.
    """
    peak = _highest(guess, inside)
    shifts = np.arange(max(-MOST_SHIFT, -peak), min(MOST_SHIFT + 1, len(guess) - peak))
    whole, other = (align(waves, first, shifts) for first in (guess, waves[largest]))
    if other.evidence > whole.evidence + len(waves) / 2:
        whole = other
    peak = _highest(whole.template, inside)
    parts = _split(whole.template / whole.template[peak], peak)
    best = whole.posterior.argmax(axis=1)
    rest, explained = _fit_parts(waves, parts * whole.template, shifts[best])
    # Waveforms that have only another of the responses have not moved.
    unmoved, in_place = _fit_parts(waves, parts * whole.template, 0 * best)
    is_unmoved = np.abs(shifts[best]) > SAMPLES_PER_WIDTH
    is_unmoved &= in_place[is_unmoved].sum() > _AS_WELL * explained[is_unmoved].sum()
    rest[is_unmoved] = unmoved[is_unmoved]
    chances = np.where(is_unmoved[:, None], shifts == 0, whole.posterior).mean(axis=0)
    fit = align(
        waves - rest, whole.template, shifts, parts[1], widen_prior(chances, 0.7)
    )
    near = np.abs(np.arange(len(guess)) - peak) <= SAMPLES_PER_WIDTH / 2
    return fit, _highest(fit.template, near), waves - rest


def _fit_parts(
    waves: np.ndarray, parts: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit three parts at each waveform's shift; give the outer ones, and the energy."""
    moved, filtered = shifted(parts, shifts).swapaxes(0, 1), band_pass(waves)
    regressors = band_pass(moved)
    sizes = np.einsum("wt,wtp->wp", filtered, np.linalg.pinv(regressors, rtol=0.1))
    energies = np.einsum("wp,wpt,wt->w", sizes, regressors, filtered)
    return np.einsum("wp,wpt->wt", sizes * [1, 0, 1], moved), energies


def _split(shape: np.ndarray, peak: int) -> np.ndarray:
    """Make tapers for what comes before a peak, for its lobe, and for what follows."""
    ends = []
    for step in (-1, 1):
        flank = shape[peak::step][: 2 * SAMPLES_PER_WIDTH]
        is_over = (flank <= 0) | ((flank < 0.5) & (np.diff(flank, append=1) > 0))
        ends.append(peak + step * (is_over.argmax() if is_over.any() else len(flank)))
    samples = np.arange(len(shape))
    before, after = samples < ends[0], samples > ends[1]
    parts = np.array([before, ~(before | after), after], float)
    return ndimage.gaussian_filter1d(parts, 1)


def _is_peak(shape: np.ndarray, top: np.ndarray) -> bool:
    """Tell whether a response falls on both sides, and is no plateau."""
    values = shape[top]
    distances = np.abs(np.linspace(-3, 3, len(values)))
    if top[0] or top[-1] or len(values) < 6:
        return not (top[0] or top[-1])
    shoulders = values[(distances > 1) & (distances <= 2)].mean()
    return bool(shoulders < _PLATEAU * values[distances <= 1].mean())


# Matching many waveforms of one source to a template, each at its own delay.
#
# This is Woody's filter, made Bayesian. A waveform is ``amplitude * template(t -
# shift)`` plus noise. The distribution of the shifts is learned from all waveforms, and
# each one's amplitude is averaged over its posterior. Under that model the mean
# amplitude depends neither on the delays nor on the noise, whereas the best match would
# grow with the noise.
#
# No waveform's sign or label plays a part, so relabelling them remains a valid test.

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
