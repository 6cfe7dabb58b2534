"""Checking all subjects, also against each other, and choosing what to correct."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import mne
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from .._backends.interface import Backend
from .._data.subjects import GroupData, SubjectData, run_with_gains
from .._methods.fit import SubjectFit
from .._methods.gaussian import count_strong
from .._operator.group_inverse import GroupInverse
from .._operator.models import Group, Sources, SubjectModel, find_swap
from .._operator.sensors import identify
from .._operator.template import PEAK_SMOOTHING, Template
from .._utils.findings import NO_ACTION, Finding
from . import limits
from .fields import check_outside, find_unexplainable, measure_misfit
from .subject import check_subject

_OF_THE_NOISE = (
    "missing_dimensions",
    "noise_balance",
    "noise_shape",
    "noise_level",
    "trial_balance",
)


def check_data(
    data: GroupData, inv: GroupInverse, correct: bool, n_jobs: int | None
) -> tuple[GroupData, list[Finding]]:
    """Find the faults, and correct them if that is wanted."""
    subjects, findings = run_with_gains(_check_subjects, data, inv, n_jobs)
    if not correct:
        subjects = [
            replace(given, trials=checked.trials, snr=checked.snr)
            for given, checked in zip(data.subjects, subjects, strict=True)
        ]
        findings = [
            found
            if found.kind == "empty_condition"
            else replace(found, action=NO_ACTION)
            for found in findings
        ]
    elif refused := [found for found in findings if found.kind == "unexplainable_data"]:
        who = data.group.label_all([found.subject or 0 for found in refused])
        raise ValueError(f"{who}: {refused[0].message}")
    return replace(data, subjects=subjects), findings


def with_given_noise(findings: list[Finding]) -> list[Finding]:
    """Take back the actions that a method does without, if it keeps the given noise."""
    return [
        replace(found, action=NO_ACTION) if found.kind in _OF_THE_NOISE else found
        for found in findings
    ]


def _check_subjects(
    given: GroupData, backend: Backend
) -> tuple[list[SubjectData], list[Finding]]:
    """Check each subject, and then compare it with the whole group."""
    group, check = given.group, partial(check_subject, given.group.weighting)
    checked = backend.map(check, group.subjects, given.subjects)
    models, subjects, findings = map(list, zip(*checked, strict=True))
    misfits = list(backend.map(measure_misfit, models, subjects))
    unexplainable = find_unexplainable(misfits, given.is_power)
    data = replace(given, group=replace(group, subjects=models), subjects=subjects)
    data, of_group = check_outside(data, backend)
    currents = list(map(_measure_current, data.group.subjects, data.subjects))
    factors = _find_unit_factors(np.array(currents))
    trial_factors, corrected = _scale_lost_trials(given, data), []
    for s, model in enumerate(data.group.subjects):
        left_out = (found for found in findings[s] if found.action == "left out")
        subject = replace(
            data.subjects[s],
            whitener=None if model is group.subjects[s] else model.whitener,
            bads=tuple(name for found in left_out for name in found.channels),
            given_nave=given.subjects[s].nave,
            unit_factor=factors[s],
        )
        corrected.append(_measure_noise(model, subject, trial_factors[s]))
        findings[s] += unexplainable[s]
        if factors[s] != 1:
            findings[s].append(_describe_size(factors[s]))
    return corrected, list(dict.fromkeys(group.assign(findings) + of_group))


def check_order(group: Group, evokeds: list[list[mne.Evoked]]) -> list[Finding]:
    """Refuse subjects that are out of order, and find heads that have moved."""
    for condition in zip(*evokeds, strict=True):
        identities = [identify(evoked.info) for evoked in condition]
        if swap := find_swap(identities, group.identities):
            raise ValueError(
                f"{group.label(swap[0])}: the Evoked has the {swap[2]} of subject "
                f"{swap[1]}. Pass the subjects in the same order as to "
                "make_group_inverse."
            )
    findings = []
    for index, conditions in enumerate(evokeds):
        check = group.subjects[index].check_head
        with group.prefix_errors(index):
            findings.append([found for one in conditions for found in check(one.info)])
    return group.assign(findings)


def is_in_other_units(factor: float) -> bool:
    """Tell whether data that are so many times too large are no brain's."""
    return not 1 / limits.OTHER_UNITS <= factor <= limits.OTHER_UNITS


def _scale_lost_trials(given: GroupData, data: GroupData) -> np.ndarray:
    """If all counts are lost, make the trials relative to the typical subject's."""
    are_lost = [set(subject.nave) == {1} for subject in given.subjects]
    if given.is_power or not all(are_lost):
        return np.ones(len(are_lost))
    factors = np.array([model.sensitivity for model in data.group.subjects]) ** 2
    trials = factors * [np.mean(subject.nave) for subject in data.subjects]
    return factors / np.median(trials)


def _measure_noise(
    model: SubjectModel, data: SubjectData, factor: float
) -> SubjectData:
    """Note each condition's trials and signal-to-noise ratio, for the statistics."""
    white = data.whiten(model.whitener[: count_strong(model.axis_powers)])
    has_data = np.array([values.any() for values in white])
    trials = np.where(has_data | ~has_data.any(), np.multiply(factor, data.nave), 0.0)
    snr = [np.mean(values**2, axis=0) for values in white]
    return replace(data, trials=trials.tolist(), snr=snr)


