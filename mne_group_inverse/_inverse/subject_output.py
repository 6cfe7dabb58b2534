"""Turning one subject's arrays into MNE's objects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import mne
import numpy as np

from .._backends import map_in_batches
from .._methods import Fit, Problem, SubjectFit, estimate_free_energy
from .._operator import Sources
from .audit import is_in_other_units
from .disagreement import share_of_rows
from .estimates import Stc, TimeAxis, make_stc, split_conditions, whole_window
from .evokeds import Inputs
from .filters import SubjectPriors
from .group_map import move_to_template
from .request import Request


@dataclass
class SubjectOutput:
    """A subject's part of a result. Lists have an item for each condition."""

    index: int  # in the user's lists
    stcs: list[Stc]
    explained: float  # a share of the whitened data's power
    power: float  # of the whitened data, summed over the axes
    is_empty: bool
    noise_scale: float  # of the calibration alone
    residuals: list[mne.Evoked] | None = None
    label_time_courses: list[np.ndarray] | None = None
    posterior_std: list[Stc] | None = None
    free_energy: float | None = None  # if the method has none of its own
    probability: Stc | None = None
    priors: SubjectPriors | None = None
    shares: np.ndarray | None = None  # of its amplitude, on the template's rows
    on_template: np.ndarray | None = None  # its (row, time) of the group's map
    has_timeless_map: bool = False


def convert_fits(
    inputs: Inputs,
    evokeds: list[list[mne.Evoked]],
    request: Request,
    problem: Problem,
    fits: Iterator[Fit],
) -> Iterator[SubjectOutput | Fit]:
    """Yield each fit's subjects, and then the fit, emptied of their arrays."""
    indices = iter(range(len(evokeds)))
    for fit in fits:
        convert = partial(_convert, inputs, evokeds, request, problem, fit)
        jobs = zip(fit.subjects, indices, strict=False)
        yield from map_in_batches(problem.backend, convert, jobs)
        fit.subjects = []
        yield fit


def _convert(
    inputs: Inputs,
    evokeds: list[list[mne.Evoked]],
    request: Request,
    problem: Problem,
    whole: Fit,
    fit: SubjectFit,
    index: int,
) -> SubjectOutput:
    group, conditions, pick_ori = inputs.group, evokeds[index], request.pick_ori
    model, recording = group.subjects[index], inputs.recordings[index]
    axes = [TimeAxis.of_evoked(evoked) for evoked in conditions]
    values = fit.currents if fit.statistics is None else fit.statistics
    if not all(np.isfinite(x).all() for x in (values, *(fit.covariance or ()))):
        raise FloatingPointError(f"{group.label(index)}: the estimate is not finite.")

    def to_stcs(joined: np.ndarray) -> list[Stc]:
        pairs = zip(split_conditions(joined, conditions), axes, strict=True)
        return [_make_stc(model.sources, fit.sources, *pair) for pair in pairs]

    normals = model.sources.normals[fit.sources, :, None]
    residual = recording.data - model.predict(fit.sources, fit.currents)
    total, left = (
        float(((model.whitener @ data) ** 2 * recording.nave).sum())
        for data in (recording.data, residual)
    )
    output = SubjectOutput(
        index=group.numbers[index],
        stcs=to_stcs(_orient(values, normals, pick_ori)),
        explained=1 - left / total if total else 0.0,
        power=total / len(recording.times),
        is_empty=not values.any(),
        noise_scale=inputs.noise_scale[index],
        has_timeless_map=whole.has_timeless_map,
    )
    if request.wants_residuals:
        parts = split_conditions(residual, conditions)
        output.residuals = list(map(model.to_evoked, parts, conditions))
    if (courses := fit.label_time_courses) is not None:
        output.label_time_courses = split_conditions(courses, conditions)
    if fit.covariance is not None:
        variances = _orient_variances(fit.covariance.terms, normals, pick_ori)
        variances = np.tensordot(variances, fit.covariance.weights, 1)
        output.posterior_std = to_stcs(np.sqrt(np.maximum(variances, 0)))
        if whole.free_energy is None:
            power = np.zeros(len(model.sources))
            power[fit.sources] = (values**2).sum(axis=(1, 2))
            output.free_energy = estimate_free_energy(problem.subjects[index], power)
    if fit.probability is not None:
        column, axis = fit.probability[:, None], whole_window(axes)
        output.probability = _make_stc(model.sources, fit.sources, column, axis)
    if fit.priors:
        stored = inputs.operator.subjects[index]
        whitener = None if model is stored else model.whitener
        output.priors = SubjectPriors(
            fit.priors, recording.mean_nave, whitener, stored.sensitivity
        )
    if group.has_template:
        where = model.sources, group.template
        output.shares = share_of_rows(*where, fit.sources, values)
        if request.is_detailed and not is_in_other_units(recording.unit_factor):
            output.on_template = move_to_template(*where, fit, values)
    return output


def _orient(
    values: np.ndarray, normals: np.ndarray, pick_ori: str | None
) -> np.ndarray:
    if values.shape[1] == 1:
        return values * normals if pick_ori == "vector" else values[:, 0]
    if pick_ori == "normal":
        return (values * normals).sum(axis=1)
    if pick_ori == "vector":
        return values
    return np.sqrt(np.einsum("sot,sot->st", values, values))


def _orient_variances(
    covariance: np.ndarray, normals: np.ndarray, pick_ori: str | None
) -> np.ndarray:
    diagonal = np.einsum("siit->sit", covariance)
    if diagonal.shape[1] == 1:
        return _orient(diagonal, normals**2, pick_ori)
    if pick_ori == "normal":
        return np.einsum("si,sijt,sj->st", normals[..., 0], covariance, normals[..., 0])
    return diagonal if pick_ori == "vector" else diagonal.sum(axis=1)


def _make_stc(
    sources: Sources, picks: np.ndarray, values: np.ndarray, axis: TimeAxis
) -> Stc:
    full = np.zeros((sources.n_rows, *values.shape[1:]))
    full[sources.rows[picks]] = values
    return make_stc(full, sources, axis)
