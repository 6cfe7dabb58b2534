"""Turning subjects' fits into MNE's estimates, their diagnostics and a group's map."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._checks.group import amplitude_map, is_in_other_units
from .._data.estimates import (
    Stc,
    common_axis,
    fill_stc,
    is_sparse,
    make_stc,
    sum_samples,
    whole_window,
)
from .._data.subjects import GroupData, SubjectData, axes_of
from .._methods.champagne.method import SubjectPosterior
from .._methods.evidence import estimate_free_energy
from .._methods.fit import Fit, SourceCovariance, SubjectFit, SubjectPriors
from .._methods.method import Request
from .._methods.problem import Subject
from .._operator.models import Sources, SubjectModel
from .._utils.parallel import check_memory, count_cores

#: A fit keeps the estimates that it has made anyway, while they are this small.
_KEPT_BYTES = 256e6

_WORKING_COPIES = 4  # as measured


class Solved(NamedTuple):
    """What a subject's estimates are made from, beside its own fit."""

    data: GroupData  # of this subject alone
    subject: Subject
    stored: SubjectModel  # the operator's, before any correction
    noise_scale: float
    fit: Fit  # the group's, without its subjects
    request: Request


@dataclass
class SubjectOutput:
    """A subject's part of a result. Lists have an item for each condition."""

    stcs: list[Stc]  # none if they are large, and a posterior can give them
    checksums: list[np.ndarray]
    explained: float  # a fraction of the whitened data's power
    power: float  # of the whitened data, summed over the axes
    n_active: int  # its sources
    is_empty: bool
    noise_scale: float = 1.0
    residuals: list[np.ndarray] | None = None  # (channel, time)
    label_time_courses: list[np.ndarray] | None = None
    posterior_std: list[Stc] | None = None
    free_energy: float | None = None  # if the method has none
    probability: Stc | None = None
    priors: SubjectPriors | None = None
    posterior: SubjectPosterior | None = None
    amplitude_map: np.ndarray | None = None  # on the template's rows, with unit sum
    #: Its (row, time) of the group's map, unless the estimates' magnitudes show it.
    on_template: list[sparse.csr_array] | None = None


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
        model.sources.n_vertices * sum(axis.n_times for axis in axes_of(subject))
        for model, subject in zip(data.group.subjects, data.subjects, strict=True)
    ]
    kept = sum(sizes) * (3 if pick_ori == "vector" else 1)
    if request.is_detailed and request.method.keeps_posterior:
        kept = min(kept, int(_KEPT_BYTES / 8))
    elif request.is_detailed:  # their deviations, and the group's map
        kept += kept + 2 * max(sizes)
    # A subject's currents along three axes, as they are converted; on each core.
    n_cores = min(count_cores(request.n_jobs), len(sizes))
    check_memory(
        8 * (kept + _WORKING_COPIES * 3 * max(sizes) * n_cores),
        f"Solving for {len(sizes)} subjects",
        "Crop or decimate the Evokeds.",
    )


def convert_evoked(solved: Solved, fit: SubjectFit) -> SubjectOutput:
    """Make a subject's estimates, residuals and diagnostics."""
    request, group, (data,) = solved.request, solved.data.group, solved.data.subjects
    model, stored = solved.subject.model, solved.stored
    recording = solved.subject.observations
    residual = recording.data - model.predict(fit.sources, fit.currents)
    if data.outside is not None:  # these fields are a part of the model too
        white = stored.whitener @ data.outside, stored.whitener @ residual
        residual -= data.outside @ np.linalg.lstsq(*white)[0]
    total, left = (
        float(((model.whitener @ fields) ** 2 * recording.nave).sum())
        for fields in (recording.data, residual)
    )
    normals = model.sources.normals[fit.sources, :, None]
    oriented = orient(fit.values, normals, request.pick_ori)
    stcs = to_stcs(model.sources, fit.sources, oriented, data)
    n_bytes = group.n_in_operator * sum(stc.data.nbytes for stc in stcs)
    output = SubjectOutput(
        stcs=[] if fit.posterior and n_bytes > _KEPT_BYTES else stcs,
        checksums=list(map(sum_samples, stcs)),
        posterior=fit.posterior,
        explained=1 - left / total if total else 0.0,
        power=total / residual.shape[1],
        n_active=len(fit.sources),
        is_empty=not fit.values.any(),
        noise_scale=solved.noise_scale * data.noise_scale,
        residuals=data.split(residual) if request.wants_residuals else None,
    )
    if fit.label_time_courses is not None:
        output.label_time_courses = data.split(fit.label_time_courses)
    if fit.priors or fit.posterior:
        whitener = None if model is stored else model.whitener
        facts = recording.mean_nave, whitener, stored.sensitivity
        output.priors = SubjectPriors(fit.priors, *facts)
    if group.has_template and group.n_in_operator > 1:
        output.amplitude_map = amplitude_map(model.sources, group.template, fit)
    if group.has_template and request.is_detailed and not fit.posterior:
        output.on_template = _put_on_template(solved, fit)
    _add_uncertainty(output, solved, fit)
    return output


