"""Passing each subject's data through one filter for each source."""

import os
from typing import Any

import mne
import numpy as np

from .._anatomy import Anatomy
from .._findings import warn
from .._inverse.convert.estimates import TimeAxis, axes_of, common_axis, shared_axis
from .._inverse.join.result import GroupInverseResult
from .._inverse.read.nesting import unnest
from .._inverse.use.resample import nesting_of, read_back, run_on_data
from .._methods.base.problem import Problem
from .._operator.group import Group
from .._operator.group_inverse import GroupInverse, metadata_of
from .._steps import Step, keeps_warnings, make_step
from .._units import check_units
from .._utils import check_number
from .filters import Filtered, filter_subjects
from .measures import find_span, pool_conditions, samples_in
from .places import Places, are_labels, read_places
from .waveforms import MomentEpochs, Waveforms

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
    check_units(nested.subjects.arrange(result.stcs), nested.subject_names)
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
        return problem.peers.concatenate(found)

    filtered = run_on_data(work, result, inv, n_jobs)
    nave = np.array([subject.counts or subject.trials for subject in data.subjects])
    values = np.array([own.values for own in filtered])
    along_group = np.array([own.along_group for own in filtered])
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
        likeness=np.median([own.likeness for own in filtered], axis=0),
        favours_a_condition=places.favours_a_condition,
        has_keys=layout.has_keys,
        is_power=data.is_power,
        positions=places.locate(data.group.template.positions),
        _has_searched_times=places.spans is not None,
        _to_group_direction=(along_group - values) * signs[:, None],
        _sensitivities=np.array([model.sensitivity for model in data.group.subjects]),
    )
    return waves, [own.weights * signs[:, None] for own in filtered]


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
            with group.blame(index):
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
