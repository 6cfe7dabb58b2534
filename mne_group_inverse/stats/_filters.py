"""From a result's data to waveforms, by one filter for each subject and source."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import stats

from .._data.estimates import TimeAxis, check_units, common_axis, shared_axis
from .._data.subjects import axes_of, unnest
from .._head.atlas import Anatomy
from .._inverse.refit import nesting_of, read_back, run_on_data
from .._inverse.result import GroupInverseResult
from .._methods.champagne import constants
from .._methods.gaussian import count_dimensions
from .._methods.problem import Problem
from .._methods.widespread import SmoothCurrents
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.models import Group
from .._utils.arguments import check_number
from .._utils.findings import Step, keeps_warnings, make_step, warn
from ._measures import find_span, half_height, pool_conditions, samples_in, widen
from ._places import Places, SubjectPlaces, are_labels, model_places, read_places
from ._presence import Targets, exceeds_prevalence, find_present, weigh_targets
from ._waveforms import MomentEpochs, Waveforms

#: Telling two such fields apart makes the variance of the noise five times as large,
#: which is the usual limit for collinear regressors.
_TOO_ALIKE = 1 - 1 / 5


@keeps_warnings
@mne.verbose
def extract_waveforms(
    result: GroupInverseResult,
    inv: GroupInverse,
    sources: Any,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    epochs: Any = None,
    subjects_dir: str | os.PathLike | None = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> Waveforms:
    """Get each subject's signed waveform of each source.

    Each comes through one filter for the whole epoch and all conditions, which keeps
    the other sources out. So the baseline shows the noise, and latencies are the
    data's. See :doc:`/effects`.

    A result of covariances gives one sample: each source's RMS moment in each
    condition, and in the baseline, which is the last.

    Parameters
    ----------
    result : GroupInverseResult
        A fit of any method. Only its data are used.
    inv : GroupInverse
        The operator that it was fitted with.
    sources : pandas.DataFrame | list of mne.Label | ndarray, shape (n_sources, 3)
        The table of :func:`stats.find_peaks`, or some of its rows; labels on the
        template; or MNI points, in mm.
    tmin, tmax : float | None
        For labels and points, when to look for the response that gives a source its
        orientation and its sign, and that is measured. None is the epoch's start, or
        its end. A table's rows have their own times.
    epochs : list of mne.Epochs | dict | None
        Each subject's single trials, to pass through the same filters.
    subjects_dir : path-like | None
        Needed for the MNI coordinates of a template other than fsaverage.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    waves : Waveforms
        They convert to a DataFrame, and to MNE's Evoked and Epochs.

    See Also
    --------
    stats.estimate_effects
    viz.plot_waveforms

    Examples
    --------
    >>> mgi.extract_waveforms(result, inv, [[-50, -20, 10], [45, -60, 30]])
    <Waveforms | 3 subjects, 1 conditions, 2 sources, 8 samples>
    """
    read_back(result, inv)
    group = metadata_of(inv)
    places = read_places(sources, Anatomy(group.template, subjects_dir))
    nested = nesting_of(result, group)
    check_units(
        np.isin(range(len(group)), result._in_other_units), nested.subject_names
    )
    waves, filters = compute_waveforms(result, inv, places, tmin, tmax, n_jobs)
    _warn_if_alike(waves, places.place_of)
    if epochs is not None:
        waves.trials = _filter_trials(epochs, filters, group, waves.names)
    text = (
        f"For {_describe_sources(places, tmin, tmax)}, each subject's data passed "
        "through one linear filter for all times and conditions, which let the "
        "source's field through and suppressed the other sources."
    )
    if not waves.is_power:
        text += (
            " A dipole had the group's direction and sign, or the subject's own where "
            "directions differed between people and its data showed the source."
        )
    of_table = getattr(sources, "attrs", {}).get("steps", ())
    waves._steps = [*(Step(*step) for step in of_table), make_step("waveforms", text)]
    return waves


def compute_waveforms(
    result: GroupInverseResult,
    inv: GroupInverse,
    places: Places,
    tmin: float | None,
    tmax: float | None,
    n_jobs: int | None,
) -> tuple[Waveforms, list[np.ndarray]]:
    """Get the waveforms, and each subject's filters as (source, channel)."""
    data = read_back(result, inv)
    axes = [axis for subject in data.subjects for axis in axes_of(subject)]
    if (axis := shared_axis(axes)) is None:
        raise ValueError("The Evokeds have no stretch of time in common.")
    if data.is_power and (places.place_of < 0).any():
        raise ValueError("A widespread row needs Evokeds, not covariances.")
    times, spans = axis.times, _choose_spans(places, axis, tmin, tmax)
    is_common = common_axis(axes) is not None

    def work(problem: Problem) -> list[Filtered]:
        found = filter_subjects(problem, places, spans, times, is_common)
        for one in found if data.is_power else ():
            one.values = np.sqrt(np.mean(one.values**2, axis=-1, keepdims=True))
            one.along_group = one.values
        return found

    filtered = run_on_data(work, result, inv, n_jobs)
    nave = np.array([subject.counts or subject.trials for subject in data.subjects])
    values = np.array([subject.values for subject in filtered])
    along_group = np.array([subject.along_group for subject in filtered])
    if not np.isfinite(values).all():
        raise FloatingPointError("The waveforms are not finite.")
    pooled = np.array(list(map(pool_conditions, values, nave)))
    signs, spans = _turn_upright(pooled, times, spans, places.spans is None)
    layout = nesting_of(result, data.group)
    conditions = layout.condition_names
    if data.has_baseline:
        name = "baseline_" if "baseline" in conditions else "baseline"
        conditions = [*conditions, name]
    waves = Waveforms(
        data=values * signs[:, None],
        times=times,
        sfreq=1 / axis.tstep,
        subjects=layout.subject_names,
        conditions=conditions,
        sources=places.index,
        names=places.names,
        spans=spans,
        nave=nave,
        likeness=np.median([subject.likeness for subject in filtered], axis=0),
        favours_a_condition=places.favours_a_condition,
        has_keys=layout.has_keys,
        is_power=data.is_power,
        positions=places.locate(data.group.template.positions),
        _has_searched_times=places.spans is not None,
        _to_group_direction=(along_group - values) * signs[:, None],
        _sensitivities=np.array([model.sensitivity for model in data.group.subjects]),
    )
    return waves, [subject.weights * signs[:, None] for subject in filtered]


