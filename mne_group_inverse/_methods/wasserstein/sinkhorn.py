"""The unbalanced Wasserstein barycenter, by generalised Sinkhorn iterations.

It is the ``b`` that minimises the sum over subjects of

    min_P  <P, C> + blur sum P (log P - 1) + g KL(P 1 | a_s) + g KL(P' 1 | b)

(Chizat et al., 2018; algorithm 1 of Janati et al., 2020). The scalings are kept as
logarithms, so nothing overflows however small the blur, and a zero mass is -inf.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._backends.interface import Array, Backend
from ..._operator.template import Block

_MAX_ITER = 3000  # per blur
_EASY_STIFFNESS = 100  # g / blur; sharper problems are approached from this one

# Matrix products do most sums. Each factor is raised by exp(_HEADROOM) and dropped if
# still below exp(-_HEADROOM), so that products span all normal doubles. A sum above
# _TRUSTED has lost nothing by that; the others are redone in logarithms.
_HEADROOM, _TRUSTED = 345.0, 1e20


@dataclass
class Barycenter:
    """A barycenter, and its duality gap relative to ``g`` times the total mass."""

    masses: np.ndarray
    gap: float
    n_iter: int


def sinkhorn_barycenter(
    backend: Backend,
    masses: np.ndarray,
    blocks: Sequence[Block],
    blur: float,
    relaxation: float,
    tol: float,
) -> Barycenter:
    """Compute one barycenter.

    Parameters
    ----------
    backend : Backend
        The device.
    masses : ndarray, shape (n_subjects, n_sites)
        Non-negative masses, of the order of 1 at most.
    blocks : list of Block
        The finite part of C. Each site that has mass is a row of exactly one.
    blur : float
        The weight of the entropy, in the units of the distances.
    relaxation : float
        g, in the same units.
    tol : float
        The relative duality gap to stop at.
    """
    xp, used = backend.xp, masses.sum(axis=0) > 0
    if not used.any():
        return Barycenter(np.zeros(len(used)), 0.0, 0)
    masses = xp.asarray(masses)
    blocks = [
        Block(*map(xp.asarray, (rows[used[rows]], columns, values[used[rows]])))
        for rows, columns, values in blocks
        if used[rows].any()
    ]
    current = max(blur, relaxation / _EASY_STIFFNESS)
    potential, n_iter = xp.log(masses[masses > 0]), 0
    while True:
        sinkhorn = _Sinkhorn(backend, masses, blocks, current, relaxation)
        step, n_steps = sinkhorn.run(potential, tol)
        n_iter += n_steps
        if not np.isfinite(step.gap):
            raise FloatingPointError("The Wasserstein barycenter overflowed.")
        if current == blur:
            barycenter = backend.to_host(xp.exp(step.log_barycenter))
            return Barycenter(barycenter, step.gap, n_iter)
        sharper = max(blur, current / 2)
        # Of a potential, only the part that is a price grows as the blur shrinks.
        log_masses = sinkhorn.log_masses
        potential = log_masses + (step.following - log_masses) * (current / sharper)
        current = sharper


@dataclass
class _Step:
    """What follows from one potential."""

    log_barycenter: Array
    gap: float
    following: Array
    dual: float  # once the following potential is taken


class _Sinkhorn:
    """The iteration at one blur. A potential is log(u) at each positive mass."""

    def __init__(
        self,
        backend: Backend,
        masses: Array,
        blocks: Sequence[Block],
        blur: float,
        relaxation: float,
    ) -> None:
        self.backend, self.xp = backend, backend.xp
        self.atoms, self.stiffness = masses > 0, relaxation / blur
        self.log_masses = self.xp.log(masses[self.atoms])
        self.total = float(masses.sum())
        self.forward, self.backward = [], []
        for rows, columns, values in blocks:
            logs = self.xp.multiply(values, -1 / blur, dtype=float)
            kernel, logs_t = self._flushed_exp(logs), self.xp.ascontiguousarray(logs.T)
            self.forward.append((rows, columns, kernel, logs_t))
            self.backward.append((columns, rows, kernel.T, logs))

    def run(self, potential: Array, tol: float) -> tuple[_Step, int]:
        """Iterate with Nesterov's momentum, dropped whenever the dual gets worse."""
        best = self._step(potential)
        previous, streak = best.following, 0
        for count in range(_MAX_ITER):
            if not best.gap > tol:
                return best, count
            momentum = streak / (streak + 3)
            trial = self._step(best.following + momentum * (best.following - previous))
            if streak == 0 or trial.dual >= best.dual:
                previous, best, streak = best.following, trial, streak + 1
            else:
                streak = 0
        return best, _MAX_ITER

    def _step(self, potential: Array) -> _Step:
        xp, stiffness, atoms = self.xp, self.stiffness, self.atoms
        power = stiffness / (stiffness + 1)
        log_u = xp.full(atoms.shape, -np.inf)
        log_u[atoms] = potential
        arrival = self._log_convolve(log_u, self.forward, None)
        reached = xp.isfinite(arrival)
        peak = xp.where(reached.any(axis=0), arrival.max(axis=0), 0)
        mean = xp.exp((arrival - peak) * (1 - power)).mean(axis=0)
        log_barycenter = peak + (stiffness + 1) * xp.log(xp.maximum(mean, 1e-300))
        log_v = xp.where(reached, power * (log_barycenter - arrival), -np.inf)
        departure = self._log_convolve(log_v, self.backward, atoms)[atoms]
        following = power * (self.log_masses - departure)
        # The gap is g KL(what the plans send | what the potential asks them to send).
        sent = xp.minimum(potential + departure, 300)
        due = xp.minimum(self.log_masses - potential / stiffness, 300)
        gap = float((xp.exp(sent) * (sent - due - 1) + xp.exp(due)).sum())
        moved = float(xp.exp(xp.minimum(following + departure, 300)).sum())
        return _Step(
            log_barycenter, gap / self.total, following, self.total - moved / power
        )

    def _log_convolve(self, logs: Array, blocks: list[tuple], wanted: Array) -> Array:
        """Compute ``log(exp(logs) @ kernel)`` where it is wanted (None: everywhere)."""
        xp = self.xp
        out = xp.full(logs.shape, -np.inf)
        for origins, targets, kernel, log_kernel_t in blocks:
            at_origins = logs[:, origins]
            needed = xp.isfinite(at_origins).any(axis=1, keepdims=True)
            needed = needed if wanted is None else needed & wanted[:, targets]
            part = self._log_product(at_origins, kernel, log_kernel_t, needed)
            out[:, targets] = xp.logaddexp(out[:, targets], part)
        return out

    def _log_product(
        self, logs: Array, kernel: Array, log_kernel_t: Array, wanted: Array
    ) -> Array:
        """Do the same for one block."""
        xp = self.xp
        peak = xp.maximum(logs.max(axis=1, keepdims=True), -1e300)
        sums = self._flushed_exp(logs - peak) @ kernel
        out = xp.log(xp.maximum(sums, _TRUSTED)) + (peak - 2 * _HEADROOM)
        out = xp.where(wanted, out, -np.inf)
        subjects, columns = xp.nonzero(wanted & (sums < _TRUSTED))
        out[subjects, columns] = self.backend.log_sum_exp(
            logs, subjects, log_kernel_t, columns
        )
        return out

    def _flushed_exp(self, logs: Array) -> Array:
        floor = -2 * _HEADROOM
        values = self.xp.exp(self.xp.maximum(logs, floor) + _HEADROOM)
        return self.xp.where(logs > floor, values, 0)
