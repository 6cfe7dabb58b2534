"""A group's estimates as one array, on the template and on common times."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.estimates import (
    Origin,
    TimeAxis,
    common_axis,
    has_other_units,
    interpolate,
    origin_of,
    shared_axis,
    unit_of,
)
from .._inverse.morph import Estimates
from .._inverse.result import is_on_demand, list_axes
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.models import Group
from .._utils.arguments import check_number
from .._utils.parallel import check_memory


@dataclass
class Maps:
    """Vector estimates are kept as their magnitudes."""

    data: np.ndarray  # (subject, condition, site, time)
    axis: TimeAxis
    group: Group
    subjects: list[str]
    has_keys: bool  # whether the user named the subjects
    conditions: list[Hashable]  # the user's keys, or else comments or places
    origins: list[list[Origin | None]]
    #: Whether each (subject, condition) is known to be as its solve left it.
    is_verified: np.ndarray
    is_common: bool  # whether all had these times, without interpolation
    unit: str
    #: Of each subject, whether its data were in other units than the rest's.
    is_odd: np.ndarray
    #: Whether ``data`` has only the mean magnitude, in place of the conditions.
    is_pooled: bool = False

    @property
    def nave(self) -> np.ndarray:
        """The trials of each (subject, condition); all 1, unless all are known."""
        if not all(map(all, self.origins)):
            return np.ones(self.is_verified.shape)
        return np.array(
            [[o.nave for o in conditions if o] for conditions in self.origins]
        )

    @property
    def sensitivities(self) -> np.ndarray:
        """The field of 1 A m in each subject, over a trial's noise."""
        return np.array([model.sensitivity for model in self.group.subjects])

    @property
    def times(self) -> np.ndarray:
        """The times, in seconds."""
        return self.axis.times

    def magnitudes(self, condition: int | None) -> np.ndarray:
        """Get (subject, site, time) of one condition, or the mean of those it has."""
        if condition is not None:
            return np.abs(self.data[:, condition])
        if self.is_pooled:
            return self.data[:, 0]
        return np.abs(self.data).sum(axis=1) / self.count_conditions()

    def count_conditions(self) -> np.ndarray:
        """Count those that have trials, as (subject, 1, 1)."""
        return np.count_nonzero(self.nave, axis=1).astype(np.float32)[:, None, None]


def read_maps(
    estimates: Any,
    inv: GroupInverse,
    tmin: float | None,
    tmax: float | None,
    pools: bool = False,
) -> Maps:
    """Check a result or its estimates, and keep some of their times.

    With ``pools``, the conditions take the memory of one.
    """
    group = metadata_of(inv)
    stcs, sites = Estimates(estimates, group), group.template.sites
    given, axes = stcs.nested, list_axes(estimates)
    common = common_axis(axes)
    if (axis := shared_axis(axes)) is None:
        raise ValueError(
            "The estimates have no stretch of time in common. Crop them to one."
        )
    kept = crop(axis, tmin, tmax)
    shape = (
        len(group),
        1 if pools else given.n_conditions,
        len(sites),
        len(axis.times[kept]),
    )
    check_memory(
        12.0 * np.prod(shape), "Aligning the estimates", "Crop or decimate them."
    )
    data = np.zeros(shape, np.float32)
    origins, is_odd = [], []
    is_verified = np.zeros((len(group), given.n_conditions), bool)
    for s, (matrix, conditions) in enumerate(
        zip(stcs.morph_matrices(), stcs, strict=True)
    ):
        origins.append(list(map(origin_of, conditions)))
        is_odd.append(has_other_units(conditions))
        for index, (stc, origin) in enumerate(zip(conditions, origins[s], strict=True)):
            is_verified[s, index] = origin is not None and origin.describes(stc)
            values = matrix[sites] @ stc.data.reshape(len(stc.data), -1)
            if stc.data.ndim == 3:
                values = np.linalg.norm(values.reshape(len(sites), 3, -1), axis=1)
            if not common:
                values = interpolate(values, stc.times, axis.times)
            if pools:
                data[s, 0] += np.abs(values[:, kept], dtype=np.float32)
            else:
                data[s, index] = values[:, kept]
    usual = [stcs for stcs, odd in zip(given.items, is_odd, strict=False) if not odd]
    maps = Maps(
        data=data,
        axis=TimeAxis(float(axis.times[kept][0]), axis.tstep, shape[3]),
        group=group,
        subjects=given.subject_names,
        has_keys=given.has_keys,
        conditions=given.condition_names,
        origins=origins,
        is_verified=is_verified,
        is_common=common is not None,
        unit=unit_of(estimates if is_on_demand(estimates) else usual),
        is_odd=np.array(is_odd),
        is_pooled=pools,
    )
    if pools:
        data[:, 0] /= maps.count_conditions()
    return maps


def crop(axis: TimeAxis, tmin: float | None, tmax: float | None) -> slice:
    """Find the samples from one time to another, which may be None."""
    times, slack = axis.times, axis.tstep / 2
    low, high = (
        edge if limit is None else check_number(limit, name, -np.inf)
        for limit, name, edge in ((tmin, "tmin", times[0]), (tmax, "tmax", times[-1]))
    )
    kept = np.flatnonzero((times > low - slack) & (times <= high + slack))
    if not len(kept) or low > high:
        raise ValueError(
            f"No sample lies from tmin={tmin} to tmax={tmax}: the estimates run from "
            f"{times[0]:g} to {times[-1]:g} s."
        )
    return slice(kept[0], kept[-1] + 1)
