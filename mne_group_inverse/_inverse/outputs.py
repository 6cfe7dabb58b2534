"""Turning a method's arrays into MNE's objects, one subject at a time."""

from collections import defaultdict
from typing import Any

import mne
import numpy as np

from .._methods import Fit, Problem, SubjectFit, Window
from .._methods.gaussian import estimate_free_energy
from .._operator.group_inverse import name_subject
from .._operator.lead_field import LeadField
from .._operator.sensors import channel_indices
from .._operator.subject import SubjectModel
from .estimates import Stc, TimeAxis, make_stc, split_conditions, whole_window
from .group_map import GroupMap
from .nesting import Nested
from .result import GroupInverseResult


class Outputs:
    """A result under construction."""

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        nested: Nested,
        pick_ori: str | None,
        wants_residuals: bool,
    ) -> None:
        self.problem, self.fit, self.nested = problem, fit, nested
        self.pick_ori, self.wants_residuals = pick_ori, wants_residuals
        self.lists: dict[str, list[Any]] = defaultdict(list)
        self.empty: list[int] = []
        self.group_map = None
        if problem.is_detailed and problem.inv._has_template:
            self.group_map = GroupMap(nested, problem.inv, fit.has_timeless_map)

    def add(self, index: int, own: SubjectFit) -> None:
        """Convert the next subject's estimate."""
        problem, lists, conditions = self.problem, self.lists, self.nested.items[index]
        model, recording = problem.inv._models[index], problem.recordings[index]
        lead, axes = model.lead_field, [TimeAxis.of_evoked(e) for e in conditions]
        values = own.currents if own.statistics is None else own.statistics
        if not all(np.isfinite(x).all() for x in (values, *(own.covariance or ()))):
            subject = name_subject(index, lead.subject)
            raise FloatingPointError(f"{subject}: the estimate is not finite.")
        if not values.any():
            self.empty.append(index)

        def to_stcs(joined: np.ndarray) -> list[Stc]:
            pairs = zip(split_conditions(joined, conditions), axes, strict=True)
            return [_make_stc(lead, own.sources, *pair) for pair in pairs]

        normals = lead.normals[own.sources, :, None]
        lists["stcs"].append(to_stcs(_orient(values, normals, self.pick_ori)))
        left = recording.data - model.predict(own.sources, own.currents)
        lists["explained"].append(
            _explained(model, recording.data, left, recording.nave)
        )
        if self.wants_residuals:
            lists["residuals"].append(_make_residuals(model, left, conditions))
        if own.label_time_courses is not None:
            lists["courses"].append(
                split_conditions(own.label_time_courses, conditions)
            )
        if own.covariance is not None:
            variances = _orient_variances(own.covariance.terms, normals, self.pick_ori)
            variances = np.tensordot(variances, own.covariance.weights, 1)
            lists["stds"].append(to_stcs(np.sqrt(np.maximum(variances, 0))))
            if self.fit.free_energy is None:
                power = np.zeros(len(lead.rows))
                power[own.sources] = (values**2).sum(axis=(1, 2))
                lists["energies"].append(
                    estimate_free_energy(
                        model.gain,
                        model.depth_weights,
                        power,
                        problem.whitened[index],
                        recording.n_independent,
                    )
                )
        if own.probability is not None:
            column = own.probability[:, None]
            lists["chances"].append(
                _make_stc(lead, own.sources, column, whole_window(axes))
            )
        if self.group_map is not None:
            self.group_map.add(index, own, values)

    def to_result(self, method: str, windows: list[Window]) -> GroupInverseResult:
        """Finish, once every subject is in."""
        fit, lists = self.fit, self.lists

        def nest(name: str) -> Any:
            return self.nested.restore(lists[name]) if lists[name] else None

        return GroupInverseResult(
            method=method,
            stcs=nest("stcs"),
            group_stc=self.group_map and self.group_map.to_stcs(),
            residuals=nest("residuals"),
            explained_variance=np.array(lists["explained"]),
            noise_scale=fit.noise_scale,
            params=fit.params,
            converged=bool(fit.convergence.converged),
            gap=fit.convergence.gap,
            n_iter=fit.convergence.n_iter,
            label_time_courses=nest("courses"),
            tuning_curve=fit.tuning_curve,
            posterior_std=nest("stds"),
            free_energy=sum(lists["energies"])
            if lists["energies"]
            else fit.free_energy,
            probability=lists["chances"] or None,
            diagnostics=fit.diagnostics,
            windows=windows,
        )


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
    lead: LeadField, sources: np.ndarray, values: np.ndarray, axis: TimeAxis
) -> Stc:
    full = np.zeros((sum(map(len, lead.vertices)), *values.shape[1:]))
    full[lead.rows[sources]] = values
    return make_stc(full, lead, axis)


def _explained(
    model: SubjectModel, data: np.ndarray, residual: np.ndarray, nave: np.ndarray
) -> float:
    total, left = (((model.whitener @ x) ** 2 * nave).sum() for x in (data, residual))
    return float(1 - left / total) if total else 0.0


def _make_residuals(
    model: SubjectModel, residual: np.ndarray, conditions: list[mne.Evoked]
) -> list[mne.Evoked]:
    names, evokeds = model.sensors.ch_names, []
    parts = split_conditions(model.sensors.projector @ residual, conditions)
    for own, evoked in zip(parts, conditions, strict=True):
        used = [name for name in evoked.ch_names if name in names]
        evoked = evoked.copy().pick(used, verbose=False)
        evoked.apply_proj(verbose=False)  # only to mark the projectors as applied
        evoked.data = own[channel_indices(names, evoked.ch_names)]
        evokeds.append(evoked)
    return evokeds
