"""Collecting the subjects' outputs into a result, and judging it."""

from __future__ import annotations

import platform
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from .._checks.group import Disagreement, find_outliers, with_given_noise
from .._data.estimates import is_sparse, magnitudes_of
from .._data.subjects import GroupData, Nested
from .._methods.fit import Fit
from .._methods.method import Request
from .._operator.models import Group, SubjectModel
from .._utils.findings import Finding
from .._version import __version__
from .codec import Posteriors, TemplateRows
from .convert import SubjectOutput, map_group
from .result import GroupInverseResult, make_origins


def make_result(
    fit: Fit,
    subjects: list[SubjectOutput],
    nested: Nested,
    data: GroupData,
    checked: list[Finding],
    request: Request,
) -> GroupInverseResult:
    """Join the subjects' outputs. What is amiss is added to the fit's findings."""
    group, group_map, posteriors = data.group, None, None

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
    facts = request.traits, data.has_baseline, fit.has_widespread
    origins = make_origins(each("checksums"), data.subjects, *facts)
    for output, marks in zip(subjects, origins, strict=True):
        for stc, origin in zip(output.stcs, marks, strict=False):
            origin.mark(stc)
    if kept := each("posterior"):
        rows = TemplateRows.of(group.template)
        posteriors = Posteriors(kept, request.pick_ori, origins, rows)
        posteriors.estimates = each("stcs")
    elif request.is_detailed and group.has_template:
        moved = map(partial(_move_to_template, group), subjects, group.subjects)
        maps = map_group(moved, data.subjects, group.template, fit.has_timeless_map)
        group_map = nested.restore_group(maps)
    head = group.template.head if group.has_template else None
    return GroupInverseResult(
        method=request.method.name,
        stcs=None if posteriors else nest(each("stcs")),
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
        _posteriors=posteriors,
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
        have_forwards = len({model.sources for model in group.subjects}) > 1
        findings += find_outliers(
            scores, explained, powers, len(fit.windows), have_forwards
        )
    return findings


def _move_to_template(
    group: Group, output: SubjectOutput, model: SubjectModel
) -> list[np.ndarray]:
    """Give a subject's part of each condition's map, as (row, time)."""
    if output.on_template is not None:
        return [moved.toarray() for moved in output.on_template]
    is_dense = not is_sparse(output.n_active, model.sources)
    matrix = model.sources.morph_matrix(group.template, is_dense)
    return [matrix @ magnitudes_of(stc.data) for stc in output.stcs]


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
