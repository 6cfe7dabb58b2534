"""The group's map that comes with a result."""

from typing import Any

import numpy as np

from .._methods import SubjectFit
from .._operator import Group, Sources, Template
from .estimates import TimeAxis, common_axis, make_stc, split_conditions, whole_window
from .morph import is_sparse
from .nesting import Nested


def move_to_template(
    sources: Sources, template: Template, fit: SubjectFit, values: np.ndarray
) -> np.ndarray:
    """Get a subject's (row, time), given the values that its estimates show."""
    if fit.on_template is None:
        dense = not is_sparse(len(fit.sources), sources)
        matrix = sources.morph_matrix(template, dense)[:, sources.rows[fit.sources]]
        return matrix @ np.linalg.norm(values, axis=1)
    moved = np.zeros((template.n_rows, values.shape[-1]))
    moved[template.sites] = fit.on_template()
    return moved


class GroupMap:
    """The mean of the subjects' maps on the template, taken as they arrive."""

    def __init__(self, nested: Nested, group: Group, timeless: bool) -> None:
        self.nested, self.group, self.count = nested, group, 0
        self.axes = [
            [TimeAxis.of_evoked(evoked) for evoked in condition]
            for condition in zip(*nested.items, strict=True)
        ]
        self.common = [None if timeless else common_axis(axes) for axes in self.axes]
        n_rows = group.template.n_rows
        self.sums = [
            np.zeros((n_rows, 1 if axis is None else axis.n_times))
            for axis in self.common
        ]

    def add(self, index: int, moved: np.ndarray) -> None:
        """Add what ``move_to_template`` gave for a subject."""
        self.count += 1
        parts = split_conditions(moved, self.nested.items[index])
        for total, part, axis in zip(self.sums, parts, self.common, strict=True):
            total += part if axis else np.sqrt(np.mean(part**2, axis=1, keepdims=True))

    def to_stcs(self) -> Any:
        """Get the mean, nested like one subject's conditions."""
        stcs = []
        for total, axes, axis in zip(self.sums, self.axes, self.common, strict=True):
            axis = axis or whole_window(axes)
            stcs.append(make_stc(total / self.count, self.group.template, axis))
        return self.nested.restore_group(stcs)
