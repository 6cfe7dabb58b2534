"""Whether relabelling is a valid test of these estimates, or of these waveforms."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from .._utils import list_names, warn
from .._waveforms import Waveforms
from ._designs import Design
from ._maps import Maps

_UNEQUAL_TRIALS = 1.5  # beyond this ratio, the counts differ by design


def check_maps(maps: Maps, design: Design, can_mirror: bool) -> None:
    """Refuse a design that the solve, or taking magnitudes, makes invalid."""
    are_magnitudes = _are_magnitudes(maps, design)
    _check_trials(maps.nave, maps.subjects, design)
    if design.is_within:
        _check_flips(maps, design, are_magnitudes)
    _check_solves(maps, design)
    _check_subjects(maps.subjects, design)
    if are_magnitudes and not (can_mirror and design.compares_conditions):
        nave = maps.nave[:, design.conditions]
        _warn_of_trials(trials_ratio(nave, design), "group", "Magnitudes")
        if design.is_within:
            _warn_of_trials(_condition_ratio(nave), "condition", "Magnitudes")
    if not maps.is_verified[:, design.conditions].all():
        warn(
            "These estimates are not as a solve returned them, so their origin "
            "cannot be checked. The test is valid only if all subjects and conditions "
            "were solved in one call, not in separate ones. Pass that call's result, "
            "and choose with conditions, tmin and tmax."
        )


def check_waveforms(waves: Waveforms, design: Design) -> None:
    """Refuse a design that choosing the sources, or their signs, makes invalid."""
    if not np.isfinite(waves.data).all():
        raise ValueError("The waveforms must be finite.")
    if design.is_within and not design.compares_conditions:
        raise ValueError(
            "The subjects' signs were made to agree, so testing waveforms against zero "
            "is not valid. Compare conditions, with weights that sum to zero; or pass "
            "groups or a covariate."
        )
    if design.is_within and waves.favours_a_condition:
        raise ValueError(
            "These sources were searched for in one condition, which they therefore "
            "favour. To compare conditions, call find_peaks with condition=None."
        )
    _check_subjects(waves.subjects, design)
    _check_trials(waves.nave, waves.subjects, design)
    nave = waves.nave[:, design.conditions]
    if not design.compares_conditions:
        _warn_of_trials(trials_ratio(nave, design), "group", "Amplitudes")
    elif waves.is_power and (ratio := _condition_ratio(nave)) > _UNEQUAL_TRIALS:
        warn(
            f"One condition has {ratio:.1f} times the samples of another. The fewer "
            "they are, the lower a power's decibels are on average, which can pass for "
            "an effect of some tenths of a dB. Use equal trials and equal times."
        )


def trials_ratio(nave: np.ndarray, design: Design) -> float:
    """Compare the groups' (subject, condition) trials; 1 if chance explains it."""
    logs = np.log(nave).mean(axis=1)
    groups = [logs[design.labels == label] for label in np.unique(design.labels)]
    if not groups:
        return 1.0
    few, many = min(groups, key=np.mean), max(groups, key=np.mean)
    error = np.sqrt(sum(group.var(ddof=1) / len(group) for group in (few, many)))
    gap = many.mean() - few.mean()
    return float(np.exp(gap)) if gap > 2 * error else 1.0


def allow_for_noise(design: Design, nave: np.ndarray) -> Design:
    """Keep each subject's noise in its group, if their trials differ by design."""
    ratio = trials_ratio(nave[:, design.conditions], design)
    return replace(design, has_unequal_noise=ratio > _UNEQUAL_TRIALS)


def needs_mirror(maps: Maps, design: Design) -> bool:
    """Tell whether noise raises the magnitudes of some conditions more than others'."""
    nave = maps.nave[:, design.conditions]
    are_unequal = not np.allclose(nave, nave[:, :1], rtol=0.01, atol=0)
    return are_unequal and design.compares_conditions and _are_magnitudes(maps, design)


