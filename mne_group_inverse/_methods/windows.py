"""Time windows: where they lie, and solving one at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage, signal, sparse
from scipy.stats import chi2

from .._data.subjects import Extent
from .._utils.arguments import check_number
from .fit import Convergence, Fit, SourceCovariance, SubjectFit
from .gaussian import Taper, each_taper
from .problem import Problem, Recording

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
        nearby, step = times[near], steps[near]
        depths = np.minimum(
            (nearby - tmin) / np.maximum(rise, step),
            (tmax - nearby) / np.maximum(fall, step),
        )
        weights = np.clip(0.5 + depths, 0, 1)
        inside = (tmin - step / 2 <= nearby) & (nearby <= tmax + step / 2)
        is_covered[near[inside]] = True
        is_kept = inside | (weights >= _LEAST_WEIGHT)
        found.append((weights[is_kept].clip(_LEAST_WEIGHT), near[is_kept]))
    weights, samples = map(np.concatenate, zip(*found, strict=True))
    weights /= np.bincount(samples, weights)[samples]
    weights[~is_covered[samples]] = 0
    starts = np.cumsum([0, *(len(values) for values, _ in found)])
    tapers = sparse.csr_array((weights, samples, starts), (len(windows), len(times)))
    tapers.eliminate_zeros()
    return tapers


def _tile(first: float, last: float, length: float) -> list[Window]:
    # The offset keeps rounding from deciding between two counts.
    count = max(int((last - first) / length + 0.501), 1)
    return list(pairwise(np.linspace(first, last, count + 1).tolist()))


def adapt_windows(problem: Problem, length: float) -> list[Window]:
    """Give brief and slow responses their own windows. With neither, there are none."""
    extent, course = problem.extent, measure_global_power(problem)
    first, last = extent.first, extent.last
    special = _around_brief(np.array(course.find_brief()), first, last)
    for start, stop in course.find_slow():
        if all(b + length < start or a - length > stop for a, b in special):
            start = first if start - first < length / 2 else start
            special += _tile(start, last if last - stop < length / 2 else stop, SLOW)
    if not special:
        return []
    edges = [first, *np.ravel(sorted(special)).tolist(), last]
    rests = zip(edges[::2], edges[1::2], strict=True)
    tiles = [_tile(start, stop, length) for start, stop in rests if start < stop]
    return sorted(filter(extent.has_samples, chain(special, *tiles)))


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


# Finding responses that are far briefer than a window, or far slower.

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
class GlobalPower:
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


def measure_global_power(problem: Problem) -> GlobalPower:
    """Average over all subjects and conditions. Neither signs nor order count."""
    times = problem.extent.times
    sums = np.zeros((4, len(times)))
    for recording in (subject.recording for subject in problem.subjects):
        # Or one subject's drift would pass for a slow response of all.
        weight = 1 / max(np.mean(recording.strong**2), 1)
        for condition in np.unique(recording.conditions):
            in_condition = recording.conditions == condition
            sampled, fields = (
                recording.times[in_condition],
                recording.strong[:, in_condition],
            )
            lagged = times + np.array([[-SLOW / 2], [0], [SLOW / 2]])
            samples = np.searchsorted(sampled[:-1], lagged - 1e-7)
            before, now, after = fields[:, samples].swapaxes(0, 1)
            power, change = np.mean([now**2, (after - before) ** 2 / 2], axis=1)
            has = (times > sampled[0] - 1e-7) & (times < sampled[-1] + 1e-7)
            sums[:2, has] += weight * power[has], weight * change[has]
            sums[2, has] += weight
            sums[3, has] += 1
    power, change, weights, counts = sums
    weights = np.where(counts, weights, 1)
    return GlobalPower(times, power / weights, change / weights, counts)


# Solving one window at a time, and joining the estimates.

#: How the windows' diagnostics are joined. Any other is the strongest window's.
_JOINS: dict[str, Callable[[list], Any]] = {
    "r_hat": max,
    "disagreement": max,
    "window_disagreement": np.concatenate,
    "modes": partial(sum, start=[]),
}


class WindowTuning:
    """What the other windows learn from the strongest: by default, its parameters."""

    advice_if_empty = ""

    def before_split(self, problem: Problem) -> tuple[Problem, list[str]]:
        """Give the model that all windows share, and ``Fit.remarks`` on it."""
        return problem, []

    def hand_over(
        self, solve: Callable[..., Fit], params: dict[str, Any], strongest: Fit
    ) -> tuple[dict[str, Any], float]:
        """Give the other windows' parameters, and their ``Problem.penalty_factor``.

        ``solve`` fits the strongest window again, with other parameters.
        """
        return dict(strongest.params), 1.0


@dataclass
class _Piece:
    """A subject's estimate in one window."""

    fit: SubjectFit
    taper: Taper
    noise_scale: float


