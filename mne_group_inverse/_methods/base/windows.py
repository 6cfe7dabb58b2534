"""Time windows: where they lie, and how they fade into each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ..._solvers.peers import Peers
from ..._utils import check_number
from .observations import Recording
from .pace import SLOW, measure_pace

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


@dataclass
class Extent:
    """The times that a group's data cover."""

    recordings: Sequence[Recording]
    peers: Peers

    def __post_init__(self) -> None:
        largest, recordings = self.peers.max, self.recordings
        self.first = -largest(-min(float(r.times.min()) for r in recordings))
        self.last = largest(max(float(r.times.max()) for r in recordings))
        self.longest_step = largest(max(float(r.tsteps.max()) for r in recordings))
        durations = (
            float(np.ptp(recording.times[recording.conditions == condition]))
            for recording in recordings
            for condition in np.unique(recording.conditions)
        )
        #: Whether some epoch has room for several responses.
        self.is_long = largest(max(durations)) > SHORT_CROP + 1e-6

    @property
    def times(self) -> np.ndarray:
        """Even times from the first to the last, at the lowest rate."""
        count = round((self.last - self.first) / self.longest_step) + 1
        return np.linspace(self.first, self.last, count)

    def has_samples(self, window: Window) -> bool:
        """Tell whether any subject has a sample in a window."""
        return (
            self.peers.sum(sum(_is_inside(window, r).any() for r in self.recordings))
            > 0
        )


def choose_windows(
    window: Any, extent: Extent, auto_length: float | None
) -> list[Window]:
    """Read the user's ``window``; "auto" stands for ``auto_length``, if there is one.

    Windows that hold no sample of any subject are an error if the user listed them.
    """
    first, last = extent.first, extent.last
    if isinstance(window, str):
        if window != "auto":
            raise ValueError(f"{_FORMS}, got {window!r}.")
        if auto_length and (windows := _follow_pace(extent, auto_length)):
            return windows
        window = auto_length if extent.is_long else None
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
    weights *= is_covered[samples] / np.bincount(samples, weights)[samples]
    starts = np.cumsum([0, *(len(own) for own, _ in found)])
    tapers = sparse.csr_array((weights, samples, starts), (len(windows), len(times)))
    tapers.eliminate_zeros()
    return tapers


def _tile(first: float, last: float, length: float) -> list[Window]:
    # The offset keeps rounding from deciding between two counts.
    count = max(int((last - first) / length + 0.501), 1)
    return list(pairwise(np.linspace(first, last, count + 1).tolist()))


def _follow_pace(extent: Extent, length: float) -> list[Window]:
    """Give brief and slow responses their own windows. With neither, there are none."""
    first, last = extent.first, extent.last
    pace = measure_pace(extent.recordings, extent.times, extent.peers)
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


def _is_inside(window: Window, recording: Recording) -> np.ndarray:
    """Select samples as :meth:`mne.Evoked.crop` does, up to the nearest to an edge."""
    slack = 0.5 * recording.tsteps
    return (window[0] - slack <= recording.times) & (
        recording.times <= window[1] + slack
    )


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
