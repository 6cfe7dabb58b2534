"""Block coordinate descent for every penalty that is a sum of norms.

It works on the Gram matrices of a working set, with Anderson's extrapolation, and stops
on the duality gap of the full problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._backends.interface import Array, Blocks
from ..convex import Design, Solution, dot_blocks


class Groups(NamedTuple):
    """The penalty ``sum_g weight_g |Z_g| + sum_e l1_e |Z_e| + ridge / 2 |Z|^2``.

    An *entry* ``e`` is a variable for one source of one subject, and belongs to one
    group; entries are sorted by group. A source may have entries in several groups,
    and its X is then their sum. Groups are sorted by *part*, and parts are independent
    problems: no subject has entries in two.
    """

    subject: Array  # per entry
    source: Array
    group: Array
    l1: Array
    weight: Array  # per group
    part: Array
    ridge: float = 0.0


def individual_groups(weights: np.ndarray, n_sources: int) -> Groups:
    """Make the lasso, with a weight per subject: every source is a group of its own."""
    subject, source = np.divmod(np.arange(len(weights) * n_sources), n_sources)
    group = np.arange(len(subject))
    return Groups(subject, source, group, 0.0 * group, weights[subject], subject)


def site_groups(source_sites: list[np.ndarray]) -> Groups:
    """Make the group lasso: the sources at one site of the template are a group."""
    subject = np.repeat(
        np.arange(len(source_sites)), [len(sites) for sites in source_sites]
    )
    source = np.concatenate([np.arange(len(sites)) for sites in source_sites])
    _, group, sizes = np.unique(
        np.concatenate(source_sites), return_inverse=True, return_counts=True
    )
    order = np.argsort(group, kind="stable")
    weight = np.sqrt(sizes / len(source_sites))
    return Groups(
        subject[order], source[order], group[order], 0.0 * order, weight, 0 * sizes
    )


def join_groups(first: Groups, second: Groups) -> Groups:
    """Let X be the sum of two sets of variables, each with its own penalty."""
    second = second._replace(group=second.group + len(first.weight))
    pairs = zip(first[:-1], second[:-1], strict=True)
    joined = Groups._make([*map(np.concatenate, pairs), first.ridge])
    return joined._replace(part=0 * joined.part)


# The duality gap, for the whole problem and for a working set alike.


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


# Descent on a few groups, with Anderson extrapolation.

_MEMORY = 6  # iterates per extrapolation
# Extrapolating often saves epochs, but costs more than they do while they are tiny.
_EPOCHS_PER_ITERATE, _TINY_EPOCHS_PER_ITERATE, _TINY = 2, 6, 10**6  # multiplications
_MAX_ROUNDS = 100


class WorkingSet:
    """The problem restricted to some entries, in terms of their Gram matrices.

    Parameters
    ----------
    design : Design
        The gains.
    groups : Groups
        The chosen entries. Their groups and parts are numbered without gaps.
    data : array, shape (n_subjects, n_times, n_channels)
        Y.
    noise_levels : array, shape (n_subjects, 1, 1)
        v.
    """

    def __init__(
        self, design: Design, groups: Groups, data: Array, noise_levels: Array
    ) -> None:
        self.design, self.groups, self.xp = design, groups, design.xp
        xp, n_orient = self.xp, design.n_orient
        keys, key_of_entry = xp.unique(
            groups.subject * design.n_sources + groups.source, return_inverse=True
        )
        self._has_twins = len(keys) < len(key_of_entry)
        owners = keys // design.n_sources
        slots = xp.arange(len(keys)) - xp.searchsorted(owners, owners)
        self.slot = slots[key_of_entry]
        self.sources = xp.zeros((design.n_subjects, int(slots.max()) + 1), int)
        self.sources[owners, slots] = keys % design.n_sources
        self.patterns = design.patterns(self.sources)
        gram = self.patterns @ self.patterns.swapaxes(1, 2)
        gram /= noise_levels
        self.data_correlation = self.patterns @ data.swapaxes(1, 2) / noise_levels
        self.part = groups.part[groups.group]
        self.n_parts = int(groups.part[-1]) + 1

        part_of_subject = xp.full(design.n_subjects, self.n_parts)
        part_of_subject[groups.subject] = self.part
        # A subject with no entry has no correlation that is read.
        self._part_of_subject = part_of_subject % self.n_parts
        energies = (data**2 / noise_levels).sum(axis=(1, 2))
        self.energy = segment_sums(xp, part_of_subject, energies, self.n_parts + 1)[:-1]
        self.blocks = Blocks(
            gram=gram,
            subject=groups.subject,
            row=self.slot * n_orient,
            l1=groups.l1,
            group_start=xp.searchsorted(
                groups.group, xp.arange(len(groups.weight) + 1)
            ),
            weight=groups.weight,
            part_start=xp.searchsorted(groups.part, xp.arange(self.n_parts + 1)),
        )

    def currents(self, values: Array) -> Array:
        """Add up the entries, as (subject, chosen source, orient, time)."""
        out = self.xp.zeros((*self.sources.shape, *values.shape[1:]))
        if self._has_twins:
            self.xp.add.at(out, (self.groups.subject, self.slot), values)
        else:
            out[self.groups.subject, self.slot] = values
        return out

    def predict(self, values: Array) -> Array:
        """Compute ``L X``."""
        return self._rows(values).swapaxes(1, 2) @ self.patterns

    def minimise(self, values: Array, targets: Array) -> tuple[Array, int]:
        """Descend until each part's gap is its target; also count the epochs."""
        xp, backend = self.xp, self.design.backend
        curvature = backend.curvatures(self.blocks, self.design.n_orient)
        is_tiny = values.size * self.data_correlation.shape[1] < _TINY
        stride = _TINY_EPOCHS_PER_ITERATE if is_tiny else _EPOCHS_PER_ITERATE
        active, n_epochs = xp.isfinite(targets), 0
        correlation = self._correlate(values)
        for _ in range(_MAX_ROUNDS):
            history = backend.descend(
                self.blocks,
                curvature,
                self.groups.ridge,
                active,
                values,
                correlation,
                _MEMORY,
                stride,
            )
            n_epochs += _MEMORY * stride
            values = history[-1]
            objective, gaps = self._certify(values, correlation)
            # Extrapolation leaves small values for zeros, so no part ends on it.
            active &= gaps > targets
            if not active.any():
                break
            extrapolated = self._extrapolate(history)
            theirs = self._correlate(extrapolated)
            better = active & (self._certify(extrapolated, theirs)[0] < objective)
            correlation = xp.where(
                better[self._part_of_subject, None, None], theirs, correlation
            )
            values = xp.where(better[self.part, None, None], extrapolated, values)
        return values, n_epochs

    def _rows(self, values: Array) -> Array:
        return self.currents(values).reshape(self.data_correlation.shape)

    def _correlate(self, values: Array) -> Array:
        return self.data_correlation - self.blocks.gram @ self._rows(values)

    def _at_entries(self, rows: Array) -> Array:
        blocks = rows.reshape(*self.sources.shape, self.design.n_orient, -1)
        return blocks[self.groups.subject, self.slot]

    def _per_part(self, values: Array) -> Array:
        return segment_sums(self.xp, self.part, values, self.n_parts)

    def _certify(self, values: Array, correlation: Array) -> tuple[Array, Array]:
        xp, groups = self.xp, self.groups
        correlation = self._at_entries(correlation)
        norms, ridge = penalties(xp, groups, squares(values), self.n_parts)
        explained = self._per_part(
            (values * self._at_entries(self.data_correlation)).sum(axis=(1, 2))
        )
        alignment = self.energy - explained
        misfit = (
            alignment - self._per_part((values * correlation).sum(axis=(1, 2))) + ridge
        )
        excess = violations(xp, groups, squares(correlation - groups.ridge * values))
        worst = xp.zeros(self.n_parts)
        xp.maximum.at(worst, groups.part, excess)
        return duality_gaps(xp, misfit, alignment, norms, worst)

    def _extrapolate(self, history: Array) -> Array:
        """Combine each part's iterates so that their steps nearly cancel."""
        xp = self.xp
        iterates = history.reshape(*history.shape[:2], -1).swapaxes(0, 1)
        steps = xp.diff(iterates, axis=1)
        overlaps = self._per_part(steps @ steps.swapaxes(1, 2))
        size = xp.trace(overlaps, axis1=1, axis2=2)[:, None, None]
        overlaps = overlaps / (size + 1e-300) + 1e-13 * xp.eye(_MEMORY)
        mixture = xp.linalg.solve(overlaps, xp.ones((self.n_parts, _MEMORY, 1)))
        mixture /= mixture.sum(axis=1, keepdims=True)
        mixed = (mixture[self.part] * iterates[:, 1:]).sum(axis=1)
        return mixed.reshape(history.shape[1:])


# The outer loop: choose a working set, descend on it, certify on everything.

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
