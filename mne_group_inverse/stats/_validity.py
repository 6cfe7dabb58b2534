"""Whether relabelling is a valid test of these estimates, or of these waveforms."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import stats

from .._utils.arguments import list_names
from .._utils.findings import warn
from ._designs import Design, Statistic, estimate_effect
from ._maps import Maps
from ._waveforms import Waveforms

#: Chosen: the noise differs by design if its variances do by this ratio, at this level.
_UNEQUAL_NOISE, _LEVEL = 1.1, 0.01


def find_bias(maps: Maps, design: Design, can_mirror: bool) -> str | None:
    """Tell why these estimates would differ even with no effect, if they would."""
    if design.has_unequal_noise and not _are_changes(maps):
        return (
            "The trials or the noise differ between the subjects that are compared, "
            "and estimates depend on the noise"
        )
    if design.is_against_zero and _are_magnitudes(maps, design):
        return (
            "Magnitudes are positive under any hypothesis, so testing them against "
            "zero is not valid"
        )
    if can_mirror or not needs_mirror(maps, design):
        return None
    if _is_predicted(np.log(maps.nave.clip(1e-9)) @ design.contrasts.T, design):
        ratio = _condition_ratio(maps.nave[:, design.conditions])
        return (
            f"One condition has {ratio:.1f} times the trials of another, and noise "
            "raises magnitudes"
        )
    return None


def check_maps(maps: Maps, design: Design) -> None:
    """Refuse a design that the solve makes invalid."""
    _check_solves(maps, design)
    if design.is_within:
        _check_flips(maps, design)
    if not maps.is_verified[:, design.conditions].all():
        warn(
            "These estimates are not as a solve returned them, so their origin "
            "cannot be checked. The test is valid only if all subjects and conditions "
            "were solved in one call, not in separate ones. Pass that call's result, "
            "and choose with conditions, tmin and tmax."
        )


def check_waveforms(waves: Waveforms, design: Design) -> None:
    """Refuse a design that choosing the sources makes invalid."""
    if not np.isfinite(waves.data).all():
        raise ValueError("The waveforms must be finite.")
    if waves.is_power and design.is_against_zero:
        raise ValueError(
            "Power is positive under any hypothesis, so it cannot be tested against "
            "zero. Compare conditions; or pass groups or a covariate."
        )
    if design.is_within and waves.favours_a_condition:
        raise ValueError(
            "These sources were searched for in one condition, which they therefore "
            "favour. To compare conditions, call find_peaks with condition=None."
        )
    if waves.is_power and design.compares_conditions:
        ratio = _condition_ratio(waves.nave[:, design.conditions].clip(1e-9))
        if ratio > 1.5:
            warn(
                f"One condition has {ratio:.1f} times the samples of another. The "
                "fewer they are, the lower a power's decibels are on average, which "
                "can pass for an effect of some tenths of a dB. Use equal trials and "
                "equal times."
            )


def allow_for_noise(
    design: Design,
    names: list[str],
    nave: np.ndarray,
    sensitivities: np.ndarray | float,
) -> Design:
    """Check the subjects, and note whether their noise goes with what is tested.

    ``nave`` is (subject, condition), and ``sensitivities`` are as in ``Maps``.
    """
    _check_subjects(names, design)
    _check_trials(nave, names, design)
    if design.is_within:
        return design
    of_trials = np.log(nave[:, design.conditions]).mean(axis=1)
    precisions = of_trials, of_trials + 2 * np.log(sensitivities)
    alone = replace(design, contrasts=np.ones((1, 1)))
    for logs in precisions:
        if _is_predicted(logs[:, None], alone):
            return replace(design, precisions=np.exp(logs - logs.mean()))
    return design


def _is_predicted(logs: np.ndarray, design: Design) -> bool:
    """Tell whether the design has an effect on some logs, as (subject, contrast)."""
    values, count = logs[..., None], design.tested.shape[1]
    statistic = Statistic(design.matrix, count, 1e-9)(values).item()
    ratio = statistic**2 if design.n_effects == 1 else statistic
    size = abs(estimate_effect(design, values).item())
    if design.n_effects == 1 and not design.is_within and not len(design.labels):
        size *= 2 * design.tested.std()  # of a slope
    is_clear = stats.f.sf(ratio, design.n_effects, design.n_free) < _LEVEL
    return bool(is_clear and size > np.log(_UNEQUAL_NOISE))


def needs_mirror(maps: Maps, design: Design) -> bool:
    """Tell whether noise raises the magnitudes of some conditions more than others'."""
    nave = maps.nave[:, design.conditions]
    are_unequal = not np.allclose(nave, nave[:, :1], rtol=0.01, atol=0)
    return are_unequal and design.compares_conditions and _are_magnitudes(maps, design)


def needs_compact(maps: Maps, design: Design) -> bool:
    """Tell whether signs are to be flipped in estimates that depend on them."""
    origins = (origin for conditions in maps.origins for origin in conditions)
    return design.is_against_zero and any(o and o.has_widespread for o in origins)


def _condition_ratio(nave: np.ndarray) -> float:
    """Compare the most and the fewest trials of a typical subject's conditions."""
    typical = np.median(nave / nave[:, :1], axis=0)
    return float(typical.max() / typical.min())


def _are_changes(maps: Maps) -> bool:
    return all(
        origin and origin.is_change
        for conditions in maps.origins
        for origin in conditions
    )


def _are_magnitudes(maps: Maps, design: Design) -> bool:
    if _are_changes(maps):
        return False
    values = maps.data[:, design.conditions]
    return bool(values.min() >= 0 and values.any())


def _check_trials(nave: np.ndarray, names: list[str], design: Design) -> None:
    if who := np.array(names)[(nave[:, design.conditions] == 0).any(axis=1)].tolist():
        raise ValueError(
            f"One of these conditions has no trials in {list_names(who)}. Solve again "
            "without those subjects."
        )


def _check_flips(maps: Maps, design: Design) -> None:
    """Check that negating a subject's estimate stands for negating its data."""
    origins = [of_subject[k] for of_subject in maps.origins for k in design.conditions]
    if polar := next((o for o in origins if o and o.uses_polarity), None):
        raise ValueError(
            f"These {polar.method!r} estimates ask the subjects to agree in polarity, "
            "so flipping one subject's sign, or its conditions, is not valid. Use "
            "another method, or signed=False."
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
            len({mark.solve for mark in conditions}) > 1
            and not conditions[0].is_separable
            for conditions in known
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
