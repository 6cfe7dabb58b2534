"""Finding responses that are far briefer than a window, or far slower."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal
from scipy.stats import chi2

from .problem import Problem

# All are chosen. Lengths are in seconds, and ratios are of the group's power.
_LEAST_SAMPLES = 32  # fewer do not show what surrounds a response
_BRIEF = 0.0075  # at half of its height: a quarter of the shortest usual window
_SURROUNDINGS = 0.06
_STANDS_OUT, _HAS_ENDED = 4.0, 2.0  # times the median of those
_CHANCE = 1e-6  # that a sample of noise stands out, if few subjects show it
_N_AXES = 3  # the fewest strong axes that a subject usually has
#: A slow response keeps its field for so long, which is then the length of a window:
SLOW = 0.12
#: what changes is at most this share of its power, which at least equals the noise's.
_MOST_CHANGE = 0.2

Span = tuple[float, float]


@dataclass
class Pace:
    """How strong the group's fields are at evenly spaced times, and how they change."""

    times: np.ndarray
    power: np.ndarray  # over the noise's
    change: np.ndarray  # half the power of their difference across ``SLOW``
    counts: np.ndarray  # the conditions of subjects that have each time

    def find_brief(self) -> list[Span]:
        """List the first and last time of each brief response."""
        times, power = self.times, self.power
        if len(times) < _LEAST_SAMPLES or (step := times[1] - times[0]) > _BRIEF:
            return []
        size = min(2 * round(_SURROUNDINGS / 2 / step) + 1, len(power))
        usual = np.maximum(ndimage.median_filter(power, size), 1)
        n_free = _N_AXES * np.maximum(self.counts, 1)
        least = usual * np.maximum(_STANDS_OUT, chi2.isf(_CHANCE, n_free) / n_free)
        peaks, found = signal.find_peaks(power, least, width=(0, _BRIEF / step))
        spans = []
        for peak in peaks[found["prominences"] > power[peaks] / 2]:
            runs = ndimage.label(power > _HAS_ENDED * usual[peak])[0]
            is_near = np.abs(times - times[peak]) < _BRIEF
            inside = times[(runs == runs[peak]) & is_near]
            spans.append((inside[0] - step / 2, inside[-1] + step / 2))
        return spans

    def find_slow(self) -> list[Span]:
        """List the stretches of two long windows or more that hold nothing quick."""
        times = self.times
        if len(times) < _LEAST_SAMPLES or np.ptp(times) < 3 * SLOW:
            return []
        size = max(round(SLOW / 2 / (times[1] - times[0])), 1)
        power, change = ndimage.uniform_filter1d([self.power, self.change], size)
        noise, jitter = (min(np.quantile(curve, 0.1), 1) for curve in (power, change))
        excess = power - noise
        is_slow = (excess > noise) & (change - jitter < _MOST_CHANGE * excess)
        runs = ndimage.find_objects(ndimage.label(is_slow)[0])
        spans = [tuple(times[run][[0, -1]].tolist()) for run in runs]
        return [(start, stop) for start, stop in spans if stop - start >= 2 * SLOW]


def measure_pace(problem: Problem) -> Pace:
    """Average over all subjects and conditions. Neither signs nor order count."""
    times = problem.extent.times
    sums = np.zeros((4, len(times)))
    for recording in (subject.recording for subject in problem.subjects):
        # Or one subject's drift would pass for a slow response of all.
        weight = 1 / max(np.mean(recording.strong**2), 1)
        for condition in np.unique(recording.conditions):
            is_own = recording.conditions == condition
            own, fields = recording.times[is_own], recording.strong[:, is_own]
            lagged = times + np.array([[-SLOW / 2], [0], [SLOW / 2]])
            samples = np.searchsorted(own[:-1], lagged - 1e-7)
            before, now, after = fields[:, samples].swapaxes(0, 1)
            power, change = np.mean([now**2, (after - before) ** 2 / 2], axis=1)
            has = (times > own[0] - 1e-7) & (times < own[-1] + 1e-7)
            sums[:2, has] += weight * power[has], weight * change[has]
            sums[2, has] += weight
            sums[3, has] += 1
    power, change, weights, counts = problem.peers.sum(sums)
    weights = np.where(counts, weights, 1)
    return Pace(times, power / weights, change / weights, counts)