def fit_windows(
    method: Callable[..., Fit],
    tuning: WindowTuning,
    problem: Problem,
    tapers: Sequence[sparse.csr_array],
    params: dict[str, Any],
) -> Fit:
    """Fit a method to each window, and add up the estimates, weighted by the tapers."""
    if all(weights.shape == (1, weights.nnz) for weights in tapers):
        return method(problem, **params)
    problem, remarks = tuning.before_split(problem)
    split = list(map(each_taper, tapers))
    windows = [problem.tapered(of_window) for of_window in zip(*split, strict=True)]
    strengths = list(map(_strength, windows))
    order = sorted(range(len(windows)), key=strengths.__getitem__, reverse=True)
    lead = order.pop(0)
    solved, shared = {lead: _solve(method, windows[lead], params)}, params
    if order:
        again = partial(method, windows[lead])
        shared, factor = tuning.hand_over(again, params, solved[lead])
        has_response = any(len(one.sources) for one in solved[lead].subjects)
        for index in order:
            windows[index].penalty_factor = factor
            windows[index].is_beside_response = has_response
    jobs = [(method, windows[index], shared) for index in order]
    with closing(
        problem.run_jobs(_solve, jobs, progress="Windows", share_inputs=True)
    ) as others:
        solved.update(zip(order, others, strict=True))
    fits = [solved[index] for index in range(len(windows))]

    pieces: list[list[_Piece]] = [[] for _ in tapers]
    for index, (window, fit) in enumerate(zip(windows, fits, strict=True)):
        for subject, estimate, scale in zip(
            window.members, fit.subjects, fit.noise_scale, strict=True
        ):
            pieces[subject].append(_Piece(estimate, split[subject][index], scale))
        fit.subjects = []
    fits[lead].remarks += remarks
    return _join_fits(
        fits[lead], fits, pieces, [weights.shape[1] for weights in tapers]
    )


def _strength(window: Problem) -> tuple[int, float]:
    """Rank a window by its subjects, and then by their typical power over the noise."""
    powers = [subject.power for subject in window.subjects]
    return len(powers), float(np.median(powers))


def _solve(method: Callable[..., Fit], window: Problem, params: dict[str, Any]) -> Fit:
    fit = method(window, **params)
    fit.subjects = list(fit.subjects)
    return fit


def _join_fits(
    leading: Fit, fits: list[Fit], pieces: list[list[_Piece]], lengths: list[int]
) -> Fit:
    convergence = Convergence()
    for fit in fits:
        convergence += fit.convergence
    variances = [
        np.average(
            [piece.noise_scale**2 for piece in of_subject],
            weights=[piece.taper.weights.sum() for piece in of_subject],
        )
        for of_subject in pieces
    ]
    joined = {
        name: join([fit.diagnostics[name] for fit in fits])
        for name, join in _JOINS.items()
        if name in leading.diagnostics
    }
    energies = [fit.free_energy for fit in fits if fit.free_energy is not None]

    def subjects() -> Iterator[SubjectFit]:
        for length in lengths:  # dense estimates are large, so let go of them early
            yield _join_pieces(pieces.pop(0), length, leading.has_timeless_map)

    return replace(
        leading,
        subjects=subjects(),
        noise_scale=np.sqrt(variances),
        convergence=convergence,
        diagnostics=leading.diagnostics | joined,
        free_energy=sum(energies) if energies else None,
    )


def _join_pieces(
    pieces: list[_Piece], length: int, has_timeless_map: bool
) -> SubjectFit:
    fits: list[Any] = [piece.fit for piece in pieces]
    tapers = [piece.taper for piece in pieces]
    sources = np.unique(np.concatenate([fit.sources for fit in fits]))
    rows = [np.searchsorted(sources, fit.sources) for fit in fits]

    def on_sources(arrays: list[np.ndarray]) -> np.ndarray:
        total = np.zeros((len(sources), arrays[0].shape[1], length))
        for picks, values, (kept, weights) in zip(rows, arrays, tapers, strict=True):
            total[np.ix_(picks, np.arange(total.shape[1]), kept)] += values * weights
        return total

    joined = SubjectFit(sources, on_sources([fit.currents for fit in fits]))
    joined.priors = [prior for fit in fits for prior in fit.priors]
    if fits[0].statistics is not None:
        joined.statistics = on_sources([fit.statistics for fit in fits])
    if fits[0].label_time_courses is not None:
        courses = [fit.label_time_courses for fit in fits]
        joined.label_time_courses = _cross_fade(courses, tapers, length)
    if fits[0].on_template is not None:
        maps = [fit.on_template for fit in fits]
        joined.on_template = partial(_join_maps, maps, tapers, length, has_timeless_map)
    if fits[0].probability is not None:
        joined.probability = np.zeros(len(sources))
        for picks, fit in zip(rows, fits, strict=True):
            np.maximum.at(joined.probability, picks, fit.probability)
    if fits[0].covariance is not None:
        covariances = [fit.covariance for fit in fits]
        joined.covariance = _join_covariances(
            covariances, rows, len(sources), tapers, length
        )
    return joined


def _cross_fade(
    arrays: list[np.ndarray], tapers: list[Taper], length: int
) -> np.ndarray:
    """Add up the windows' (row, time)."""
    total = np.zeros((len(arrays[0]), length))
    for values, (samples, weights) in zip(arrays, tapers, strict=True):
        total[:, samples] += values * weights
    return total


def _join_maps(
    maps: list[Callable[[], np.ndarray]],
    tapers: list[Taper],
    length: int,
    is_timeless: bool,
) -> np.ndarray:
    arrays = [compute() for compute in maps]
    return (
        np.max(arrays, axis=0) if is_timeless else _cross_fade(arrays, tapers, length)
    )


def _join_covariances(
    covariances: list[SourceCovariance],
    rows: list[np.ndarray],
    n_sources: int,
    tapers: list[Taper],
    length: int,
) -> SourceCovariance:
    """Cross-fade covariances: windows that overlap share their data and its errors."""
    terms, weights = [], []
    for covariance, picks, taper in zip(covariances, rows, tapers, strict=True):
        terms.append(np.zeros((n_sources, *covariance.terms.shape[1:])))
        terms[-1][picks] = covariance.terms
        count = len(taper.samples)
        entries = taper.weights, (np.arange(count), taper.samples)
        weights.append(covariance.weights @ sparse.csr_array(entries, (count, length)))
    return SourceCovariance(
        np.concatenate(terms, axis=-1), sparse.vstack(weights, "csr")
    )
