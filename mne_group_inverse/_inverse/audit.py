"""Checking each subject against the others, before a solve."""

from collections import Counter

import mne
import numpy as np

from .._operator import Group, find_swap, identify
from .nesting import Nested

# Clean subjects' data are up to about 4 times the typical size. Beyond the first factor
# one would dominate a joint solve, and beyond the second it is in other units.
_DOMINANT, _OTHER_UNITS = 8.0, 25.0
_TYPICAL_CURRENT = 3e-8  # in A m


def find_order_doubts(group: Group, nested: Nested) -> list[list[str]]:
    """Find the subjects that are out of order, or whose conditions are."""
    doubts = [_condition_doubts(nested, index) for index in range(len(group))]
    for condition in zip(*nested.items, strict=True):
        identities = [identify(evoked.info) for evoked in condition]
        if swap := find_swap(identities, group.identities):
            doubts[swap[0]].append(
                f"the Evoked has the {swap[2]} of subject {swap[1]}. Pass the subjects "
                "in the same order as to make_group_inverse."
            )
            return doubts
    for model, conditions, texts in zip(
        group.subjects, nested.items, doubts, strict=True
    ):
        texts += [
            text for evoked in conditions for text in model.check_head(evoked.info)
        ]
    return doubts


def find_unit_factors(currents: np.ndarray) -> np.ndarray:
    """Tell how many times too large each subject's data are: 1, unless it is clear.

    ``currents`` are those that would give the data's size, in A m. If the subjects fall
    into camps, the one that is nearest to a brain's size is right.
    """
    if not (known := currents[currents > 0]).size:
        return np.ones(len(currents))
    nearest = known[np.abs(np.log(known / _TYPICAL_CURRENT)).argmin()]
    limit = np.log(_OTHER_UNITS)
    typical = np.median(known[np.abs(np.log(known / nearest)) < limit])
    factors = np.where(currents > 0, currents / typical, 1)
    return np.where((factors > _DOMINANT) | (factors < 1 / _OTHER_UNITS), factors, 1)


def is_in_other_units(factor: float) -> bool:
    """Tell whether data that are so many times too large are no brain's."""
    return not 1 / _OTHER_UNITS <= factor <= _OTHER_UNITS


def describe_units(factor: float) -> list[str]:
    """List the doubt, if any, about data that are so many times too large."""
    return is_in_other_units(factor) * [
        f"beside its forward, the data are about {float(f'{factor:.0e}'):g} "
        "times those of the others, and so will its estimate be. Check that the units "
        "are V, T and T/m. It is left out of group_stc; leave it out of averages too."
    ]


def _condition_doubts(nested: Nested, index: int) -> list[str]:
    def names(conditions: list[mne.Evoked]) -> tuple[str, ...]:
        return tuple((evoked.comment or "").strip().lower() for evoked in conditions)

    if nested.n_conditions < 2:
        return []
    usual = Counter(map(names, nested.items)).most_common(1)[0][0]
    given = names(nested.items[index])
    if not any(a != b and a in usual for a, b in zip(given, usual, strict=True) if a):
        return []
    return [
        f"its conditions are {list(given)}, and most subjects' are {list(usual)}. Put "
        "them in one order, or pass each subject's conditions as a dict."
    ]
