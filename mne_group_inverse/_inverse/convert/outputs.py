"""Turning one subject's fit into MNE's estimates and its diagnostics."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._backends._interface import Backend
from ..._backends._job import map_in_batches
from ..._backends._numba import NumbaBackend
from ..._methods.base.fit import Fit, SubjectFit
from ..._methods.base.priors import SubjectPriors
from ..._methods.base.run import join_subjects
from ..._methods.common.gaussian import estimate_free_energy
from ..._operator.group import Group
from ..._operator.sources import Sources
from ..._parallel import count_cores
from ..._resources import check_memory
from ..._solvers.peers import Peers
from ..check.disagreement import amplitude_map
from ..check.group import is_in_other_units
from ..fit.prepared import Prepared
from ..read.data import GroupData, Levels
from ..request import Request
from .estimates import Stc, TimeAxis, axes_of, is_sparse, make_stc, whole_window
from .power import change_in_decibels, power_misfit, source_powers

_WORKING_COPIES = 4  # as measured


@dataclass
class SubjectOutput:
    """A subject's part of a result. Lists have an item for each condition."""

    number: int  # its place in the user's lists
    stcs: list[Stc]
    explained: float  # a fraction of the whitened data's power
    power: float  # of the whitened data, summed over the axes
    is_empty: bool
    levels: list[Levels] = field(default_factory=list)
    noise_scale: float = 1.0
    residuals: list[np.ndarray] | None = None  # (channel, time)
    label_time_courses: list[np.ndarray] | None = None
    posterior_std: list[Stc] | None = None
    free_energy: float | None = None  # if the method has none
    probability: Stc | None = None
    priors: SubjectPriors | None = None
    amplitude_map: np.ndarray | None = None  # on the template's rows, with unit sum
    on_template: np.ndarray | None = None  # its (row, time) of the group's map
    has_timeless_map: bool = False


def check_output(data: GroupData, request: Request) -> None:
    """Make sure that the estimates can be made, before they are computed."""
    pick_ori = request.pick_ori
    if request.relative and not data.has_baseline:
        raise ValueError("relative=True needs covariances, and a baseline for each.")
    if pick_ori == "normal" and "volume" in data.group.loose:
        raise ValueError(
            'Volume sources have no normal. Use pick_ori=None or pick_ori="vector".'
        )
    sizes = [
        model.sources.n_rows * sum(axis.n_times for axis in axes_of(subject))
        for model, subject in zip(data.group.subjects, data.subjects, strict=True)
    ]
    kept = sum(sizes) * (3 if pick_ori == "vector" else 1)
    if request.is_detailed:  # their deviations, and the group's map
        kept += kept + 2 * max(sizes)
    # A subject's currents along three axes, as they are converted; on each core.
    n_cores = min(count_cores(request.n_jobs), len(sizes))
    check_memory(
        8 * (kept + _WORKING_COPIES * 3 * max(sizes) * n_cores),
        f"Solving for {len(sizes)} subjects",
        "Crop or decimate the Evokeds.",
    )


def convert_fits(
    fits: Iterator[Fit], converter: "Converter", cpu: Backend
) -> Iterator[SubjectOutput | Fit]:
    """Yield each subject as soon as it is fitted, and then the group's one ``Fit``."""
    emptied, n_done = [], 0
    for fit in fits:
        indices = range(n_done, n_done + len(fit.noise_scale))
        jobs = zip(fit.subjects, indices, fit.noise_scale, strict=True)
        try:
            yield from map_in_batches(cpu, partial(converter.convert, fit), jobs)
        finally:
            if isinstance(fit.subjects, Generator):  # it may have jobs under way
                fit.subjects.close()
        fit.subjects, n_done = [], indices.stop
        emptied.append(fit)
    yield join_subjects(emptied)