def needs_compact(maps: Maps, design: Design) -> bool:
    """Tell whether signs are to be flipped in estimates that depend on them."""
    is_against_zero = design.is_within and not design.compares_conditions
    origins = (origin for own in maps.origins for origin in own)
    return is_against_zero and any(o and o.has_widespread for o in origins)


def _condition_ratio(nave: np.ndarray) -> float:
    """Compare the most and the fewest trials of a typical subject's conditions."""
    typical = np.median(nave / nave[:, :1], axis=0)
    return float(typical.max() / typical.min())


def _are_magnitudes(maps: Maps, design: Design) -> bool:
    if all(origin and origin.is_change for own in maps.origins for origin in own):
        return False
    values = maps.data[:, design.conditions]
    return bool(values.min() >= 0 and values.any())


def _check_trials(nave: np.ndarray, names: list[str], design: Design) -> None:
    if who := np.array(names)[(nave[:, design.conditions] == 0).any(axis=1)].tolist():
        raise ValueError(
            f"One of these conditions has no trials in {list_names(who)}. Solve again "
            "without those subjects."
        )


def _warn_of_trials(ratio: float, kind: str, what: str) -> None:
    if ratio > _UNEQUAL_TRIALS:
        warn(
            f"One {kind} has {ratio:.1f} times the trials of another. {what} depend on "
            "the noise, so they can differ although the responses do not. Average "
            "equal numbers of trials; or compare conditions, and pass the result."
        )


def _check_flips(maps: Maps, design: Design, are_magnitudes: bool) -> None:
    """Check that negating a subject's estimate stands for negating its data."""
    origins = [of_subject[k] for of_subject in maps.origins for k in design.conditions]
    if polar := next((o for o in origins if o and o.uses_polarity), None):
        raise ValueError(
            f"These {polar.method!r} estimates ask the subjects to agree in polarity, "
            "so flipping one subject's sign, or its conditions, is not valid. Use "
            "another method, or signed=False."
        )
    if are_magnitudes and not design.compares_conditions:
        raise ValueError(
            "Magnitudes are positive under any hypothesis, so testing them against "
            "zero is not valid. Solve two conditions in one call; or pass groups or a "
            'covariate; or solve with pick_ori="normal", which keeps the sign.'
        )
    if needs_compact(maps, design):
        raise ValueError(
            "These estimates hold widespread sources, which were learned from the "
            "group's mean, so flipping one subject's sign is not valid. Pass the "
            "result of fit_group_inverse, or solve with widespread=False."
        )


def _check_subjects(names: list[str], design: Design) -> None:
    """Refuse sessions of one person, where BIDS names show them; warn of too few."""
    found = (re.match(r"(sub-[^_]+)_ses-", name) for name in names)
    counts = Counter(match[1] for match in found if match)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"Some people are in the group more than once ({list_names(repeated)}), "
            "and their sessions are not independent subjects. Read one session at a "
            "time."
        )
    if design.n_relabellings < 20:
        warn(
            f"With {len(names)} subjects, this design has only "
            f"{design.n_relabellings} relabellings, so no p-value can be below 0.05."
        )


def _check_solves(maps: Maps, design: Design) -> None:
    """Check that no solve knew the labels that are permuted."""
    marks = [[origins[k] for k in design.conditions] for origins in maps.origins]
    if design.is_within:
        known = [list(filter(None, of_subject)) for of_subject in marks]
        if any(
            len({mark.solve for mark in own}) > 1 and not own[0].is_separable
            for own in known
        ):
            raise ValueError(
                "The conditions were solved in separate calls, which gave each other "
                "sources, so swapping them is not valid. Solve them in one call, with "
                "a list of conditions for each subject."
            )
        return
    for of_condition in zip(*marks, strict=True):
        solves = {mark.solve for mark in of_condition if mark}
        if len(solves) > 1 and any(mark and mark.is_joint for mark in of_condition):
            raise ValueError(
                "The subjects were solved in separate calls, each of which drew its "
                "subjects towards each other, so permuting them is not valid. Solve "
                "all of them in one call."
            )