def _measure_current(model: SubjectModel, data: SubjectData) -> float:
    """Find the current, in A m, that would give data of this size."""
    powers = np.mean((model.whitener @ np.hstack(data.arrays)) ** 2, axis=1)
    return np.sqrt(powers.sum()) / model.sensitivity


def _find_unit_factors(currents: np.ndarray) -> np.ndarray:
    """Tell how many times too large each subject's data are: 1, unless it is clear.

    ``currents`` are those that would give the data's size, in A m. If the subjects fall
    into camps, the one that is nearest to a brain's size is right.
    """
    if not (known := currents[currents > 0]).size:
        return np.ones(len(currents))
    nearest = known[np.abs(np.log(known / limits.TYPICAL_CURRENT)).argmin()]
    is_alike = np.abs(np.log(known / nearest)) < np.log(limits.OTHER_UNITS)
    factors = np.where(currents > 0, currents / np.median(known[is_alike]), 1)
    is_clear = (factors > limits.DOMINANT) | (factors < 1 / limits.OTHER_UNITS)
    return np.where(is_clear, factors, 1)


def _describe_size(factor: float) -> Finding:
    message = (
        f"beside its forward, the data are about {float(f'{factor:.0e}'):g} times "
        "those of the others, and so will its estimate be. "
    )
    action = "scaled to the others for the solve"
    if not is_in_other_units(factor):
        message += "Look for an artefact, or a wrong calibration."
        return Finding("large_subject", message, action)
    message += "Check that the units are V, T and T/m. Means and tests refuse it."
    return Finding("subject_units", message, f"{action}, and left out of group_stc")


# How far each subject's estimate is from the others', after a solve.

_CELL = 0.005  # of the grid that maps are smoothed on, in metres


def amplitude_map(where: Sources, template: Template, fit: SubjectFit) -> np.ndarray:
    """Put the norms of a subject's sources on the template, with unit sum."""
    amplitudes = np.sqrt(np.einsum("sot,sot->s", fit.values, fit.values))
    if 2 * np.count_nonzero(amplitudes) > len(where):  # keep a smooth map's peaks
        amplitudes = np.maximum(amplitudes - np.quantile(amplitudes, 0.9), 0)
    summed = np.bincount(
        where.template_indices[fit.sources], amplitudes, template.n_vertices
    )
    return summed / (summed.sum() or 1)


class Disagreement:
    """The share of a subject's amplitude that lies far from the others' sources.

    Lacking one of the group's sources is no disagreement.
    """

    def __init__(self, template: Template) -> None:
        self.points = np.vstack([space.positions for space in template.spaces])
        cells = ((self.points - self.points.min(axis=0)) / _CELL).round().astype(int)
        self.shape = tuple(cells.max(axis=0) + 1)
        self.cells = np.ravel_multi_index(tuple(cells.T), self.shape)

    def score(self, maps: list[np.ndarray]) -> np.ndarray:
        """Score each ``amplitude_map`` from 0 to 1; 0 if it, or the rest, are empty."""
        total = np.sum(maps, axis=0)
        return np.array([self._score(one, total - one) for one in maps])

    def _score(self, amplitudes: np.ndarray, others: np.ndarray) -> float:
        if not amplitudes.any() or others.max() < 1e-9:
            return 0.0
        grid = np.bincount(self.cells, others, np.prod(self.shape)).reshape(self.shape)
        smooth = gaussian_filter(grid, PEAK_SMOOTHING / _CELL, mode="constant")
        density = smooth.ravel()[self.cells]
        dense, occupied = limits.OTHERS_SOURCES
        theirs = density > dense * density.max()
        theirs &= others >= occupied * others[theirs].max()
        gaps = KDTree(self.points[theirs]).query(self.points[amplitudes > 0])[0]
        return amplitudes[amplitudes > 0] @ np.interp(gaps, limits.NEAR_AND_FAR, (0, 1))


def find_outliers(
    scores: np.ndarray,
    explained: np.ndarray,
    powers: np.ndarray,
    n_windows: int,
    is_warning: bool,
) -> list[Finding]:
    """Find who disagrees, given the data's power and the fraction that is fitted.

    The estimate of a subject that hardly responds is mostly noise, and lies anywhere.
    One window may hold one response. Noise alone can then misplace half of a subject's
    estimate, and all of it if the subject hardly has that response.
    """
    if len(scores) < limits.MIN_SUBJECTS:
        return []
    usual, findings = np.median(scores), []
    weights = np.minimum(_relative(explained * powers) / limits.FAINT, 1)
    is_odd = scores * weights > max(limits.FAR_SHARE, limits.UNUSUAL * usual)
    if n_windows == 1:
        weights = np.minimum(_relative(explained), 1)
        is_odd &= scores * weights > limits.FAR_SHARE_IN_ONE_WINDOW
    for index in np.flatnonzero(is_odd).tolist():
        message = (
            f"its estimate disagrees with the group's: {scores[index]:.0%} of it lies "
            f"far from the others' sources, and {usual:.0%} is usual. Check its "
            "coregistration, head position and channel order, unless it may truly "
            "differ."
        )
        findings.append(
            Finding("disagreement", message, is_warning=is_warning, subject=index)
        )
    return findings


def _relative(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0) / max(np.median(values), 1e-9)
