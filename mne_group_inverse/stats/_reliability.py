"""The test of a table's rows on the subjects' data, and their radius.

A response's evidence is the log likelihood ratio for over one person in eight having
it. If anyone has it, that for a mean moment other than zero is added. Its own p-value
is exp(-evidence). A place is trusted if its best response passes Bonferroni's
correction; its other responses, and its mirror image at the same time, then need none.
A row's p-value is the largest of the group's, the place's and the response's. No random
numbers are used.

The radius adds in quadrature the constants' errors, the subjects' scatter over the root
of their number, and how far the map at the row's times is from its place.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import ndimage
from scipy.stats import chi2

from .._backends.interface import Backend
from .._methods.problem import Problem
from .._methods.widespread import MeanField, SmoothCurrents
from .._operator.models import Group
from .._operator.template import PEAK_SMOOTHING
from ._places import SubjectPlaces, around, model_places
from ._presence import Targets, exceeds_prevalence, find_present, weigh_targets
from ._responses import MOST_PLACES, GroupMap, Response, find_responses

#: Fewer subjects cannot show that a source is more common than chance makes it.
MIN_SUBJECTS = 6
LEVEL = 0.05
#: Ongoing activity is more uneven than its model, and can pass for a faint source. In
#: 26 simulated groups that share none, a place earned up to 9.5 nats, where it needs
#: 6.2. So as evidence that the group shares anything at all, nats are divided by this.
_OVERDISPERSION = 1.6
#: A mere copy of a source has a mean too, so that leaves a place 2 nats short.
_MOST_FOR_MEAN = np.log(MOST_PLACES / LEVEL) - 2
#: Chosen: the weight of the subjects' departures in a place's time course, beside that
#: of their mean. They show a response whose signs differ between people or conditions.
_DEPARTURES = 0.5
#: Chosen: a response is widespread if the rows of its time leave this share of it.
_MOST_LEFT = 1 / 3
#: Chosen: the error of a head model's fields, which moves sources by that share of
#: their ``field_length``. EEG depends on the skull, which nobody has measured.
_FIELD_ERRORS = {"meg": 0.1, "eeg": 0.2}
#: That holds for 32 sensors or more. With fewer, more of an error looks like a shift:
#: it has only so many dimensions to lie in, beside the dipole's three.
_AMPLE_RANK = 32
#: Chosen, in metres: errors that all subjects share. Of any registration of cortices;
_REGISTRATION_ERROR = 0.003
#: of a template's folds;
_TEMPLATE_ERROR = 0.004
#: and of sensors that are put in one place for all, as for a cap that is turned by 4°.
_PLACEMENT_ERROR = 0.006
#: Chosen, in metres: the 95% error of one subject's place, however sharp the map.
_SUBJECT_ERROR = 0.014
#: Chosen: a joint solve draws the subjects together, so they scatter so many times as
#: far as the map is wide; further for EEG, whose own errors are larger.
_SCATTERS = {"meg": 1.5, "eeg": 2.5}
#: From the RMS distance of a Gaussian in space to the one that holds 95% of it.
_TO_95 = (chi2.ppf(0.95, 3) / 3) ** 0.5


@dataclass
class Peak:
    """A response, and what the subjects' data say of it."""

    response: Response
    present: np.ndarray  # (subject,)
    #: (subject, any): each one's signed moment, or its field if that is widespread.
    moments: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    gains: np.ndarray | None = None  # (subject, variance); see ``presence_gains``
    costs: np.ndarray | None = None
    #: In metres; see ``field_length``. Without the gains, that of 64 electrodes.
    field_length: float = 0.05
    p_value: float = 1.0
    p_of_mean: float = 1.0  # of the group's mean field, anywhere in the epoch
    magnitudes: np.ndarray | None = None  # of a widespread source, on the sites

    def to_dict(self) -> dict[str, Any]:
        """Turn it into what a result's file holds."""
        span = self.response.span
        response = vars(self.response) | {"span": (span.start, span.stop)}
        return vars(self) | {"response": response}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Undo that."""
        response = stored["response"] | {"span": slice(*stored["response"]["span"])}
        parts: dict[str, Any] = stored | {"response": Response(**response)}
        return cls(**parts)


def judge_peaks(
    problem: Problem,
    group_map: GroupMap,
    times: np.ndarray,
    is_common: bool,
    condition: int | None,
) -> list[Peak]:
    """List every place's responses with their evidence, and the widespread ones."""
    weights = around(group_map.centres, group_map.points)
    subjects = model_places(problem, weights, None if is_common else times)
    for subject in subjects if condition is not None else ():
        subject.shares = np.eye(len(subject.shares))[condition]
    responses, moments = _read_responses(subjects, group_map, problem.backend)
    peaks = _weigh_places(problem, group_map, responses, moments, times, condition)
    n_axes = [len(subject.resting) for subject in subjects]
    smooth = SmoothCurrents(problem.by_sample(), n_axes, condition)
    mean = smooth.average(smooth.data, times)
    trusted = list(filter(is_trusted, _add_p_values(peaks, mean.p_value)))
    return peaks + _find_widespread(subjects, trusted, smooth, mean)


