"""Collecting the subjects' outputs into a result."""

import platform
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from ..._findings import Finding
from ..._methods.base.fit import Fit
from ..._methods.base.method import Request
from ..._operator.group import Group
from ..._version import __version__
from ..check.disagreement import Disagreement, find_outliers
from ..check.group import is_in_other_units, with_given_noise
from ..convert.estimates import (
    Stc,
    TimeAxis,
    common_axis,
    is_sparse,
    magnitudes_of,
    make_stc,
    whole_window,
)
from ..convert.outputs import SubjectOutput
from ..read.data import GroupData
from ..read.nesting import Nested
from .result import GroupInverseResult, mark_estimates


def make_result(
    fit: Fit,
    subjects: list[SubjectOutput],
    nested: Nested,
    data: GroupData,
    checked: list[Finding],
    request: Request,
) -> GroupInverseResult:
    """Join the subjects' outputs. What is amiss is added to the fit's findings."""
    group, group_map = data.group, None

    def each(name: str) -> list[Any]:
        values = (getattr(subject, name) for subject in subjects)
        return [value for value in values if value is not None]

    def nest(items: list[Any]) -> Any:
        return nested.restore(items) if items else None

    if maps := each("amplitude_map"):
        scores = Disagreement(group.template).score(maps)
        fit.diagnostics["subject_disagreement"] = scores
    residuals = [
        list(map(model.to_evoked, arrays, evokeds))
        for arrays, model, evokeds in zip(
            each("residuals"), group.subjects, nested.items, strict=False
        )
    ]
    energies, chances = each("free_energy"), each("probability")
    judged = fit.convergence.findings
    judged += _judge_fit(fit, subjects, request, group)
    if request.method.uses_given_noise:
        checked = with_given_noise(checked)
    if request.is_detailed and group.has_template:
        group_map = nested.restore_group(_map_group(subjects, data, fit))
    mark_estimates(
        each("stcs"),
        data.subjects,
        request.traits,
        data.has_baseline,
        fit.has_widespread,
    )
    head = group.template.head if group.has_template else None
    return GroupInverseResult(
        method=request.method.name,
        stcs=nest(each("stcs")),
        group_stc=group_map,
        residuals=nest(residuals),
        explained_variance=np.array(each("explained")),
        noise_scale=np.array(each("noise_scale")),
        params=fit.params | _unusual_options(request),
        converged=bool(fit.convergence.converged),
        gap=fit.convergence.gap,
        n_iter=fit.convergence.n_iter,
        label_time_courses=nest(each("label_time_courses")),
        tuning_curve=fit.tuning_curve,
        posterior_std=nest(each("posterior_std")),
        free_energy=sum(energies) if energies else fit.free_energy,
        probability=nested.subjects.restore(chances) if chances else None,
        diagnostics=fit.diagnostics,
        windows=fit.windows,
        head=head.to_dict() if head else None,
        _priors=each("priors"),
        _group_prior=fit.group_prior,
        _findings=list(dict.fromkeys(group.findings + checked + judged)),
        _titles=group.distinct_titles,
        _nested=replace(nested, items=[]),
        _data=data.subjects,
        _has_baseline=data.has_baseline,
        _sensitivities=[model.sensitivity for model in group.subjects],
        _provenance={"versions": list_versions(), "remarks": fit.remarks},
        _asked=_keep_asked(request.params, fit.params),
    )


def _unusual_options(request: Request) -> dict[str, bool]:
    """List those beside the method's that it takes to repeat the solve."""
    options = {} if request.correct else {"correct": False}
    return options | ({"relative": True} if request.relative else {})


def _keep_asked(given: dict[str, Any], used: dict[str, Any]) -> dict[str, Any]:
    """Keep the user's parameters in a form that can be saved, and the seed."""
    kept = {name: v if np.isscalar(v) else used.get(name) for name, v in given.items()}
    return kept | {name: used[name] for name in ("random_state",) if name in used}


def _judge_fit(
    fit: Fit, subjects: list[SubjectOutput], request: Request, group: Group
) -> list[Finding]:
    """Find what is amiss with the estimates."""
    convergence, findings = fit.convergence, []
    if not convergence.converged:
        message = f"The {request.method.name} solver did not converge"
        if convergence.gap is not None:
            message += f" (the last duality gap is {convergence.gap:.1e})"
        message += f", so the estimate may be wrong. {convergence.advice}"
        findings.append(Finding("not_converged", message))
    if empty := [s for s, subject in enumerate(subjects) if subject.is_empty]:
        who = "every subject" if len(empty) == len(subjects) else f"subjects {empty}"
        message = f"The estimate is empty for {who}: no source stands out of the noise."
        message += request.method.window_tuning.advice_if_empty
        findings.append(Finding("empty_estimate", message))
    # Subjects that are solved alone disagree through their noise, too.
    scores = fit.diagnostics.get("subject_disagreement")
    if scores is not None and request.traits.is_joint:
        explained, powers = np.transpose([(s.explained, s.power) for s in subjects])
        # On one forward there is no coregistration to be wrong, and people do differ.
        are_own = len({model.sources for model in group.subjects}) > 1
        findings += find_outliers(scores, explained, powers, len(fit.windows), are_own)
    return findings


def _map_group(subjects: list[SubjectOutput], data: GroupData, fit: Fit) -> list[Stc]:
    """Average each condition on the template, without those in other units."""
    template, maps = data.group.template, []
    for condition, stcs in enumerate(zip(*(s.stcs for s in subjects), strict=True)):
        axes = list(map(TimeAxis.of, stcs))
        axis = None if fit.has_timeless_map else common_axis(axes)
        total, count = np.zeros((template.n_rows, axis.n_times if axis else 1)), 0
        for output, given, model in zip(
            subjects, data.subjects, data.group.subjects, strict=True
        ):
            if not given.trials[condition] or is_in_other_units(given.unit_factor):
                continue
            if output.on_template is None:
                is_dense = not is_sparse(output.n_active, model.sources)
                values = output.stcs[condition].data
                values = values if data.is_power else magnitudes_of(values)
                moved = model.sources.morph_matrix(template, is_dense) @ values
            elif fit.has_timeless_map:
                moved = output.on_template.toarray()
            else:
                moved = given.split(output.on_template.toarray())[condition]
            total += (
                moved if axis else np.sqrt(np.mean(moved**2, axis=1, keepdims=True))
            )
            count += 1
        maps.append(
            make_stc(total / (count or 1), template, axis or whole_window(axes))
        )
    return maps


def list_versions() -> dict[str, str]:
    """Name the software that a solve runs on."""
    packages = {
        "MNE-Python": "mne",
        "NumPy": "numpy",
        "SciPy": "scipy",
        "Numba": "numba",
    }
    versions = {
        title: import_module(name).__version__ for title, name in packages.items()
    }
    return {
        "mne-group-inverse": __version__,
        **versions,
        "Python": platform.python_version(),
    }