def try_waveforms(
    result: GroupInverseResult, inv: GroupInverse, table: Any, **options: Any
) -> Waveforms | None:
    """Extract a table's waveforms that nobody asked for, or warn why there are none."""
    try:
        return extract_waveforms(result, inv, table, **options)
    except ValueError as error:  # such as a forward that does not reach a row
        warn(f"There are no waveforms. {error}")
        return None


def _describe_sources(places: Places, tmin: float | None, tmax: float | None) -> str:
    if places.spans is not None:
        return f"{len(places.names)} rows of the table"
    names = ", ".join(name.split(": ", 1)[1] for name in places.names)
    text = f"the {'labels' if are_labels(places.weights) else 'MNI points'} {names}"
    ends = {"from": tmin, "until": tmax}.items()
    times = [f"{word} {1e3 * time:z.0f} ms" for word, time in ends if time is not None]
    return f"{text}, oriented by their response {' '.join(times)}" if times else text


def _choose_spans(
    places: Places, axis: TimeAxis, tmin: float | None, tmax: float | None
) -> np.ndarray:
    """Find the times that decide each source's orientation, as (source, 2)."""
    first, last = axis.times[[0, -1]]
    spans = places.spans
    if spans is None:
        start = first if tmin is None else check_number(tmin, "tmin", -np.inf)
        stop = last if tmax is None else check_number(tmax, "tmax", -np.inf)
        spans = np.tile([start, stop], (len(places.names), 1))
    elif tmin is not None or tmax is not None:
        raise ValueError("The table has its own tmin and tmax. Change them there.")
    for start, stop in spans:
        if not max(start, first) <= min(stop, last) + axis.tstep / 2 or start > stop:
            raise ValueError(
                f"No sample lies from {start:g} to {stop:g} s: the Evokeds run from "
                f"{first:g} to {last:g} s."
            )
    return spans


