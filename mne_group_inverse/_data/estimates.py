"""MNE's source estimates, with their times, their unit and their origin."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from itertools import compress
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.interpolate import make_interp_spline

from .._operator.models import Sources
from .._utils.arguments import list_names

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}
STC_CLASSES = tuple(kind for pair in _CLASSES.values() for kind in pair)

#: Any of STC_CLASSES; MNE has no public base class for them.
Stc = Any


class TimeAxis(NamedTuple):
    """The samples of an estimate."""

    tmin: float
    tstep: float
    n_times: int

    @property
    def times(self) -> np.ndarray:
        """The times, in seconds."""
        return self.tmin + self.tstep * np.arange(self.n_times)

    @classmethod
    def of(cls, stc: Stc) -> TimeAxis:
        """Read an estimate's."""
        return cls(stc.tmin, stc.tstep, len(stc.times))


def is_sparse(n_active: int, sources: Sources) -> bool:
    """Tell a set of dipoles from samples of a continuous map."""
    return n_active < len(sources) / 2


def amplitude(stc: Stc) -> np.ndarray:
    """Compute each source's norm over orientations and time."""
    return np.linalg.norm(stc.data.reshape(len(stc.data), -1), axis=1)


def kinds_of(stc: Stc) -> list[str]:
    """Tell the kind of each of an estimate's source spaces."""
    n_surfaces = 0 if isinstance(stc, _CLASSES["volume"]) else 2
    return ["surface"] * n_surfaces + ["volume"] * (len(stc.vertices) - n_surfaces)


def common_axis(axes: Sequence[TimeAxis]) -> TimeAxis | None:
    """Find the time axis on which estimates can be averaged, if there is one.

    Single samples always can, since people often take each subject's own peak.
    """
    tmins, tsteps, counts = np.array(axes).T
    if (counts == 1).all():
        return TimeAxis(float(tmins.mean()), float(tsteps.min()), 1)
    drift = np.ptp(tmins) + np.ptp(tsteps) * counts.max()
    return axes[0] if np.ptp(counts) == 0 and drift < 0.1 * tsteps.min() else None


def shared_axis(axes: Sequence[TimeAxis]) -> TimeAxis | None:
    """Find the common axis; or else the times that all cover, at the lowest rate."""
    start, stop = max(a.tmin for a in axes), min(a.times[-1] for a in axes)
    tstep = max(axis.tstep for axis in axes)
    overlap = TimeAxis(start, tstep, 1 + int((stop - start) / tstep + 1e-6))
    return common_axis(axes) or (overlap if stop > start else None)


def interpolate(values: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Move (row, time) to other times."""
    return make_interp_spline(times, values, k=1, axis=1)(at)


def whole_window(axes: Sequence[TimeAxis]) -> TimeAxis:
    """Make the one sample that stands for whole windows, at their centre."""
    centre = np.mean([a.tmin + a.tstep * (a.n_times - 1) / 2 for a in axes])
    return TimeAxis(float(centre), axes[0].tstep, 1)


def make_stc(data: np.ndarray, space: Any, axis: TimeAxis) -> Stc:
    """Wrap data in the class for the kind of a ``Sources`` or a ``Template``."""
    surfaces = [kind == "surface" for kind in space.kinds]
    kind = "surface" if all(surfaces) else "mixed" if any(surfaces) else "volume"
    return _CLASSES[kind][data.ndim == 3](
        data,
        vertices=[vertices.copy() for vertices in space.vertices],
        tmin=axis.tmin,
        tstep=axis.tstep,
        subject=space.subject,
    )


def fill_stc(
    sources: Sources, picks: np.ndarray, values: np.ndarray, axis: TimeAxis
) -> Stc:
    """Make a subject's estimate from the values of some of its sources."""
    full = np.zeros((sources.n_vertices, *values.shape[1:]))
    full[sources.indices[picks]] = values
    return make_stc(full, sources, axis)


def magnitudes_of(values: np.ndarray) -> np.ndarray:
    """Get the (row, time) of an estimate's data, which may be vectors."""
    return np.abs(values) if values.ndim == 2 else np.linalg.norm(values, axis=1)


# The units of estimates and tables: their record, and those that people read.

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
    if hasattr(estimates, "unit"):
        return estimates.unit
    stcs = list(_each(estimates))
    if units := {getattr(stc, _ATTRIBUTE, None) for stc in stcs} - {None}:
        return str(units.pop()) if len(units) == 1 else ""
    return unit_if_current([np.abs(stc.data).max() for stc in stcs])


def has_other_units(estimates: Any) -> bool:
    """Tell whether any of them is of data that were not in SI units."""
    return any(getattr(stc, _ATTRIBUTE, "") == OTHER_UNITS for stc in _each(estimates))


def check_units(is_odd: Iterable[bool], names: Iterable[str]) -> None:
    """Refuse to pool the subjects' estimates if some are in other units."""
    if odd := list(compress(names, is_odd)):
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


# What an estimate remembers of its solve, for tests to check.

_ORIGIN = "_group_inverse_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """An estimate's copies keep it, but MNE's files do not."""

    solve: str  # the same for the estimates of one call
    method: str
    is_joint: bool
    is_separable: bool  # whether it would be the same with its conditions solved apart
    uses_polarity: bool
    nave: float  # as its noise was measured
    checksums: np.ndarray | None = None  # of each sample, as it left the solve
    is_change: bool = False  # of power from a baseline, so that it may be negative
    has_widespread: bool = False  # so that negating a subject changes the others
    condition: str = ""
    tmin: float = 0.0

    def describes(self, stc: Stc) -> bool:
        """Tell whether an estimate is as the solve left it, or a crop of that."""
        start = round((stc.tmin - self.tmin) / stc.tstep)
        if self.checksums is None or start < 0:
            return False
        expected = self.checksums[start : start + len(stc.times)]
        tolerance = 1e-9 * np.abs(self.checksums).max()
        return len(expected) == len(stc.times) and np.allclose(
            sum_samples(stc), expected, 0, tolerance
        )

    def mark(self, stc: Stc) -> None:
        """Note it as a plain tuple, so that a pickled estimate needs only MNE."""
        setattr(stc, _ORIGIN, astuple(replace(self, tmin=stc.tmin)))


def origin_of(stc: Stc) -> Origin | None:
    """Read an estimate's mark, if it has one."""
    mark = getattr(stc, _ORIGIN, ())
    return Origin(*mark) if len(mark) == len(fields(Origin)) else None


def sum_samples(stc: Stc) -> np.ndarray:
    """Give each sample a checksum."""
    rows = stc.data.reshape(-1, len(stc.times))
    return np.cos(np.arange(len(rows))) @ rows
