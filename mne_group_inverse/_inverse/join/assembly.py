"""Collecting the subjects' outputs into a result."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._findings import Finding
from ..._methods.base.fit import Fit
from ..._operator.group import Group
from ..._operator.template import Template
from ..check.disagreement import Disagreement, find_outliers
from ..convert.estimates import (
    Stc,
    TimeAxis,
    axes_of,
    common_axis,
    make_stc,
    whole_window,
)
from ..convert.outputs import SubjectOutput
from ..read.data import GroupData, Levels
from ..read.nesting import Nested
from ..request import Request
from .origin import Provenance, list_versions, make_origins
from .result import GroupInverseResult


def join_outputs(
    outputs: Iterable[SubjectOutput | Fit],
    nested: Nested,
    data: GroupData,
    request: Request,
    findings: list[Finding],
) -> GroupInverseResult:
    """Make the result from the subjects, in any order, and the group's ``Fit``."""
    group, subjects, group_map = data.group, [], None
    for item in outputs:
        if isinstance(item, Fit):
            fit = item
            continue
        if item.on_template is not None:  # too large to keep for all subjects
            if group_map is None:
                axes = [axes_of(s)[: nested.n_conditions] for s in data.subjects]
                group_map = GroupMap(axes, group.template, item.has_timeless_map)
            group_map.add(item.number, item.on_template, item.levels)
            item.on_template = None
        subjects.append(item)
    subjects.sort(key=lambda subject: subject.number)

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
    findings = group.findings + findings + _judge_fit(fit, subjects, request, group)
    head = group.template.head if group.has_template else None
    return GroupInverseResult(
        method=request.method.name,
        stcs=nest(each("stcs")),
        group_stc=group_map and nested.restore_group(group_map.to_stcs()),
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
        _findings=list(dict.fromkeys(findings)),
        _titles=group.distinct_titles,
        _origins=nest(
            make_origins(
                each("stcs"),
                request.traits,
                each("levels"),
                data.has_baseline,
                fit.has_widespread,
            )
        ),
        _data=data.subjects,
        _has_baseline=data.has_baseline,
        _sensitivities=[model.sensitivity for model in group.subjects],
        _provenance=Provenance(list_versions(), fit.remarks),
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
    convergence = fit.convergence
    findings = list(convergence.findings)
    if not convergence.converged:
        message = f"The {request.method.name} solver did not converge"
        if convergence.gap is not None:
            message += f" (the last duality gap is {convergence.gap:.1e})"
        message += f", so the estimate may be wrong. {convergence.advice}"
        findings.append(Finding("not_converged", message))
    if empty := [subject.number for subject in subjects if subject.is_empty]:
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


class GroupMap:
    """The mean of the subjects' maps on the template, taken as they arrive.

    ``axes`` has the samples of each subject's conditions.
    """

    def __init__(
        self, axes: list[list[TimeAxis]], template: Template, timeless: bool
    ) -> None:
        self.axes, self.template, self.counts = axes, template, np.zeros(len(axes[0]))
        self.common = [
            None if timeless else common_axis(of_condition)
            for of_condition in zip(*axes, strict=True)
        ]
        self.sums = [
            np.zeros((template.n_rows, 1 if axis is None else axis.n_times))
            for axis in self.common
        ]

    def add(self, index: int, moved: np.ndarray, levels: list[Levels]) -> None:
        """Add a subject's (row, time), with its conditions joined."""
        self.counts += [level.nave > 0 for level in levels[: len(self.counts)]]
        ends = np.cumsum([axis.n_times for axis in self.axes[index]])
        parts = np.split(moved, ends[:-1], axis=1)
        for total, part, axis in zip(self.sums, parts, self.common, strict=True):
            total += part if axis else np.sqrt(np.mean(part**2, axis=1, keepdims=True))

    def to_stcs(self) -> list[Stc]:
        """Get the mean of each condition."""
        parts = self.sums, self.counts, self.common, zip(*self.axes, strict=True)
        return [
            make_stc(total / (count or 1), self.template, axis or whole_window(axes))
            for total, count, axis, axes in zip(*parts, strict=True)
        ]
