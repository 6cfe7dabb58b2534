"""Finding responses that are far briefer than a window."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal
from scipy.stats import chi2

from ..._solvers.peers import Peers
from .observations import Recording

# All are chosen. The ratios are of the group's power.
_BRIEF = 0.0075  # seconds at half of its height: a quarter of the shortest window
_SURROUNDINGS = 0.06  # seconds
_STANDS_OUT, _HAS_ENDED = 4.0, 2.0  # times the median of those
_CHANCE = 1e-6  # that a sample of noise stands out, if few subjects show it
_N_AXES = 3  # the fewest that a subject's loudness is usually the mean of


def find_brief_responses(
    recordings: Sequence[Recording], times: np.ndarray, peers: Peers
) -> list[tuple[float, float]]:
    """List the first and last time of each. ``times`` are evenly spaced."""
    step = times[1] - times[0]
    if step > _BRIEF:
        return []
    total, counts = np.zeros((2, len(times)))
    for recording in recordings:
        for condition in np.unique(recording.conditions):
            own = recording.conditions == condition
            curve = np.interp(times, recording.times[own], recording.loudness[own])
            has = (times >= recording.times[own][0]) & (
                times <= recording.times[own][-1]
            )
            total, counts = total + has * curve, counts + has
    total, counts = peers.sum((total, counts))
    power, n_free = total / np.maximum(counts, 1), _N_AXES * np.maximum(counts, 1)
    size = 2 * round(_SURROUNDINGS / 2 / step) + 1
    usual = np.maximum(ndimage.median_filter(power, min(size, len(power))), 1)
    least = usual * np.maximum(_STANDS_OUT, chi2.isf(_CHANCE, n_free) / n_free)
    peaks, found = signal.find_peaks(power, least, width=(0, _BRIEF / step))
    spans = []
    for peak in peaks[found["prominences"] > power[peaks] / 2]:
        runs = ndimage.label(power > _HAS_ENDED * usual[peak])[0]
        inside = np.flatnonzero(
            (runs == runs[peak]) & (abs(times - times[peak]) < _BRIEF)
        )
        spans.append((times[inside[0]] - step / 2, times[inside[-1]] + step / 2))
    return spans
