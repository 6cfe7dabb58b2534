"""Checking all subjects, also against each other, and choosing what to correct."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import mne
import numpy as np

from ..._backends._interface import Backend
from ..._backends._job import map_in_batches
from ..._findings import NO_ACTION, Finding
from ..._methods.base.method import Method
from ..._operator.group import Group, find_swap
from ..._operator.sensors import identify
from ..._operator.subject import SubjectModel
from ..._solvers.noise import count_strong
from ..._solvers.peers import NO_PEERS, Peers
from ..read.data import GroupData, Levels, SubjectData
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


@dataclass
class Checked:
    """What the checks found in the subjects at hand."""

    given: GroupData
    corrected: GroupData
    findings: list[Finding]  # with the actions that lead from one to the other


def check_data(data: GroupData, backend: Backend, peers: Peers = NO_PEERS) -> Checked:
    """Check each subject, and then compare its size with the others'."""
    jobs = zip(data.group.subjects, data.subjects, strict=True)
    check = partial(check_subject, data.group)
    mended, arrays, findings = zip(*map_in_batches(backend, check, jobs), strict=True)
    group = replace(data.group, subjects=list(mended))
    misfits = map_in_batches(backend, measure_misfit, zip(mended, arrays, strict=True))
    for own, found in zip(
        findings, find_unexplainable(list(misfits), data.is_power, peers), strict=True
    ):
        own += found
    corrected, of_group = check_outside(
        GroupData(group, list(arrays), data.has_baseline), peers
    )
    models, subjects = corrected.group.subjects, corrected.subjects
    currents = [
        np.sqrt(np.mean((model.whitener @ np.hstack(subject.arrays)) ** 2, 1).sum())
        / model.sensitivity
        for model, subject in zip(models, subjects, strict=True)
    ]
    factors = _find_unit_factors(peers.gather(currents))[peers.locate(len(currents))]
    levels, scaled = _measure_levels(data, models, subjects, peers), []
    for subject, found, factor, own in zip(
        subjects, findings, factors, levels, strict=True
    ):
        scaled.append(replace(subject, unit_factor=factor, levels=own))
        if factor != 1:
            found.append(_describe_size(factor))
    # Findings are gathered from all peers, and only one may tell of the group.
    found = data.group.assign(findings) + (of_group if peers.index == 0 else [])
    return Checked(data, replace(corrected, subjects=scaled), found)


def correct_data(
    checked: Checked, method: Method, is_wanted: bool
) -> tuple[GroupData, list[Finding]]:
    """Choose the data that a method gets, and give the findings the true actions."""
    given, corrected = checked.given, checked.corrected
    if is_wanted and not method.uses_given_noise:
        return corrected, checked.findings
    # MNE's methods keep the covariance as it is, so that clean data give MNE's results.
    findings, models, subjects = [], [], []
    for finding in checked.findings:
        is_done = finding.kind == "empty_condition"
        is_done |= is_wanted and finding.kind not in _OF_THE_NOISE
        findings.append(finding if is_done else replace(finding, action=NO_ACTION))
    parts = (
        given.group.numbers,
        given.group.subjects,
        given.subjects,
        corrected.subjects,
    )
    for number, model, old, new in zip(*parts, strict=True):
        own = replace(new, nave=old.nave, noise_scale=1.0)
        subjects.append(own if is_wanted else replace(old, levels=new.levels))
        dropped = [
            f for f in findings if f.subject == number and f.action == "left out"
        ]
        is_dropped = np.isin(model.ch_names, [*chain(*(f.channels for f in dropped))])
        patterns = np.eye(len(is_dropped))[:, is_dropped]
        if is_wanted and new.outside is not None:
            patterns = np.hstack([patterns, new.outside])
        if patterns.size:
            model = given.group.rewhiten(model.without(patterns), None)
        models.append(model)
    group = replace(given.group, subjects=models)
    return replace(given, group=group, subjects=subjects), findings


def refuse_unexplainable(group: Group, findings: list[Finding]) -> None:
    """Stop before the solve, if no brain could give some subjects' data."""
    if found := [one for one in findings if one.kind == "unexplainable_data"]:
        who = group.label_all([one.subject or 0 for one in found])
        raise ValueError(f"{who}: {found[0].message}")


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


def _measure_levels(
    given: GroupData,
    models: Sequence[SubjectModel],
    subjects: Sequence[SubjectData],
    peers: Peers,
) -> list[list[Levels]]:
    """Describe each condition of corrected data, for the statistics.

    If all counts are lost, the trials are relative to those of the typical subject.
    """
    if given.is_power:
        return [list(map(Levels, data.nave)) for data in subjects]
    factors = np.ones(len(models))
    if peers.gather([set(subject.nave) == {1} for subject in given.subjects]).all():
        factors = np.array([model.sensitivity for model in models]) ** 2
        factors /= np.median(
            peers.gather(factors * [np.mean(s.nave) for s in subjects])
        )
    levels = []
    for model, data, factor in zip(models, subjects, factors.tolist(), strict=True):
        white = data.whiten(model.whitener[: count_strong(model.axis_powers)])
        is_silent = not any(own.any() for own in white)
        levels.append(
            [
                Levels(factor * nave * bool(own.any() or is_silent), np.mean(own**2, 0))
                for nave, own in zip(data.nave, white, strict=True)
            ]
        )
    return levels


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
