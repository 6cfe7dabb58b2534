"""Turning a method's arrays into MNE's objects, one subject at a time."""

from collections import defaultdict
from typing import Any

import numpy as np

from .._methods import (
    Convergence,
    Fit,
    Problem,
    Recording,
    SubjectFit,
    estimate_free_energy,
    join_subjects,
)
from .._operator import Sources, SubjectModel
from .audit import is_in_other_units
from .disagreement import Disagreement
from .estimates import Stc, TimeAxis, make_stc, split_conditions, whole_window
from .evokeds import Inputs
from .filters import SubjectPriors
from .group_map import GroupMap
from .nesting import Nested
from .origin import mark_origin
from .request import Request
from .result import GroupInverseResult


class Outputs:
    """A result under construction."""

    def __init__(
        self, nested: Nested, inputs: Inputs, problem: Problem, request: Request
    ) -> None:
        self.nested, self.inputs = nested, inputs
        self.problem, self.request, group = problem, request, inputs.group
        is_related = group.has_template and len(group) > 1
        self.disagreement = Disagreement(group) if is_related else None
        self.fits: list[Fit] = []
        self.lists: dict[str, list[Any]] = defaultdict(list)
        self.empty: list[int] = []
        self.group_map: GroupMap | None = None

    def add(self, fit: Fit) -> None:
        """Convert the estimates of the next subjects, and let go of their arrays."""
        group = self.inputs.group
        if not self.fits and self.request.is_detailed and group.has_template:
            self.group_map = GroupMap(self.nested, group, fit.has_timeless_map)
        for estimate in fit.subjects:
            self._add_subject(estimate, has_free_energy=fit.free_energy is not None)
        fit.subjects = []
        self.fits.append(fit)

    def _add_subject(self, fit: SubjectFit, has_free_energy: bool) -> None:
        lists, group, pick_ori = self.lists, self.inputs.group, self.request.pick_ori
        index = len(lists["stcs"])
        model, recording = group.subjects[index], self.inputs.recordings[index]
        conditions = self.nested.items[index]
        axes = [TimeAxis.of_evoked(evoked) for evoked in conditions]
        values = fit.currents if fit.statistics is None else fit.statistics
        if not all(np.isfinite(x).all() for x in (values, *(fit.covariance or ()))):
            raise FloatingPointError(
                f"{group.label(index)}: the estimate is not finite."
            )
        if not values.any():
            self.empty.append(index)

        def to_stcs(joined: np.ndarray) -> list[Stc]:
            pairs = zip(split_conditions(joined, conditions), axes, strict=True)
            return [_make_stc(model.sources, fit.sources, *pair) for pair in pairs]

        normals = model.sources.normals[fit.sources, :, None]
        lists["stcs"].append(to_stcs(_orient(values, normals, pick_ori)))
        residual = recording.data - model.predict(fit.sources, fit.currents)
        lists["explained"].append(_explained(model, recording, residual))
        if self.request.wants_residuals:
            parts = split_conditions(residual, conditions)
            lists["residuals"].append(list(map(model.to_evoked, parts, conditions)))
        if (courses := fit.label_time_courses) is not None:
            lists["courses"].append(split_conditions(courses, conditions))
        if fit.covariance is not None:
            variances = _orient_variances(fit.covariance.terms, normals, pick_ori)
            variances = np.tensordot(variances, fit.covariance.weights, 1)
            lists["stds"].append(to_stcs(np.sqrt(np.maximum(variances, 0))))
            if not has_free_energy:
                power = np.zeros(len(model.sources))
                power[fit.sources] = (values**2).sum(axis=(1, 2))
                subject = self.problem.subjects[index]
                lists["energies"].append(estimate_free_energy(subject, power))
        if fit.probability is not None:
            column, axis = fit.probability[:, None], whole_window(axes)
            lists["chances"].append(_make_stc(model.sources, fit.sources, column, axis))
        if fit.priors:
            stored = self.inputs.operator.subjects[index]
            whitener = None if model is stored else model.whitener
            lists["priors"].append(
                SubjectPriors(
                    fit.priors, recording.mean_nave, whitener, stored.sensitivity
                )
            )
        if self.disagreement is not None:
            self.disagreement.add(index, fit.sources, values)
        if self.group_map is not None and not is_in_other_units(recording.unit_factor):
            self.group_map.add(index, fit, values)

    def finish(self) -> tuple[GroupInverseResult, Convergence]:
        """Assemble the result, once every subject is in."""
        fit, lists = join_subjects(self.fits), self.lists

        def nest(name: str) -> Any:
            return self.nested.restore(lists[name]) if lists[name] else None

        energies, chances = lists["energies"], lists["chances"]
        if self.disagreement is not None:
            fit.diagnostics["subject_disagreement"] = self.disagreement.compute()
        naves = [[evoked.nave for evoked in own] for own in self.nested.items]
        traits = self.request.method.with_params(self.request.params)
        mark_origin(lists["stcs"], traits, naves)
        result = GroupInverseResult(
            method=self.request.method.name,
            stcs=nest("stcs"),
            group_stc=self.group_map and self.group_map.to_stcs(),
            residuals=nest("residuals"),
            explained_variance=np.array(lists["explained"]),
            noise_scale=fit.noise_scale * self.inputs.noise_scale,
            params=fit.params,
            converged=bool(fit.convergence.converged),
            gap=fit.convergence.gap,
            n_iter=fit.convergence.n_iter,
            label_time_courses=nest("courses"),
            tuning_curve=fit.tuning_curve,
            posterior_std=nest("stds"),
            free_energy=sum(energies) if energies else fit.free_energy,
            probability=self.nested.subjects.restore(chances) if chances else None,
            diagnostics=fit.diagnostics,
            windows=fit.windows,
            _priors=lists["priors"],
            _group_prior=fit.group_prior,
        )
        return result, fit.convergence


def _orient(
    values: np.ndarray, normals: np.ndarray, pick_ori: str | None
) -> np.ndarray:
    if values.shape[1] == 1:
        return values * normals if pick_ori == "vector" else values[:, 0]
    if pick_ori == "normal":
        return (values * normals).sum(axis=1)
    return values if pick_ori == "vector" else np.linalg.norm(values, axis=1)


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


def _explained(
    model: SubjectModel, recording: Recording, residual: np.ndarray
) -> float:
    total, left = (
        ((model.whitener @ data) ** 2 * recording.nave).sum()
        for data in (recording.data, residual)
    )
    return float(1 - left / total) if total else 0.0
