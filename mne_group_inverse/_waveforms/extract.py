"""Passing each subject's data through one filter for each source."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import mne
import numpy as np

from .._anatomy import Anatomy
from .._backends import Backend, map_in_batches
from .._inverse import GroupInverseResult
from .._inverse.convert.estimates import (
    TimeAxis,
    axes_of,
    common_axis,
    interpolate,
    shared_axis,
)
from .._inverse.fit.prepared import Prepared
from .._inverse.join.result import steps_of
from .._inverse.read.data import SubjectData
from .._inverse.read.nesting import unnest
from .._inverse.use.morph import check_estimates
from .._inverse.use.resample import read_back, request_again, run_on_data
from .._methods import Moments
from .._operator import Group, GroupInverse, SubjectModel
from .._solvers.champagne import constants
from .._solvers.peers import Peers
from .._solvers.waveforms import Filters, make_filters
from .._steps import keeps_warnings, record_step
from .._utils import check_number, list_names, warn
from .measures import find_signs, find_span, pool_conditions, samples_in, widen
from .places import Places, read_places
from .waveforms import Waveforms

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
    data's. Signs agree between subjects. See :doc:`/effects`.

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
    data = read_back(result, inv)
    group = data.group
    places = read_places(sources, Anatomy(group.template, subjects_dir))
    axes = [axis for subject in data.subjects for axis in axes_of(subject)]
    if (axis := shared_axis(axes)) is None:
        raise ValueError("The Evokeds have no stretch of time in common.")
    times = axis.times
    searched = _choose_spans(places, axis, tmin, tmax)
    resample = partial(_on_times, times=None if common_axis(axes) else times)
    inside = [samples_in(times, span) for span in searched]
    weights = places.with_rest(group.template.positions)

    def work(prepared: Prepared, _: Any, cpu: Backend, peers: Peers) -> Iterator[Any]:
        own = prepared.data
        nave = np.array([[level.nave for level in s.levels] for s in own.subjects])
        if own.is_power:
            nave = np.array([subject.counts for subject in own.subjects])

        def fit(s: int) -> Filters:
            model, subject = own.group.subjects[s], own.subjects[s]
            at_sources = weights[:, model.sources.sites(own.group.template)]
            with own.group.blame(s):
                parts = resample(subject), nave[s], float(np.mean(subject.nave))
                if isinstance(moments := prepared.observations[s], Moments):
                    assert moments.changes is not None
                    responses = [moments.changes.root] * len(inside)
                else:
                    pooled = pool_conditions(*parts[:2])
                    responses = [pooled[:, samples] for samples in inside]
                return _fit_filters(model, at_sources, *parts, places, responses)

        found = list(map_in_batches(cpu, fit, zip(range(len(own.subjects)))))
        yield peers.concatenate(found), peers.gather(nave)

    request = request_again(result, n_jobs=n_jobs)
    ((filters, nave),) = run_on_data(work, data, inv, request)
    pairs = zip(filters, data.subjects, strict=True)
    values = np.array([own.weights @ resample(subject) for own, subject in pairs])
    if not np.isfinite(values).all():
        raise FloatingPointError("The waveforms are not finite.")
    if data.is_power:
        values = np.sqrt(np.mean(values**2, axis=-1, keepdims=True))
    pooled = np.array(list(map(pool_conditions, values, nave)))
    signs, spans = _align(pooled, times, searched, places)
    layout = check_estimates(result.stcs, group)
    conditions = layout.name_conditions(result.residuals)
    if data.has_baseline:
        conditions = [
            *conditions,
            "baseline_" if "baseline" in conditions else "baseline",
        ]
    waves = Waveforms(
        data=values * signs[:, None, :, None],
        times=times,
        sfreq=1 / axis.tstep,
        subjects=layout.name_subjects(group),
        conditions=conditions,
        sources=places.index,
        names=places.names,
        spans=spans,
        nave=nave,
        likeness=np.median([own.likeness for own in filters], axis=0),
        favours_a_condition=places.favours_a_condition,
        has_keys=bool(group.keys or layout.subjects.keys),
        is_power=data.is_power,
        _steps=steps_of(result),
    )
    _warn_if_alike(waves, places.place_of)
    if odd := result.findings.query("kind == 'subject_units'").subject.tolist():
        warn(
            f"The data of {list_names(odd)} seem to be in other units, and so are "
            "their waveforms. Means and effects are wrong until that is mended."
        )
    if epochs is not None:
        signed = [
            own.weights * s[:, None] for own, s in zip(filters, signs, strict=True)
        ]
        waves.trials = _filter_trials(epochs, signed, group, waves.names)
    text = (
        f"For {len(waves.sources)} sources, each subject's data passed through one "
        "linear filter for all times and conditions, which let a dipole there through "
        "and suppressed the other sources"
    )
    text += "." if data.is_power else "; signs were matched between subjects."
    record_step(steps_of(result), "waveforms", text)
    return waves


def try_waveforms(
    result: GroupInverseResult, inv: GroupInverse, table: Any, **options: Any
) -> Waveforms | None:
    """Extract a table's waveforms that nobody asked for, or warn why there are none."""
    try:
        return extract_waveforms(result, inv, table, **options)
    except ValueError as error:  # such as a forward that does not reach a row
        warn(f"There are no waveforms. {error}")
        return None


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


