"""Power, from the estimates of a covariance's columns."""

import numpy as np
from scipy.linalg import null_space

from ..._methods.base.fit import SubjectFit
from ..._operator.subject import SubjectModel
from ..._solvers.contrast import even_axes
from ..read.data import GroupData
from .estimates import axes_of, fill_stc
from .outputs import Solved, SubjectOutput


def convert_power(solved: Solved, index: int, fit: SubjectFit) -> SubjectOutput:
    """Turn a subject's (source, orient, column) into each covariance's power."""
    data, values = solved.problem.data, fit.values
    sources, subject = data.group.subjects[index].sources, data.subjects[index]
    if solved.request.pick_ori == "normal" and values.shape[1] == 3:
        values = sources.normals[fit.sources, None] @ values
    powers = [(part**2).sum(axis=1).mean(axis=1) for part in subject.split(values)]
    maps, axis = data.contrast(powers), axes_of(subject)[0]
    if solved.request.relative:
        maps = change_in_decibels(powers, fit.background_power)
    left, total = power_misfit(solved.operator.subjects[index], data, index, fit)
    return SubjectOutput(
        stcs=[fill_stc(sources, fit.sources, one[:, None], axis) for one in maps],
        explained=1 - left / total,
        power=total,
        n_active=len(fit.sources),
        is_empty=not values.any(),
        noise_scale=solved.fit.noise_scale[index],
    )


def change_in_decibels(
    powers: list[np.ndarray], floor: np.ndarray | float
) -> np.ndarray:
    """Compare each covariance's power with the last's, with a floor added to both."""
    levels = 10 * np.log10(np.maximum(np.array(powers) + floor, 1e-300))
    return levels[:-1] - levels[-1]


def power_misfit(
    model: SubjectModel,
    data: GroupData,
    index: int,
    fit: SubjectFit,
    kept: np.ndarray | None = None,
) -> tuple[float, float]:
    """Sum the squares of the error and of the covariances, less any baseline's.

    What lies along the (axis, channel) of ``kept`` does not count.
    """
    axes, subject = even_axes(model), data.subjects[index]
    if kept is not None:
        axes = null_space(kept * model.noise_deviations**2 @ axes.T).T @ axes
    predicted, observed = (
        data.contrast([x @ x.T / x.shape[1] for x in subject.split(axes @ fields)])
        for fields in (
            model.predict(fit.sources, fit.currents),
            np.hstack(subject.arrays),
        )
    )
    return ((observed - predicted) ** 2).sum(), max((observed**2).sum(), 1e-300)
