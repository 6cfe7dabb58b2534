"""The units of estimates and tables: their record, and those that people read."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ._utils import list_names

CURRENT, POWER, DECIBELS = "A m", "(A m)^2", "dB"
OTHER_UNITS = "other units"  # of a subject whose data were not in SI units
_DISPLAYED = {CURRENT: (1e9, "nAm"), POWER: (1e18, "(nAm)²"), "s": (1e3, "ms")}
_ATTRIBUTE = "_group_inverse_unit"
#: In A m. Other programs' estimates have no record. They are taken to be in MNE's unit
#: only if a brain could have such currents.
_BRAIN = (1e-13, 1e-4)


def record_unit(estimates: Any, unit: str) -> Any:
    """Note the unit on an estimate, or on all in some containers. Copies keep it."""
    for stc in _each(estimates):
        setattr(stc, _ATTRIBUTE, unit)
    return estimates


def unit_of(estimates: Any) -> str:
    """Get the unit of a result, an estimate, or containers of them; "" if unknown."""
    if hasattr(estimates, "stcs"):
        return estimates.unit
    stcs = list(_each(estimates))
    if units := {getattr(stc, _ATTRIBUTE, None) for stc in stcs} - {None}:
        return str(units.pop()) if len(units) == 1 else ""
    return unit_if_current([np.abs(stc.data).max() for stc in stcs])


def has_other_units(estimates: Any) -> bool:
    """Tell whether any of them is of data that were not in SI units."""
    return any(getattr(stc, _ATTRIBUTE, "") == OTHER_UNITS for stc in _each(estimates))


def check_units(subjects: Iterable[Any], names: Iterable[str]) -> None:
    """Refuse to pool the subjects' estimates if some are in other units."""
    pairs = zip(names, subjects, strict=True)
    if odd := [name for name, estimates in pairs if has_other_units(estimates)]:
        raise ValueError(
            f"The data of {list_names(odd)} are in other units than the others', so "
            "means and effects would be wrong. Convert them to V, T or T/m, or leave "
            "them out, and solve again."
        )


def unit_if_current(values: Any) -> str:
    """Give the unit of values that have no record."""
    largest = np.nanmax(np.abs(np.asarray(values, float)), initial=0)
    return CURRENT if not largest or _BRAIN[0] < largest < _BRAIN[1] else ""


def for_display(unit: str) -> tuple[float, str]:
    """Get the factor to the unit of a paper, and its name."""
    return _DISPLAYED.get(unit, (1.0, unit or "unknown unit"))


def _each(estimates: Any) -> Iterator[Any]:
    if isinstance(estimates, dict | list | tuple):
        for item in estimates.values() if isinstance(estimates, dict) else estimates:
            yield from _each(item)
    elif hasattr(estimates, "vertices"):
        yield estimates
