"""Turning one subject's fit into MNE's estimates and its diagnostics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._methods.base.fit import Fit, SubjectFit
from ..._methods.base.method import Request
from ..._methods.base.priors import SubjectPriors
from ..._methods.base.problem import Problem
from ..._methods.base.windows import is_listed
from ..._methods.common.gaussian import estimate_free_energy
from ..._operator.group import Group
from ..._operator.sources import Sources
from ..._parallel import count_cores
from ..._resources import check_memory
from ..._utils import check_option
from ..check.disagreement import amplitude_map
from ..read.data import GroupData, SubjectData
from .estimates import (
    Stc,
    axes_of,
    fill_stc,
    is_sparse,
    whole_window,
)

_WORKING_COPIES = 4  # as measured


class Solved(NamedTuple):
    """What the estimates of the subjects at hand are made from."""

    operator: Group  # before any correction
    problem: Problem
    fit: Fit
    request: Request


@dataclass
class SubjectOutput:
    """A subject's part of a result. Lists have an item for each condition."""

    stcs: list[Stc]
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
    amplitude_map: np.ndarray | None = None  # on the template's rows, with unit sum
    #: Its (row, time) of the group's map, unless the estimates show it.
    on_template: sparse.csr_array | None = None


def check_output(data: GroupData, request: Request) -> None:
    """Make sure that the estimates can be made, before they are computed."""
    pick_ori = request.pick_ori
    if data.is_power:
        check_power(request)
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


def check_power(request: Request) -> None:
    """Refuse what covariances cannot give."""
    check_option(request.pick_ori, (None, "normal"), "pick_ori")
    if is_listed(request.window):
        raise ValueError("Covariances have no times, so window does not apply to them.")
    if request.method.fit_power is None:
        raise ValueError(
            f"Method {request.method.name!r} needs Evokeds. For covariances, use "
            '"champagne".'
        )


def convert_evoked(solved: Solved, index: int, fit: SubjectFit) -> SubjectOutput:
    """Make a subject's estimates, residuals and diagnostics."""
    problem, request, group = solved.problem, solved.request, solved.problem.group
    model, stored = group.subjects[index], solved.operator.subjects[index]
    data, recording = problem.data.subjects[index], problem.observations[index]
    residual = recording.data - model.predict(fit.sources, fit.currents)
    if data.outside is not None:  # these fields are a part of the model too
        white = stored.whitener @ data.outside, stored.whitener @ residual
        residual -= data.outside @ np.linalg.lstsq(*white)[0]
    total, left = (
        float(((model.whitener @ fields) ** 2 * recording.nave).sum())
        for fields in (recording.data, residual)
    )
    normals = model.sources.normals[fit.sources, :, None]
    oriented = _orient(fit.values, normals, request.pick_ori)
    output = SubjectOutput(
        stcs=_to_stcs(model.sources, fit.sources, oriented, data),
        explained=1 - left / total if total else 0.0,
        power=total / residual.shape[1],
        n_active=len(fit.sources),
        is_empty=not fit.values.any(),
        noise_scale=solved.fit.noise_scale[index] * data.noise_scale,
        residuals=data.split(residual) if request.wants_residuals else None,
    )
    if fit.label_time_courses is not None:
        output.label_time_courses = data.split(fit.label_time_courses)
    if fit.priors:
        whitener = None if model is stored else model.whitener
        parts = fit.priors, recording.mean_nave, whitener, stored.sensitivity
        output.priors = SubjectPriors(*parts, fit.widespread)
    if group.has_template and group.n_in_operator > 1:
        output.amplitude_map = amplitude_map(model.sources, group.template, fit)
    if group.has_template and request.is_detailed:
        output.on_template = _put_on_template(solved, model.sources, fit)
    _add_uncertainty(output, solved, index, fit)
    return output


def _put_on_template(
    solved: Solved, sources: Sources, fit: SubjectFit
) -> sparse.csr_array | None:
    template = solved.problem.template
    if fit.on_template is not None:
        to_rows = sparse.eye_array(template.n_rows, format="csc")[:, template.sites]
        return to_rows @ sparse.csr_array(fit.on_template())
    if solved.request.pick_ori != "normal":
        return None
    matrix = sources.morph_matrix(template, not is_sparse(len(fit.sources), sources))
    magnitudes = sparse.csr_array(np.linalg.norm(fit.values, axis=1))
    return matrix[:, sources.rows[fit.sources]] @ magnitudes


def _add_uncertainty(
    output: SubjectOutput, solved: Solved, index: int, fit: SubjectFit
) -> None:
    sources = solved.problem.group.subjects[index].sources
    data = solved.problem.data.subjects[index]
    if fit.probability is not None:
        column, axis = fit.probability[:, None], whole_window(axes_of(data))
        output.probability = fill_stc(sources, fit.sources, column, axis)
    if fit.covariance is None:
        return
    terms, weights = fit.covariance
    normals = sources.normals[fit.sources, :, None]
    terms = _orient_variances(terms, normals, solved.request.pick_ori)
    variances = terms.reshape(-1, terms.shape[-1]) @ weights
    deviations = np.sqrt(variances.clip(0)).reshape(*terms.shape[:-1], weights.shape[1])
    output.posterior_std = _to_stcs(sources, fit.sources, deviations, data)
    if solved.fit.free_energy is None:
        power = np.zeros(len(sources))
        power[fit.sources] = (fit.values**2).sum(axis=(1, 2))
        output.free_energy = estimate_free_energy(solved.problem.subjects[index], power)


def _to_stcs(
    sources: Sources, picks: np.ndarray, joined: np.ndarray, data: SubjectData
) -> list[Stc]:
    pairs = zip(data.split(joined), axes_of(data), strict=True)
    return [fill_stc(sources, picks, *pair) for pair in pairs]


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
