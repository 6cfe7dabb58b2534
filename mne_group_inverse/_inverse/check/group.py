"""Checking all subjects, also against each other, and choosing what to correct."""

from dataclasses import replace
from functools import partial
from itertools import chain

import mne
import numpy as np

from ..._backends._interface import Backend
from ..._findings import NO_ACTION, Finding
from ..._operator.group import Group, find_swap
from ..._operator.group_inverse import GroupInverse
from ..._operator.sensors import identify
from ..._operator.subject import SubjectModel
from ..._solvers.noise import count_strong
from ..read.data import GroupData, SubjectData, map_subjects
from . import limits
from .explainable import find_unexplainable, measure_misfit
from .outside import check_outside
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
    parts = map_subjects(_check_subjects, data, inv, n_jobs)
    subjects = [subject for corrected, _ in parts for subject in corrected]
    findings = list(dict.fromkeys(chain(*(found for _, found in parts))))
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
    """Check each subject at hand, and then compare it with the whole group."""
    group, peers = given.group, backend.peers
    checked = backend.map(partial(check_subject, group), group.subjects, given.subjects)
    models, subjects, findings = map(list, zip(*checked, strict=True))
    misfits = list(backend.map(measure_misfit, models, subjects))
    unexplainable = find_unexplainable(misfits, given.is_power, backend)
    data = replace(given, group=replace(group, subjects=models), subjects=subjects)
    data, of_group = check_outside(data, backend)
    currents = list(map(_measure_current, data.group.subjects, data.subjects))
    factors = _find_unit_factors(peers.gather(currents))[peers.locate(len(currents))]
    trial_factors, corrected = _scale_lost_trials(given, data, backend), []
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
    return corrected, group.assign(findings) + of_group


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
        with group.blame(index):
            findings.append([found for one in conditions for found in check(one.info)])
    return group.assign(findings)


def is_in_other_units(factor: float) -> bool:
    """Tell whether data that are so many times too large are no brain's."""
    return not 1 / limits.OTHER_UNITS <= factor <= limits.OTHER_UNITS


def _scale_lost_trials(
    given: GroupData, data: GroupData, backend: Backend
) -> np.ndarray:
    """If all counts are lost, make the trials relative to the typical subject's."""
    are_lost = [set(subject.nave) == {1} for subject in given.subjects]
    if given.is_power or not backend.peers.gather(are_lost).all():
        return np.ones(len(are_lost))
    factors = np.array([model.sensitivity for model in data.group.subjects]) ** 2
    trials = factors * [np.mean(subject.nave) for subject in data.subjects]
    return factors / np.median(backend.peers.gather(trials))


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
