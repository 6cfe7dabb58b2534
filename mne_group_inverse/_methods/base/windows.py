"""Time windows: where they lie, and how they fade into each other."""

from collections.abc import Sequence
from itertools import chain, pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ..._inverse.read.data import Extent
from ..._utils import check_number
from .observations import Recording
from .pace import SLOW, measure_pace
from .problem import Problem

#: The first and last time of a window, in seconds.
Window = tuple[float, float]

#: The length of a window, in seconds, that suits most methods.
WINDOW_LENGTH = 0.06
#: Epochs up to this long, in seconds, are taken to be cropped to one response.
SHORT_CROP = 0.12
_FADE = 0.03  # the longest cross-fade, in seconds
_LEAST_WEIGHT = 1e-6
_FORMS = (
    'window must be "auto", None, a length in seconds, or a list of (tmin, tmax) pairs'
)


def choose_windows(window: Any, extent: Extent) -> list[Window]:
    """Read the user's ``window``, unless it is "auto".

    Windows that hold no sample of any subject are an error if the user listed them.
    """
    first, last = extent.first, extent.last
    if isinstance(window, str):
        raise ValueError(f"{_FORMS}, got {window!r}.")
    if window is None:
        return [(first, last)]
    if isinstance(window, Real):
        hint = "It is in seconds: 50 ms is 0.05."
        longest = max(10.0, 2 * (last - first))
        length = check_number(window, "window", 0, longest, above=True, hint=hint)
        length = max(length, extent.longest_step)
        return list(filter(extent.has_samples, _tile(first, last, length)))
    windows = [_read_pair(pair, first, last) for pair in _read_list(window)]
    for tmin, tmax in windows:
        if not extent.has_samples((tmin, tmax)):
            raise ValueError(
                f"The window ({tmin:g}, {tmax:g}) holds no sample: the data run from "
                f"{first:g} to {last:g} s. Times are in seconds."
            )
    return windows


def is_listed(window: Any) -> bool:
    """Tell whether the user's ``window`` gives times, not a rule to find them by."""
    return window is not None and not isinstance(window, str | Real)


def make_tapers(windows: Sequence[Window], recording: Recording) -> sparse.csr_array:
    """Weigh each (window, sample). A sample's weights sum to 1, or 0 outside them all.

    A window fades in and out linearly, and has half its weight at its edges.
    """
    (tmins, tmaxs), times, steps = (
        np.array(windows).T,
        recording.times,
        recording.tsteps,
    )
    lengths = tmaxs - tmins
    # Among longer windows, the middle half of a brief one is all its own.
    lengths = np.where(lengths < 0.75 * min(lengths.max(), _FADE), lengths / 2, lengths)
    lengths, reach = lengths.clip(max=_FADE), max(_FADE, steps.max())
    is_covered, found = np.zeros(len(times), bool), []
    for (tmin, tmax), length in zip(windows, lengths, strict=True):
        near = np.flatnonzero((times > tmin - reach) & (times < tmax + reach))
        rise, fall = (
            lengths[np.abs(gaps) <= steps.min()].min(initial=length)
            for gaps in (tmaxs - tmin, tmins - tmax)
        )
        own, step = times[near], steps[near]
        depths = np.minimum(
            (own - tmin) / np.maximum(rise, step), (tmax - own) / np.maximum(fall, step)
        )
        weights = np.clip(0.5 + depths, 0, 1)
        inside = (tmin - step / 2 <= own) & (own <= tmax + step / 2)
        is_covered[near[inside]] = True
        is_kept = inside | (weights >= _LEAST_WEIGHT)
        found.append((weights[is_kept].clip(_LEAST_WEIGHT), near[is_kept]))
    weights, samples = map(np.concatenate, zip(*found, strict=True))
    weights /= np.bincount(samples, weights)[samples]
    weights[~is_covered[samples]] = 0
    starts = np.cumsum([0, *(len(own) for own, _ in found)])
    tapers = sparse.csr_array((weights, samples, starts), (len(windows), len(times)))
    tapers.eliminate_zeros()
    return tapers


def _tile(first: float, last: float, length: float) -> list[Window]:
    # The offset keeps rounding from deciding between two counts.
    count = max(int((last - first) / length + 0.501), 1)
    return list(pairwise(np.linspace(first, last, count + 1).tolist()))


def follow_pace(problem: Problem, length: float) -> list[Window]:
    """Give brief and slow responses their own windows. With neither, there are none."""
    extent, pace = problem.extent, measure_pace(problem)
    first, last = extent.first, extent.last
    own = _around_brief(np.array(pace.find_brief()), first, last)
    for start, stop in pace.find_slow():
        if all(b + length < start or a - length > stop for a, b in own):
            start = first if start - first < length / 2 else start
            own += _tile(start, last if last - stop < length / 2 else stop, SLOW)
    if not own:
        return []
    edges = [first, *np.ravel(sorted(own)).tolist(), last]
    rests = zip(edges[::2], edges[1::2], strict=True)
    tiles = [_tile(start, stop, length) for start, stop in rests if start < stop]
    return sorted(filter(extent.has_samples, chain(own, *tiles)))


def _around_brief(spans: np.ndarray, first: float, last: float) -> list[Window]:
    """Give each twice its length, up to its neighbours. No slivers are left between."""
    if not len(spans):
        return []
    middles, lengths = spans.mean(axis=1), np.ptp(spans, axis=1)
    starts, stops = middles - lengths, middles + lengths
    meet = starts[1:] - stops[:-1] < np.minimum(lengths[1:], lengths[:-1])
    between = ((spans[1:, 0] + spans[:-1, 1]) / 2)[meet]
    starts[1:][meet], stops[:-1][meet] = between, between
    starts[0] = first if starts[0] - first < lengths[0] else starts[0]
    stops[-1] = last if last - stops[-1] < lengths[-1] else stops[-1]
    pairs = zip(starts.tolist(), stops.tolist(), strict=True)
    return [(start, stop) for start, stop in pairs if start < stop]


def _read_list(window: Any) -> list[Any]:
    if not isinstance(window, list | tuple | np.ndarray):
        raise TypeError(f"{_FORMS}, got {type(window).__name__}.")
    pairs = list(window)
    if len(pairs) == 2 and all(
        item is None or isinstance(item, Real) for item in pairs
    ):
        return [pairs]
    if not pairs or not all(
        isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in pairs
    ):
        raise ValueError(f"{_FORMS}, got {window!r}.")
    return pairs


def _read_pair(pair: Any, first: float, last: float) -> Window:
    tmin, tmax = (
        edge if time is None else check_number(time, "A window's time", -np.inf)
        for time, edge in zip(pair, (first, last), strict=True)
    )
    if tmin > tmax:
        raise ValueError(f"The window ({tmin:g}, {tmax:g}) ends before it begins.")
    return tmin, tmax
