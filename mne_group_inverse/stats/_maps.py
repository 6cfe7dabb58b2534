"""A group's estimates as one array, on the template and on common times."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.estimates import (
    Origin,
    Stc,
    TimeAxis,
    common_axis,
    has_other_units,
    interpolate,
    origin_of,
    shared_axis,
    unit_of,
)
from .._inverse.morph import check_estimates, morph_checked
from .._inverse.result import GroupInverseResult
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
    stcs: list[list[Stc]]  # as they were given
    unit: str
    #: Of each subject, whether its data were in other units than the rest's.
    is_odd: np.ndarray

    @property
    def is_verified(self) -> np.ndarray:
        """Whether each (subject, condition) is known to be as its solve left it."""
        return np.array(
            [
                [
                    origin is not None and origin.describes(stc)
                    for origin, stc in zip(*pair, strict=True)
                ]
                for pair in zip(self.origins, self.stcs, strict=True)
            ]
        )

    @property
    def nave(self) -> np.ndarray:
        """The trials of each (subject, condition); all 1, unless all are known."""
        if not all(map(all, self.origins)):
            return np.ones(self.data.shape[:2])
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

    def magnitudes(
        self, condition: int | None, span: slice = slice(None)
    ) -> np.ndarray:
        """Get (subject, site, time) of one condition, or the mean of those it has."""
        if condition is not None:
            return np.abs(self.data[:, condition, :, span])
        counts = np.count_nonzero(self.nave, axis=1).astype(np.float32)
        return np.abs(self.data[..., span]).sum(axis=1) / counts[:, None, None]


def read_maps(
    estimates: Any, inv: GroupInverse, tmin: float | None, tmax: float | None
) -> Maps:
    """Check a result or its estimates, and keep some of their times."""
    group, is_result = metadata_of(inv), isinstance(estimates, GroupInverseResult)
    stcs, sites = estimates.stcs if is_result else estimates, group.template.sites
    given = check_estimates(stcs, group)
    origins = [list(map(origin_of, conditions)) for conditions in given.items]
    originals = [
        list(conditions) for conditions in given.items
    ]  # morphing replaces them
    axes = [TimeAxis.of(stc) for conditions in given.items for stc in conditions]
    common = common_axis(axes)
    if (axis := shared_axis(axes)) is None:
        raise ValueError(
            "The estimates have no stretch of time in common. Crop them to one."
        )
    kept = crop(axis, tmin, tmax)
    shape = len(group), given.n_conditions, len(sites), len(axis.times[kept])
    check_memory(
        12.0 * np.prod(shape), "Aligning the estimates", "Crop or decimate them."
    )
    data = np.empty(shape, np.float32)
    for subject, conditions in enumerate(morph_checked(given, group).items):
        for index, stc in enumerate(conditions):
            values = (
                stc.data if stc.data.ndim == 2 else np.linalg.norm(stc.data, axis=1)
            )
            if not common:
                values = interpolate(values, stc.times, axis.times)
            data[subject, index] = values[sites, kept]
    return Maps(
        data=data,
        axis=TimeAxis(float(axis.times[kept][0]), axis.tstep, shape[3]),
        group=group,
        subjects=given.subject_names,
        has_keys=given.has_keys,
        conditions=given.condition_names,
        origins=origins,
        stcs=originals,
        unit=unit_of(
            [conditions for conditions in originals if not has_other_units(conditions)]
        ),
        is_odd=np.array(list(map(has_other_units, originals))),
    )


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