def judge_changes(
    problem: Problem, group_map: GroupMap, condition: int | None
) -> list[Peak]:
    """Do the same for a map of power, which has neither times nor signs."""
    responses = group_map.find_responses(list(group_map.activity[:, None]))
    moments = [np.zeros((problem.n_in_operator, 3))] * len(responses)
    times = np.zeros(1)
    peaks = _weigh_places(problem, group_map, responses, moments, times, condition)
    return _add_p_values(peaks, 1.0)


def is_trusted(peak: Peak) -> bool:
    """Tell whether a row passes its test; or in a small group, if enough have it."""
    if len(peak.present) >= MIN_SUBJECTS or peak.response.centre is None:
        return peak.p_value <= LEVEL
    return peak.present.sum() >= min(len(peak.present), 2)


def find_stability(peaks: list[Peak], n_resamples: int, seed: int) -> np.ndarray:
    """Find the share of bootstrap samples of the subjects in which each row passes."""
    if not peaks:
        return np.zeros(0)
    first, rng = peaks[0], np.random.default_rng(seed)
    count = len(first.present)
    draws = rng.multinomial(count, [1 / count] * count, n_resamples)
    # They are dealt by the subjects' data, not by their order in the user's lists.
    marks = np.abs(first.moments if first.gains is None else first.gains).sum(axis=1)
    return np.mean(_test(peaks, draws[:, marks.argsort().argsort()]) <= LEVEL, axis=0)


def find_radius(peak: Peak, place: np.ndarray, group: Group) -> float:
    """Find the 95% radius of a row's centre.

    It holds what all head models get wrong, the subjects' scatter, and how far the map
    at these times is from the row's place.
    """
    kinds = [
        "eeg" if {*model.ch_types} == {"eeg"} else "meg" for model in group.subjects
    ]
    field_error = np.median([_FIELD_ERRORS[kind] for kind in kinds])
    rank = np.median([len(model.whitener) for model in group.subjects])
    field_error *= np.sqrt(max((_AMPLE_RANK - 3) / max(rank - 3, 1), 1))
    square = (field_error * peak.field_length) ** 2 + _REGISTRATION_ERROR**2
    if len(group) > 1 and len(set(group.names)) == 1:
        square += _TEMPLATE_ERROR**2
    if len(group) > 1 and len({model.sources for model in group.subjects}) == 1:
        square += _PLACEMENT_ERROR**2
    factor = np.median([_SCATTERS[kind] for kind in kinds])
    # A compact patch has some width, which is no doubt about its centre.
    spread = max(peak.response.width**2 - PEAK_SMOOTHING**2, 0)
    scatter = _SUBJECT_ERROR**2 + (_TO_95 * factor) ** 2 * spread
    square += scatter / max(peak.present.sum(), 1)
    return float(
        np.sqrt(square + _TO_95**2 * ((peak.response.centre - place) ** 2).sum())
    )


def _read_responses(
    subjects: list[SubjectPlaces], group_map: GroupMap, backend: Backend
) -> tuple[list[Response], list[np.ndarray]]:
    """Find the peaks of the places' signed time courses, and their (subject, 3)."""
    if not len(group_map.centres):
        return [], []
    activity = np.sqrt(ndimage.uniform_filter1d(group_map.activity**2, 3).clip(0))
    posteriors = backend.map(lambda subject: subject.posterior(activity), subjects)
    moments = np.array(list(posteriors))
    shares = np.array([subject.shares for subject in subjects])
    pooled, courses = np.einsum("sc,scpkt->pskt", shares, moments), []
    for place, mean in enumerate(pooled.mean(axis=1)):
        departures = (moments[:, :, place] - mean) * np.sqrt(shares / len(shares))[
            ..., None, None
        ]
        _, sizes, shapes = np.linalg.svd(departures.reshape(-1, mean.shape[1]), False)
        courses.append(np.vstack([mean, _DEPARTURES * sizes[:3, None] * shapes[:3]]))
    responses = group_map.find_responses(courses)
    return responses, [
        pooled[one.place][..., one.span] @ one.profile for one in responses
    ]


def _weigh_places(
    problem: Problem,
    group_map: GroupMap,
    responses: list[Response],
    moments: list[np.ndarray],
    times: np.ndarray,
    condition: int | None,
) -> list[Peak]:
    """Ask each subject's data for each response."""
    if not responses:
        return []
    places = np.array([one.place for one in responses])
    asked = Targets(
        np.array([one.centre for one in responses]),
        np.array([times[one.span][[0, -1]] for one in responses]),
        places,
        condition,
        np.array([group_map.activity[places, one.span].mean(1) for one in responses]),
    )
    gains, costs, lengths = weigh_targets(problem, asked)
    present = find_present(gains, costs)
    return [
        Peak(one, present[:, k], moments[k], gains[:, k], costs[:, k], length)
        for k, (one, length) in enumerate(
            zip(responses, np.median(lengths, axis=0), strict=True)
        )
    ]


