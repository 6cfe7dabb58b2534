"""The duality gap, for the whole problem and for a working set alike."""

from typing import Any

from ..._backends._interface import Array
from .groups import Groups


def squares(blocks: Array) -> Array:
    """Sum the squares of each (entry, orient, time)."""
    return (blocks * blocks).sum(axis=(1, 2))


def segment_sums(xp: Any, segments: Array, values: Array, count: int) -> Array:
    """Add up the rows of values by their segment.

    CuPy's ``bincount`` waits for the GPU, and its ``add.reduceat`` subtracts running
    sums, which drowns the small segments.
    """
    if count == 1:
        return values.sum(axis=0, keepdims=True)
    sums = xp.zeros((count, *values.shape[1:]))
    xp.add.at(sums, segments, values)
    return sums


def group_norms(xp: Any, groups: Groups, entry_squares: Array) -> Array:
    """Compute each group's norm from its entries' squared norms."""
    return xp.sqrt(segment_sums(xp, groups.group, entry_squares, len(groups.weight)))


def violations(xp: Any, groups: Groups, gradient_squares: Array) -> Array:
    """Divide each group's gradient norm by its weight: at the optimum, at most 1.

    ``gradient_squares`` is each entry's ``|L' residual - ridge Z|^2``.
    """
    beyond = xp.maximum(xp.sqrt(gradient_squares) - groups.l1, 0)
    return group_norms(xp, groups, beyond * beyond) / groups.weight


def penalties(
    xp: Any, groups: Groups, entry_squares: Array, n_parts: int
) -> tuple[Array, Array]:
    """Compute each part's sum of norms, and its ``ridge |Z|^2``."""
    norms = segment_sums(
        xp, groups.part, groups.weight * group_norms(xp, groups, entry_squares), n_parts
    )
    part = groups.part[groups.group]
    norms = norms + segment_sums(xp, part, groups.l1 * xp.sqrt(entry_squares), n_parts)
    return norms, groups.ridge * segment_sums(xp, part, entry_squares, n_parts)


def duality_gaps(
    xp: Any, misfit: Array, alignment: Array, norms: Array, worst: Array
) -> tuple[Array, Array]:
    """Compute each part's objective and gap.

    ``misfit`` is ``|residual|^2 + ridge |Z|^2`` and ``alignment`` is ``<residual, Y>``.
    The residual divided by the ``worst`` violation is a feasible dual point.
    """
    shrink = 1 / xp.maximum(worst, 1)
    objective = misfit / 2 + norms
    return objective, objective - shrink * (alignment - shrink * misfit / 2)