def _on_times(subject: SubjectData, times: np.ndarray | None) -> np.ndarray:
    """Stack (condition, channel, time), interpolated to some times if any are given."""
    if times is None or subject.times is None:
        return np.array(subject.arrays)
    pairs = zip(subject.arrays, subject.times, strict=True)
    return np.array([interpolate(*pair, times) for pair in pairs])


def _fit_filters(
    model: SubjectModel,
    weights: np.ndarray,
    data: np.ndarray,
    nave: np.ndarray,
    mean_nave: float,
    places: Places,
    responses: list[np.ndarray],
) -> Filters:
    """Make the filters of channels, from (place, source) and the data in SI units.

    ``responses`` are the (channel, sample) that decide each source's orientation.
    """
    n_axes = min(model.n_strong_axes, constants.MAX_AXES)
    whitener = model.whitener[:n_axes] * np.sqrt(mean_nave)
    fields = model.plain_gain(whitener).reshape(len(model.sources), -1, n_axes)
    is_seen = weights @ np.abs(fields).sum(axis=(1, 2)) > 0
    for name, place in zip(places.names, places.place_of, strict=True):
        if not is_seen[place]:
            raise ValueError(f"its forward has no source at {name!r}.")
    weights = weights[np.flatnonzero(is_seen)]
    white = whitener @ data
    filters = make_filters(
        fields,
        model.sources.normals,
        model.axis_powers[:n_axes],
        weights / weights.sum(axis=1, keepdims=True),
        pool_conditions(white @ white.swapaxes(1, 2), nave) / data.shape[2],
        places.place_of,
        [whitener @ response for response in responses],
    )
    return filters._replace(weights=filters.weights @ whitener)


def _align(
    pooled: np.ndarray, times: np.ndarray, searched: np.ndarray, places: Places
) -> tuple[np.ndarray, np.ndarray]:
    """Find the sign of each (subject, source), and when each source responds."""
    signs, spans = np.ones(pooled.shape[:2]), searched.copy()
    for source, waves in enumerate(pooled.swapaxes(0, 1)):
        if places.spans is None:
            inside = samples_in(times, searched[source])
            spans[source] = find_span(waves[:, inside], times[inside])
        wide = samples_in(times, widen(spans[source]))
        at_peak = samples_in(times[wide], spans[source])
        signs[:, source] = find_signs(waves[:, wide], at_peak)
    return signs, spans


def _warn_if_alike(waves: Waveforms, place_of: np.ndarray) -> None:
    is_alike = (waves.likeness > _TOO_ALIKE) & (place_of[:, None] != place_of)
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
            items[place] = mne.EpochsArray(
                np.split(moments, len(values), axis=1),
                mne.create_info(names, trials.info["sfreq"], "dipole"),
                trials.events,
                trials.tmin,
                trials.event_id,
                metadata=trials.metadata,
                on_missing="ignore",
                verbose=False,
            )
    return nested.restore(nested.items)