class Converter:
    """Makes the outputs of the subjects at hand. ``operator`` has them uncorrected."""

    def __init__(
        self, prepared: Prepared, operator: Group, request: Request, peers: Peers
    ) -> None:
        self.prepared, self.operator, self.request = prepared, operator, request
        self.group = prepared.data.group
        self.subjects = prepared.pose(NumbaBackend(), peers=peers).subjects
        self.has_others = len(self.group) > 1 or peers.size > 1

    def convert(
        self, whole: Fit, fit: SubjectFit, index: int, noise_scale: float
    ) -> SubjectOutput:
        """Convert one subject's part of a fit."""
        if not all(
            np.isfinite(x).all() for x in (fit.values, *(fit.covariance or ())[:1])
        ):
            label = self.group.label(index)
            raise FloatingPointError(f"{label}: the estimate is not finite.")
        if self.prepared.data.is_power:
            output = self._convert_power(fit, index)
        else:
            output = self._convert_evoked(fit, index)
            self._add_uncertainty(output, whole, fit, index)
        data = self.prepared.data.subjects[index]
        output.levels, output.noise_scale = data.levels, noise_scale * data.noise_scale
        output.has_timeless_map = whole.has_timeless_map
        return output

    def _convert_evoked(self, fit: SubjectFit, index: int) -> SubjectOutput:
        group, data = self.group, self.prepared.data.subjects[index]
        model, recording = group.subjects[index], self.prepared.observations[index]
        residual = recording.data - model.predict(fit.sources, fit.currents)
        if data.outside is not None:  # these fields are a part of the model too
            given = self.operator.subjects[index].whitener
            moments = np.linalg.lstsq(given @ data.outside, given @ residual)[0]
            residual -= data.outside @ moments
        total, left = (
            float(((model.whitener @ fields) ** 2 * recording.nave).sum())
            for fields in (recording.data, residual)
        )
        normals = model.sources.normals[fit.sources, :, None]
        oriented = _orient(fit.values, normals, self.request.pick_ori)
        output = SubjectOutput(
            number=group.numbers[index],
            stcs=self._to_stcs(index, fit.sources, oriented),
            explained=1 - left / total if total else 0.0,
            power=total / residual.shape[1],
            is_empty=not fit.values.any(),
            residuals=data.split(residual) if self.request.wants_residuals else None,
        )
        if fit.label_time_courses is not None:
            output.label_time_courses = data.split(fit.label_time_courses)
        if fit.priors:
            stored = self.operator.subjects[index]
            whitener = None if model is stored else model.whitener
            output.priors = SubjectPriors(
                fit.priors,
                recording.mean_nave,
                whitener,
                stored.sensitivity,
                fit.widespread,
            )
        if group.has_template and self.has_others:
            output.amplitude_map = amplitude_map(model.sources, group.template, fit)
        if not self._joins_group_map(index):
            return output
        if fit.on_template is None:
            magnitudes = np.linalg.norm(fit.values, axis=1)
            output.on_template = self._move(index, fit.sources, magnitudes)
        else:
            output.on_template = np.zeros((group.template.n_rows, residual.shape[1]))
            output.on_template[group.template.sites] = fit.on_template()
        return output

    def _add_uncertainty(
        self, output: SubjectOutput, whole: Fit, fit: SubjectFit, index: int
    ) -> None:
        sources = self.group.subjects[index].sources
        if fit.probability is not None:
            axis = whole_window(axes_of(self.prepared.data.subjects[index]))
            column = fit.probability[:, None]
            output.probability = _make_stc(sources, fit.sources, column, axis)
        if fit.covariance is None:
            return
        normals = sources.normals[fit.sources, :, None]
        (terms, weights) = fit.covariance
        terms = _orient_variances(terms, normals, self.request.pick_ori)
        variances = terms.reshape(-1, terms.shape[-1]) @ weights
        deviations = np.sqrt(variances.clip(0)).reshape(
            *terms.shape[:-1], weights.shape[1]
        )
        output.posterior_std = self._to_stcs(index, fit.sources, deviations)
        if whole.free_energy is None:
            power = np.zeros(len(sources))
            power[fit.sources] = (fit.values**2).sum(axis=(1, 2))
            output.free_energy = estimate_free_energy(self.subjects[index], power)

    def _convert_power(self, fit: SubjectFit, index: int) -> SubjectOutput:
        data, values = self.prepared.data, fit.values
        sources, subject = self.group.subjects[index].sources, data.subjects[index]
        if self.request.pick_ori == "normal" and values.shape[1] == 3:
            values = sources.normals[fit.sources, None] @ values
        powers, axis = source_powers(subject, values), axes_of(subject)[0]
        maps = data.contrast(powers)
        if self.request.relative:
            maps = change_in_decibels(powers, fit.background_power)
        left, total = power_misfit(self.operator.subjects[index], data, index, fit)
        output = SubjectOutput(
            number=self.group.numbers[index],
            stcs=[_make_stc(sources, fit.sources, one[:, None], axis) for one in maps],
            explained=1 - left / total,
            power=total,
            is_empty=not values.any(),
        )
        if self._joins_group_map(index):
            output.on_template = self._move(index, fit.sources, maps.T)
        return output

    def _joins_group_map(self, index: int) -> bool:
        is_wanted = self.request.is_detailed and self.group.has_template
        factor = self.prepared.data.subjects[index].unit_factor
        return is_wanted and not is_in_other_units(factor)

    def _move(self, index: int, picks: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Put some sources' (source, time) on the template's rows."""
        sources = self.group.subjects[index].sources
        is_dense = not is_sparse(len(picks), sources)
        matrix = sources.morph_matrix(self.group.template, is_dense)
        return matrix[:, sources.rows[picks]] @ values

    def _to_stcs(self, index: int, picks: np.ndarray, joined: np.ndarray) -> list[Stc]:
        data, model = self.prepared.data.subjects[index], self.group.subjects[index]
        pairs = zip(data.split(joined), axes_of(data), strict=True)
        return [_make_stc(model.sources, picks, *pair) for pair in pairs]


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
