"""Descent on a few groups, with Anderson extrapolation."""

from ..._backends._interface import Array, Blocks
from ..design import Design
from .certificate import duality_gaps, penalties, segment_sums, squares, violations
from .groups import Groups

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
        self.patterns = design.patterns(slice(None), self.sources)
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