def _add_p_values(peaks: list[Peak], p_of_mean: float) -> list[Peak]:
    """Test the whole group for each row."""
    for peak in peaks:
        peak.p_of_mean = p_of_mean
    p_values = _test(peaks, np.ones((1, len(peaks[0].present))))[0] if peaks else []
    for peak, p_value in zip(peaks, p_values, strict=True):
        peak.p_value = p_value
    return peaks


def _find_widespread(
    subjects: list[SubjectPlaces],
    trusted: list[Peak],
    smooth: SmoothCurrents,
    mean: MeanField,
) -> list[Peak]:
    """List the clear peaks of the mean field that the trusted rows do not carry."""
    times, peaks = mean.times, []
    responses = find_responses(mean.values)
    n_tests = len(responses)
    for response in responses:
        span = response.span
        power, p_value = mean.test_span(span)
        # Places are tested too, so the epoch gets half of the level.
        if (p_value := max(2 * mean.p_value, n_tests * p_value)) > LEVEL:
            continue
        data = smooth.without(_dipole_fields(subjects, trusted, response))
        left, of_left = smooth.average(data, times).test_span(span)
        if left > _MOST_LEFT * power and n_tests * of_left <= LEVEL:
            weights = np.zeros(len(times))
            weights[span] = response.profile
            fields = smooth.coordinates(data, times, weights)
            peak = Peak(response, fields @ fields.sum(axis=0) > 0, fields)
            peak.p_value, peak.p_of_mean = p_value, mean.p_value
            pattern = smooth.locate(fields.sum(axis=0)[None])
            peak.magnitudes = smooth.magnitudes(pattern)[:, 0]
            peaks.append(peak)
    return peaks


def _test(peaks: list[Peak], counts: np.ndarray) -> np.ndarray:
    """Find the p-value of each (resample, row), given each (resample, subject).

    The group must share something, by its mean field or by its best place. A place must
    stand out of all that could have been tried. Its other responses then need no such
    correction, and nor does its mirror image at the same time.
    """
    nats = np.column_stack([_weigh(peak, counts) for peak in peaks])
    responses = [peak.response for peak in peaks]
    is_compact = np.array([one.centre is not None for one in responses])
    single = np.exp(-np.maximum(nats, 0))
    is_linked = np.array([[a.supports(b) for a in responses] for b in responses])
    of_places = MOST_PLACES * np.where(is_linked, single[:, None], 1).min(axis=2)
    best = single.min(axis=1, keepdims=True, where=is_compact, initial=1)
    of_best = MOST_PLACES * best ** (1 / _OVERDISPERSION)
    of_group = np.minimum(2 * peaks[0].p_of_mean, of_best)
    return np.where(is_compact, np.maximum(of_places, of_group).clip(single, 1), single)


def _weigh(peak: Peak, counts: np.ndarray) -> np.ndarray:
    """Add up the nats for a source that people have, and for its mean not being 0."""
    nats = _weigh_mean(peak.moments, counts)
    if peak.gains is None or peak.costs is None:
        # Its own test has allowed for the search.
        whole = _weigh_mean(peak.moments, np.ones(len(peak.present)))
        return -np.log(max(peak.p_value, 1e-300)) * nats / max(whole, 1e-300)
    common = exceeds_prevalence(peak.gains[:, None], peak.costs[:, None], counts)
    of_mean = np.minimum(nats - 0.5, _MOST_FOR_MEAN)  # noise earns half a nat
    # A mean alone says nothing of the place. It may still become a widespread row.
    return common[:, 0] + (of_mean if peak.present.any() else 0)


def _weigh_mean(moments: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find each resample's log likelihood ratio for a mean of (subject, any)."""
    squares = np.maximum(counts @ (moments**2).sum(axis=1), 1e-300)
    share = ((counts @ moments) ** 2).sum(axis=-1) / len(moments) / squares
    return -len(moments) / 2 * np.log(np.maximum(1 - share, 1e-300))


def _dipole_fields(
    subjects: list[SubjectPlaces], peaks: list[Peak], then: Response
) -> list[np.ndarray]:
    """Give each subject's (row, axis) of the rows that peak during a response."""
    peaks = [peak for peak in peaks if peak.response.meets(then)]
    return [
        np.reshape(
            [peak.moments[s] @ subject.fields[peak.response.place] for peak in peaks],
            (len(peaks), len(subject.resting)),
        )
        for s, subject in enumerate(subjects)
    ]