def _put_on_template(solved: Solved, fit: SubjectFit) -> list[sparse.csr_array] | None:
    template, (data,) = solved.data.group.template, solved.data.subjects
    sources = solved.stored.sources
    if fit.on_template is not None:
        to_rows = sparse.eye_array(template.n_vertices, format="csc")[:, template.sites]
        moved = to_rows @ fit.on_template()
    elif solved.request.pick_ori == "normal":
        is_dense = not is_sparse(len(fit.sources), sources)
        to_rows = sources.morph_matrix(template, is_dense)
        magnitudes = np.linalg.norm(fit.values, axis=1)
        moved = to_rows[:, sources.indices[fit.sources]] @ magnitudes
    else:
        return None
    if solved.fit.has_timeless_map:
        return [sparse.csr_array(moved)] * len(data.arrays)
    return list(map(sparse.csr_array, data.split(moved)))


def _add_uncertainty(output: SubjectOutput, solved: Solved, fit: SubjectFit) -> None:
    sources, (data,) = solved.stored.sources, solved.data.subjects
    if fit.probability is not None:
        column, axis = fit.probability[:, None], whole_window(axes_of(data))
        output.probability = fill_stc(sources, fit.sources, column, axis)
    if fit.covariance is None:
        return
    parts = sources, fit.sources, fit.covariance, solved.request.pick_ori, data
    output.posterior_std = to_deviations(*parts)
    if solved.fit.free_energy is None:
        power = np.zeros(len(sources))
        power[fit.sources] = (fit.values**2).sum(axis=(1, 2))
        output.free_energy = estimate_free_energy(solved.subject, power)


def to_deviations(
    sources: Sources,
    picks: np.ndarray,
    covariance: SourceCovariance,
    pick_ori: str | None,
    data: SubjectData,
) -> list[Stc]:
    terms, weights = covariance
    terms = _orient_variances(terms, sources.normals[picks, :, None], pick_ori)
    variances = terms.reshape(-1, terms.shape[-1]) @ weights
    deviations = np.sqrt(variances.clip(0)).reshape(*terms.shape[:-1], weights.shape[1])
    return to_stcs(sources, picks, deviations, data)


def to_stcs(
    sources: Sources, picks: np.ndarray, joined: np.ndarray, data: SubjectData
) -> list[Stc]:
    pairs = zip(data.split(joined), axes_of(data), strict=True)
    return [fill_stc(sources, picks, *pair) for pair in pairs]


def orient(values: np.ndarray, normals: np.ndarray, pick_ori: str | None) -> np.ndarray:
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
        return orient(diagonal, normals**2, pick_ori)
    if pick_ori == "normal":
        return np.einsum("si,sijt,sj->st", normals[..., 0], covariance, normals[..., 0])
    return diagonal if pick_ori == "vector" else diagonal.sum(axis=1)


def map_group(
    parts: Iterable[list[np.ndarray]],
    subjects: list[SubjectData],
    template: Any,
    is_timeless: bool,
) -> list[Stc]:
    """Average each condition's (row, time), without the subjects in other units."""
    axes = list(zip(*map(axes_of, subjects), strict=True))
    common = [None if is_timeless else common_axis(of_one) for of_one in axes]
    totals = [np.zeros((template.n_vertices, a.n_times if a else 1)) for a in common]
    counts = np.zeros(len(axes))
    for maps, given in zip(parts, subjects, strict=True):
        for k, moved in enumerate(maps):
            if given.trials[k] and not is_in_other_units(given.unit_factor):
                if common[k] is None:
                    moved = np.sqrt(np.mean(moved**2, axis=1, keepdims=True))
                totals[k] += moved
                counts[k] += 1
    return [
        make_stc(
            totals[k] / (counts[k] or 1), template, common[k] or whole_window(axes[k])
        )
        for k in range(len(maps))
    ]