def _turn_upright(
    pooled: np.ndarray, times: np.ndarray, spans: np.ndarray, may_narrow: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find the sign that makes each source's mean peak positive, and its times."""
    signs, spans = np.ones(len(spans)), spans.copy()
    for source, waves in enumerate(pooled.swapaxes(0, 1)):
        if may_narrow:
            inside = samples_in(times, spans[source])
            spans[source] = find_span(waves[:, inside], times[inside])
        mean = waves[:, samples_in(times, spans[source])].mean(axis=0)
        signs[source] = 1 if mean.max() >= -mean.min() else -1
    return signs, spans


def _warn_if_alike(waves: Waveforms, place_of: np.ndarray) -> None:
    is_alike = (waves.likeness > _TOO_ALIKE) & (place_of[:, None] != place_of)
    is_alike &= np.outer(place_of >= 0, place_of >= 0)
    if pairs := np.argwhere(np.triu(is_alike)).tolist():
        listed = "; ".join(
            f"{waves.sources[a]} and {waves.sources[b]}" for a, b in pairs
        )
        warn(
            f"The fields of these sources are too alike to tell apart: {listed}. Each "
            "waveform holds some of the other, and so may its effects."
        )


def _filter_trials(
    epochs: Any, filters: list[np.ndarray], group: Group, names: list[str]
) -> Any:
    nested = unnest(epochs, group, mne.BaseEpochs, "epochs", "Epochs")
    for index, (model, items) in enumerate(
        zip(group.subjects, nested.items, strict=True)
    ):
        for place, given in enumerate(items):
            trials = given.copy().load_data()
            values = trials.get_data(copy=False)
            with group.prefix_errors(index):
                if not len(values):
                    raise ValueError("no epoch is left.")
                joined = mne.EvokedArray(np.hstack(values), trials.info, verbose=False)
                moments = filters[index] @ model.read_evoked(joined)
            items[place] = MomentEpochs(
                np.split(moments, len(values), axis=1),
                mne.create_info(names, trials.info["sfreq"], "dipole"),
                trials.events,
                0.0,
                trials.event_id,
                metadata=trials.metadata,
                on_missing="ignore",
                selection=trials.selection,
                drop_log=trials.drop_log,
                verbose=False,
            ).shift_time(trials.tmin, relative=False)
    return nested.restore(nested.items)


# One filter for each subject and source, for all times and conditions.


@dataclass
class Filtered:
    """One subject's filters, and what they give."""

    weights: np.ndarray  # (source, channel): unit gain for each source
    values: np.ndarray  # (condition, source, time or column), in A m
    #: (source, source): the squared cosine of their fields, beside noise and background
    likeness: np.ndarray
    along_group: np.ndarray  # the values, if every dipole has the group's direction


def filter_subjects(
    problem: Problem,
    places: Places,
    spans: np.ndarray,
    times: np.ndarray,
    is_common: bool,
) -> list[Filtered]:
    """Make and apply each subject's filters.

    ``spans`` are the times that decide each source's direction. Unless all data have
    the ``times`` in common, they are interpolated.
    """
    group = problem.group
    subjects = model_places(problem, places.weights, None if is_common else times)
    compact = np.flatnonzero(places.place_of >= 0)
    place_of = places.place_of[compact]
    for index, subject in enumerate(subjects):
        for source, place in zip(compact, place_of, strict=True):
            if not subject.fields[place].any():
                with group.prefix_errors(index):
                    name = places.names[source]
                    raise ValueError(f"its forward has no source at {name!r}.")
    centres = places.locate(group.template.positions)[compact]
    targets = Targets(centres, spans[compact], place_of, None, np.ones(0))
    directions, common, variances = _find_directions(problem, subjects, targets, times)
    if are_labels(places.weights):  # most hold only what leaks, and so are no rivals
        variances[:] = 0
    fields = list(map(_fields_along, subjects, directions, [place_of] * len(subjects)))
    shape = len(spans), max(len(subject.resting) for subject in subjects)
    weights, patterns = np.zeros((2, len(subjects), *shape))
    for s, subject in enumerate(subjects):
        cells = np.s_[compact, : len(subject.resting)]
        patterns[s][cells] = fields[s]
        weights[s][cells] = _dipole_filters(subject, fields[s], variances, place_of)
    if len(compact) < len(spans):
        smooth = SmoothCurrents(problem.by_sample(), [len(s.resting) for s in subjects])
        starts, stops = np.reshape(list(map(widen, spans[compact])), (-1, 2)).T
        for source in np.flatnonzero(places.place_of < 0):
            middle, inside = spans[source].mean(), samples_in(times, spans[source])
            rivals = [field[(starts <= middle) & (middle <= stops)] for field in fields]
            for s, pair in enumerate(smooth.filters(rivals, times, inside)):
                n_axes = len(subjects[s].resting)
                patterns[s, source, :n_axes], weights[s, source, :n_axes] = pair
    filtered = []
    for s, subject in enumerate(subjects):
        n_axes = len(subject.resting)
        white = patterns[s, :, :n_axes] / np.sqrt(subject.resting)
        white /= np.maximum(np.linalg.norm(white, axis=1, keepdims=True), 1e-300)
        filters = weights[s, :, :n_axes]
        values = filters @ subject.data
        along_group = values.copy()
        if (directions[s] != common).any():
            shared = _fields_along(subject, common, place_of)
            shared = _dipole_filters(subject, shared, variances, place_of)
            along_group[:, compact] = shared @ subject.data
        likeness = (white @ white.T) ** 2
        filtered.append(
            Filtered(filters @ subject.whitener, values, likeness, along_group)
        )
    return filtered


def _find_directions(
    problem: Problem, subjects: list[SubjectPlaces], targets: Targets, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each subject's (source, 3), the group's, and the sources' variances.

    A dipole has the group's direction. But where people's directions differ, as folds
    do, those whose data show a source at that place get their own, and their own sign.
    """
    filters = [subject.vector_filters() for subject in subjects]
    shares = np.array([subject.shares for subject in subjects])
    found, variances = [], np.zeros(len(targets.sources))
    is_power = problem.data.is_power
    for source, (place, span) in enumerate(
        zip(targets.sources, targets.spans, strict=True)
    ):
        pairs = zip(filters, subjects, strict=True)
        moments = [weights[place] @ subject.searched for weights, subject in pairs]
        powers = [np.mean(moment**2) for moment in moments]
        variances[source] = 3 * np.median(powers)
        if is_power:  # covariances have no signs, and their columns no order
            parts = [np.linalg.qr(moment[0].T)[1].T[None] for moment in moments]
            then = np.zeros(3)
        else:
            inside = samples_in(times, span)
            parts, then = [moment[..., inside] for moment in moments], times[inside]
        found.append(find_orientations(np.array(parts), shares, then))
    is_individual = np.full((len(shares), len(found)), is_power)
    is_folded = problem.has_own_anatomies
    wanted = np.flatnonzero([is_folded or not one.is_shared for one in found])
    if len(wanted) and not is_power:
        sizes = np.tile(np.sqrt(variances), (len(found), 1))
        targets = targets._replace(
            spans=np.array([one.span for one in found]), sizes=sizes
        )
        gains, costs, _ = weigh_targets(problem, targets, wanted)
        is_common = exceeds_prevalence(gains, costs) > -np.log(constants.FURTHER_LEVEL)
        is_individual[:, wanted] = find_present(gains, costs) & (is_common | is_folded)
    axes = np.reshape([one.axis for one in found], (-1, 3))
    individual = np.reshape(
        [one.individual for one in found], (-1, len(shares), 3)
    ).swapaxes(0, 1)
    directions = np.where(is_individual[..., None], individual, axes)
    return directions, axes, variances


def _fields_along(
    subject: SubjectPlaces, directions: np.ndarray, place_of: np.ndarray
) -> np.ndarray:
    """Give the (source, axis) of dipoles with some (source, 3)."""
    vectors = subject.fields[place_of]
    # What the sensors cannot see of a direction would only magnify the noise.
    seen = subject.vector_filters()[place_of] @ vectors.swapaxes(1, 2)
    seen = seen @ directions[..., None]
    seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-300)
    return (seen * vectors).sum(axis=1)


def _dipole_filters(
    subject: SubjectPlaces,
    fields: np.ndarray,
    variances: np.ndarray,
    place_of: np.ndarray,
) -> np.ndarray:
    """Pass each (source, axis) in full, and as little as possible of all else."""
    # Responses at one place are one source's, and must not cancel each other.
    others = np.where(place_of[:, None] != place_of, variances, 0)
    covariances = subject.covariance + fields.T * others[:, None] @ fields
    covariances -= subject.parts[place_of]
    solved = np.linalg.solve(covariances, fields[..., None])[..., 0]
    return solved / (solved * fields).sum(axis=1, keepdims=True)


# The direction and the sign of each subject's dipole.
#
# A subject's conditions count only through their mean over all trials, and through the
# squares of their departures from it. So no choice favours a condition.

#: The group's mean gives the direction if noise reaches it this seldom. Otherwise signs
#: play no part, so a test against zero errs this much more often at most.
_CLEAR_MEAN = 1e-3
#: Chosen: subjects share an axis if it holds this share of their moments' power, as it
#: does if they are tilted by about 35 degrees.
_SHARED_AXIS = 2 / 3


@dataclass
class Orientations:
    """What the subjects' moments show of one response."""

    axis: np.ndarray  # (3,): the group's direction
    #: (subject, 3): each one's, with the sign of the group's response.
    individual: np.ndarray
    is_shared: bool  # whether the subjects lie along the axis, one way or the other
    span: np.ndarray  # when the response has half of its height


def find_orientations(
    moments: np.ndarray, shares: np.ndarray, times: np.ndarray
) -> Orientations:
    """Read (subject, condition, 3, time), given the conditions' shares of trials."""
    weighted = moments * np.sqrt(shares)[..., None, None]
    # Large responses count for more, but one subject must not decide.
    sizes = np.sqrt(np.linalg.norm(weighted.reshape(len(moments), -1), axis=1))
    sizes = np.where(sizes, sizes, 1)[:, None, None, None]
    stacked = (weighted / sizes).reshape(-1, moments.shape[-1])
    shape = np.linalg.svd(stacked, full_matrices=False)[2][0]
    peak = int(np.abs(shape).argmax())
    vectors = moments / sizes @ (shape * np.sign(shape[peak]))
    pooled = np.einsum("sc,sck->sk", shares, vectors)
    seconds = np.einsum("sc,sck,scl->skl", shares, vectors, vectors)
    total = seconds.sum(axis=0)
    axis = np.linalg.eigh(total)[1][:, -1]
    if mean_p_value(pooled) < _CLEAR_MEAN:
        axis = pooled.sum(axis=0) / np.linalg.norm(pooled.sum(axis=0))
    axis = axis if axis @ pooled.sum(axis=0) >= 0 else -axis
    powers, individual = np.linalg.eigh(seconds)
    individual, along = (
        individual[..., -1],
        np.einsum("sk,sk->s", individual[..., -1], pooled),
    )
    # Conditions of opposite polarity cancel, and leave the sign to the group.
    along = np.where(4 * along**2 > powers[:, -1], along, individual @ axis)
    individual *= np.where(along < 0, -1, 1)[:, None]
    is_shared = np.linalg.eigvalsh(total)[-1] >= _SHARED_AXIS * np.trace(total)
    return Orientations(
        axis, individual, bool(is_shared), half_height(shape, times, peak)
    )


def mean_p_value(vectors: np.ndarray) -> float:
    """Test whether the mean of (subject, any) is zero, after Greenhouse and Geisser."""
    count, departures = len(vectors), vectors - vectors.mean(axis=0)
    scatter = departures.T @ departures
    if not scatter.any():
        return 1.0 if count < 2 or not vectors.any() else 0.0
    n_dimensions = count_dimensions(scatter)
    ratio = (
        count * (count - 1) * (vectors.mean(axis=0) ** 2).sum() / (departures**2).sum()
    )
    return float(stats.f.sf(ratio, n_dimensions, n_dimensions * (count - 1)))
