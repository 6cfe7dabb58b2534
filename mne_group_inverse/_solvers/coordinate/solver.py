"""The outer loop: choose a working set, descend on it, certify on everything."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..._backends._interface import Array
from ..convex import Solution
from ..design import Design, dot_blocks
from .certificate import (
    duality_gaps,
    group_norms,
    penalties,
    segment_sums,
    squares,
    violations,
)
from .groups import Groups
from .working_set import WorkingSet

_MAX_ITER = 200
_NEW_GROUPS = 30  # at least this many join a part's working set at a time
_GROWTH = 0.25  # or this share of those in use; an epoch costs the square of the size
_NEW_ENTRIES = 10  # per group and subject, where entries have a penalty of their own
_NEARLY = 0.9  # what is this near to violating its bound may join too
_PROGRESS = 0.1  # a working set is solved until the gap has fallen by this factor


@dataclass
class Support:
    """The entries that are not zero, and the size of the data that they fit."""

    entries: Array
    values: Array  # (entry, orient, time)
    data_norm: float


class CoordinateSolver:
    """A ``ConvexSolver`` for a sum of norms.

    Its masses and weights are per group, with a row for each part.

    Parameters
    ----------
    design : Design
        The gains.
    groups : Groups
        The penalty. Every part must have the same number of groups.
    """

    def __init__(self, design: Design, groups: Groups) -> None:
        self.design, self.xp = design, design.xp
        self.n_parts, self._has_l1 = int(groups.part[-1]) + 1, bool(groups.l1.any())
        self.groups = Groups._make([*map(self.xp.asarray, groups[:-1]), groups.ridge])
        part_of_subject = np.zeros(design.n_subjects, int)
        part_of_subject[groups.subject] = groups.part[groups.group]
        self._part_of_subject = self.xp.asarray(part_of_subject)

    def silencing_penalty(self, data: Array, noise_levels: Array) -> float:
        """Find the penalty at which zero just satisfies every group's bound."""
        xp, groups = self.xp, self.groups
        gradient_squares = self._entry_squares(
            self.design.correlate(data / noise_levels[:, None, None])
        )
        highest = float(
            (group_norms(xp, groups, gradient_squares) / groups.weight).max()
        )
        if not np.isfinite(highest):
            raise FloatingPointError("The whitened data overflow; check their units.")
        if highest == 0 or not self._has_l1:
            return highest

        def excess(fraction: float) -> float:
            return (
                float(
                    violations(
                        xp, groups, gradient_squares / (fraction * highest) ** 2
                    ).max()
                )
                - 1
            )

        return highest * brentq(excess, 1e-9, 1.0 + 1e-9, xtol=1e-14)

    def solve(
        self,
        data: Array,
        noise_levels: Array,
        weights: Array | None = None,
        start: Solution | None = None,
        tol: float = 1e-6,
    ) -> Solution:
        """Solve one problem; see ``ConvexSolver``."""
        xp, design, groups = self.xp, self.design, self.groups
        noise_levels = noise_levels[:, None, None]
        data_norm = float(xp.linalg.norm(data))
        if weights is not None:
            groups = groups._replace(weight=groups.weight * weights.ravel())
        entries = xp.zeros(0, int)
        values, residual = xp.zeros((0, design.n_orient, data.shape[1])), data
        if start is not None and len(start.state.entries):
            entries = start.state.entries
            values = start.state.values * (data_norm / start.state.data_norm)
            residual = data - design.predict(*self._currents(entries, values))

        n_epochs = 0
        for remaining in range(_MAX_ITER, -1, -1):
            correlation = design.correlate(residual / noise_levels)
            gradient_squares = self._entry_squares(correlation)
            at_entries = correlation[groups.subject[entries], groups.source[entries]]
            gradient_squares[entries] = squares(at_entries - groups.ridge * values)
            excess = violations(xp, groups, gradient_squares)
            sizes = xp.zeros(len(gradient_squares))
            sizes[entries] = squares(values)
            norms, ridge = penalties(xp, groups, sizes, self.n_parts)
            objective, gaps = duality_gaps(
                xp,
                self._per_part(residual**2 / noise_levels) + ridge,
                self._per_part(residual * data / noise_levels),
                norms,
                excess.reshape(self.n_parts, -1).max(axis=1),
            )
            if not xp.isfinite(gaps).all():
                raise FloatingPointError("The coordinate descent overflowed.")
            if (gaps <= tol * objective).all() or not remaining:
                break
            selected = self._select(groups, sizes, gradient_squares, excess)
            widened = xp.zeros((len(selected), *values.shape[1:]))
            widened[xp.searchsorted(selected, entries)] = values
            chosen, parts = _restrict(xp, groups, selected)
            working_set = WorkingSet(design, chosen, data, noise_levels)
            targets = xp.maximum(0.5 * tol * objective, _PROGRESS * gaps)
            targets = xp.where(gaps <= tol * objective, np.inf, targets)
            values, count = working_set.minimise(widened, targets[parts])
            residual, n_epochs = data - working_set.predict(values), n_epochs + count
            alive = squares(values) > 0
            entries, values = selected[alive], values[alive]

        support = Support(entries, values, data_norm)
        total = float(objective.sum())
        return Solution(
            amplitudes=self._amplitudes(support),
            masses=(self.groups.weight * group_norms(xp, groups, sizes)).reshape(
                self.n_parts, -1
            ),
            residual=residual,
            objective=total,
            gap=max(float(gaps.sum()), 0.0) / total if total else 0.0,
            n_iter=n_epochs,
            state=support,
        )

    def _entry_squares(self, correlation: Array) -> Array:
        norms = dot_blocks(self.design.xp, correlation, correlation)
        return norms[self.groups.subject, self.groups.source]

    def _per_part(self, fields: Array) -> Array:
        return segment_sums(
            self.xp, self._part_of_subject, fields.sum(axis=(1, 2)), self.n_parts
        )

    def _select(
        self, groups: Groups, sizes: Array, gradient_squares: Array, excess: Array
    ) -> Array:
        """Choose the entries that are in use, and the others that violate most."""
        xp = self.xp
        in_use = group_norms(xp, groups, sizes) > 0
        n_used = in_use.reshape(self.n_parts, -1).sum(axis=1)
        quota = xp.maximum(_GROWTH * n_used, _NEW_GROUPS)
        waiting = xp.flatnonzero(~in_use & (excess > _NEARLY))
        ranks = _rank_within(xp, groups.part[waiting], excess[waiting])
        in_use[waiting[ranks < quota[groups.part[waiting]]]] = True
        selected = in_use[groups.group]
        if self._has_l1:
            waiting = xp.flatnonzero(
                selected
                & (sizes == 0)
                & (gradient_squares > (_NEARLY * groups.l1) ** 2)
            )
            cells = (
                groups.group[waiting] * self.design.n_subjects + groups.subject[waiting]
            )
            # A group that is still off may need all of them to overcome its weight.
            is_off = (group_norms(xp, groups, sizes) == 0) & (excess > 1)
            ranks = _rank_within(xp, cells, gradient_squares[waiting])
            selected = sizes > 0
            strongest = is_off & (excess == xp.where(is_off, excess, 0).max())
            selected[
                waiting[(ranks < _NEW_ENTRIES) | strongest[groups.group[waiting]]]
            ] = True
        return xp.flatnonzero(selected)

    def _currents(self, entries: Array, values: Array) -> tuple[Array, Array]:
        """Add up the entries as X; also mark the sources that have any, with 1."""
        xp, groups = self.xp, self.groups
        where = groups.subject[entries], groups.source[entries]
        used = xp.zeros((self.design.n_subjects, self.design.n_sources))
        used[where] = 1
        currents = xp.zeros((*used.shape, *values.shape[1:]))
        xp.add.at(currents, where, values)
        return currents, used

    def _amplitudes(self, support: Support) -> Array:
        """Compute the (subject, source) norms of X, the sum of a source's entries."""
        xp, groups, design = self.xp, self.groups, self.design
        cells = groups.subject * design.n_sources + groups.source
        cells, slots = xp.unique(cells[support.entries], return_inverse=True)
        currents = xp.zeros((len(cells), *support.values.shape[1:]))
        xp.add.at(currents, slots, support.values)
        amplitudes = xp.zeros(design.n_subjects * design.n_sources)
        amplitudes[cells] = xp.sqrt(squares(currents))
        return amplitudes.reshape(design.n_subjects, -1)


def _rank_within(xp: Any, segments: Array, scores: Array) -> Array:
    """Rank each score, highest first, among those of its segment."""
    if not len(scores):
        return segments
    order = xp.lexsort(xp.stack([-scores, segments]))
    ranks = xp.empty(len(order), int)
    ranks[order] = xp.arange(len(order)) - xp.searchsorted(
        segments[order], segments[order]
    )
    return ranks


def _restrict(xp: Any, groups: Groups, entries: Array) -> tuple[Groups, Array]:
    """Keep some entries, and renumber; also tell which parts are left."""
    kept, group = xp.unique(groups.group[entries], return_inverse=True)
    parts, part = xp.unique(groups.part[kept], return_inverse=True)
    chosen = Groups(
        groups.subject[entries],
        groups.source[entries],
        group,
        groups.l1[entries],
        groups.weight[kept],
        part,
        groups.ridge,
    )
    return chosen, parts
