"""Building MNE's source estimates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.interpolate import make_interp_spline

from ..._operator.sources import Sources
from ..read.data import SubjectData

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
    def of(cls, stc: Stc) -> "TimeAxis":
        """Read an estimate's."""
        return cls(stc.tmin, stc.tstep, len(stc.times))


def axes_of(data: SubjectData) -> list[TimeAxis]:
    """Find the samples of a subject's estimates. MNE's maps of power have one, at 0."""
    if data.times is None or data.tsteps is None:
        return [TimeAxis(0.0, 1.0, 1)] * len(data.arrays)
    pairs = zip(data.times, data.tsteps, strict=True)
    return [TimeAxis(float(times[0]), tstep, len(times)) for times, tstep in pairs]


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
    full = np.zeros((sources.n_rows, *values.shape[1:]))
    full[sources.rows[picks]] = values
    return make_stc(full, sources, axis)


def magnitudes_of(values: np.ndarray) -> np.ndarray:
    """Get the (row, time) of an estimate's data, which may be vectors."""
    return np.abs(values) if values.ndim == 2 else np.linalg.norm(values, axis=1)
