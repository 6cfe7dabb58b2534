"""The amplitude and the latency of each subject's response.

All that is chosen here depends on a subject's conditions only through their mean over
all trials. The noise of that mean is independent of the noise of any difference between
them, so no choice favours a condition, however unequal their numbers of trials.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

_N_SHIFTS = 400  # to either side, in the search for a latency


class Measures(NamedTuple):
    """Arrays of (subject, condition, source), unless noted."""

    amplitudes: np.ndarray  # in A m
    latencies: np.ndarray  # in seconds
    #: (subject, source), from 0 to 1. Without a response, a latency means nothing.
    latency_weights: np.ndarray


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
    # Large responses count for more, but one subject must not decide the shape.
    sizes = np.sqrt(np.linalg.norm(waves, axis=1, keepdims=True))
    shape = np.linalg.svd(waves / np.where(sizes, sizes, 1), full_matrices=False)[2][0]
    return half_height(shape, times, int(np.abs(shape).argmax()))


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
    data: np.ndarray, nave: np.ndarray, times: np.ndarray, spans: np.ndarray
) -> Measures:
    """Match each (subject, condition, source, time) to the group's mean waveform."""
    amplitudes, latencies = np.zeros((2, *data.shape[:3]))
    weights = np.zeros((len(data), len(spans)))
    for source, span in enumerate(spans):
        waves, inside = data[:, :, source], samples_in(times, span)
        pooled = np.array(list(map(pool_conditions, waves, nave)))
        mean = pooled.mean(axis=0)
        peak = np.abs(mean * inside).argmax() if mean[inside].any() else inside.argmax()
        shape = mean[inside] / (mean[peak] or 1)
        amplitudes[..., source] = waves[..., inside] @ shape / (shape @ shape or 1)
        latencies[..., source] = times[peak]
        if len(times) < 3:
            continue
        shifts, kernels = _shifted_kernels(mean, times, int(peak))
        latencies[..., source] += shifts[(waves @ kernels.T).argmax(axis=-1)]
        powers = np.maximum((pooled @ kernels.T).max(axis=1), 0) ** 2
        weights[:, source] = powers / (powers + np.median(powers) + 1e-300)
    return Measures(amplitudes, latencies, weights)


def _shifted_kernels(
    mean: np.ndarray, times: np.ndarray, peak: int
) -> tuple[np.ndarray, np.ndarray]:
    """Move a response by up to its width; get the shifts, and (shift, time).

    The kernels have no mean, so drifts hardly count. The smallest shifts are first.
    """
    span, step = half_height(mean, times, peak), times[1] - times[0]
    centre, width = span.mean(), np.ptp(span) + step
    shifts = (
        width * np.array(sorted(range(-_N_SHIFTS, _N_SHIFTS + 1), key=abs)) / _N_SHIFTS
    )
    moved = times - shifts[:, None]
    # A kernel that ran over the epoch's edge would hide part of a delay. So it ends
    # before that, by more than most shifts.
    room = np.where(moved < centre, centre - times[0], times[-1] - centre) - width / 4
    phases = np.clip((moved - centre) / np.clip(room, step, 1.5 * width), -1, 1)
    tapers = np.cos(np.pi / 2 * phases) ** 2 + 1e-12
    values = CubicSpline(times, mean)(np.clip(moved, times[0], times[-1]))
    values -= np.average(values, axis=1, weights=tapers)[:, None]
    norms = np.sqrt((tapers * values**2).sum(axis=1, keepdims=True))
    return shifts, tapers * values / np.where(norms, norms, 1)
