"""The duality gap, for the whole problem and for a working set alike."""

from typing import Any

from ..._backends import Array
from .groups import Groups


def squares(blocks: Array) -> Array:
    """Sum the squares of each (entry, orient, time)."""
    return (blocks * blocks).sum(axis=(1, 2))


def group_norms(xp: Any, groups: Groups, entry_squares: Array) -> Array:
    """Compute each group's norm from its entries' squared norms."""
    return xp.sqrt(xp.bincount(groups.group, entry_squares, len(groups.weight)))


def violations(xp: Any, groups: Groups, gradient_squares: Array) -> Array:
    """Divide each group's gradient norm by its weight: at the optimum, at most 1.

    ``gradient_squares`` is each entry's ``|L' residual - ridge Z|^2``.
    """
    if groups.l1.any():
        gradient_squares = xp.maximum(xp.sqrt(gradient_squares) - groups.l1, 0) ** 2
    return group_norms(xp, groups, gradient_squares) / groups.weight


def penalties(
    xp: Any, groups: Groups, entry_squares: Array, n_parts: int
) -> tuple[Array, Array]:
    """Compute each part's sum of norms, and its ``ridge |Z|^2``."""
    norms = xp.bincount(
        groups.part, groups.weight * group_norms(xp, groups, entry_squares), n_parts
    )
    part = groups.part[groups.group]
    norms = norms + xp.bincount(part, groups.l1 * xp.sqrt(entry_squares), n_parts)
    return norms, groups.ridge * xp.bincount(part, entry_squares, n_parts)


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
