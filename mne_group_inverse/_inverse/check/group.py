"""Checking all subjects, also against each other, and choosing what to correct."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import mne
import numpy as np

from ..._backends import Backend, map_in_batches
from ..._findings import NO_ACTION, Finding
from ..._methods import Method
from ..._operator import Group, SubjectModel, find_swap, identify
from ..._solvers.noise import count_strong
from ..._solvers.peers import NO_PEERS, Peers
from ..read.data import GroupData, Levels, SubjectData
from . import limits
from .outside import check_outside
from .subject import check_subject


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
    if is_wanted and not method.uses_given_noise:
        return checked.corrected, checked.findings
    # These methods must equal MNE's, but the group's map is this package's.
    subjects = [
        replace(old, levels=new.levels, unit_factor=new.unit_factor if is_wanted else 1)
        for old, new in zip(
            checked.given.subjects, checked.corrected.subjects, strict=True
        )
    ]
    findings = []
    for finding in checked.findings:
        action = finding.action if finding.kind == "empty_condition" else NO_ACTION
        if finding.kind == "subject_units" and is_wanted:
            action = "left out of group_stc"
        findings.append(replace(finding, action=action))
    return replace(checked.given, subjects=subjects), findings


def check_order(group: Group, evokeds: list[list[mne.Evoked]]) -> list[Finding]:
    """Find subjects or conditions that are out of order, and heads that have moved."""
    findings = group.assign(_check_conditions(evokeds))
    for condition in zip(*evokeds, strict=True):
        identities = [identify(evoked.info) for evoked in condition]
        if swap := find_swap(identities, group.identities):
            message = (
                f"the Evoked has the {swap[2]} of subject {swap[1]}. Pass the subjects "
                "in the same order as to make_group_inverse."
            )
            return [*findings, Finding("subject_order", message, subject=swap[0])]
    return findings + group.assign(
        chain(*(model.check_head(evoked.info) for evoked in conditions))
        for model, conditions in zip(group.subjects, evokeds, strict=True)
    )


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
    message += "Check that the units are V, T and T/m, or leave it out of averages."
    return Finding("subject_units", message, f"{action}, and left out of group_stc")


def _check_conditions(evokeds: list[list[mne.Evoked]]) -> list[list[Finding]]:
    """Find subjects that have one of the usual conditions in another place."""
    names = [
        tuple((evoked.comment or "").strip().lower() for evoked in conditions)
        for conditions in evokeds
    ]
    usual, findings = Counter(names).most_common(1)[0][0], []
    for given in names:
        message = (
            f"its conditions are {list(given)}, and most subjects' are {list(usual)}. "
            "Put them in one order, or pass each subject's conditions as a dict."
        )
        pairs = zip(given, usual, strict=True)
        is_moved = any(name != other and name in usual for name, other in pairs if name)
        findings.append([Finding("condition_order", message)] if is_moved else [])
    return findings
