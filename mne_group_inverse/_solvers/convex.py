"""What the sparse convex solvers have in common.

Each minimises ``sum_s |Y_s - L_s X_s|^2 / (2 v_s) + penalty(X)``. The penalty has
strength 1: to multiply it by ``lam``, divide the data by ``lam``. ``v`` is called
``noise_levels``: the concomitant step sets it to each residual's RMS, not its square.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from .._backends._interface import Array


@dataclass
class Solution:
    """A solution, with the relative duality gap that it is certified to."""

    amplitudes: Array  # (subject, source): the norm of X over orientations and time
    masses: Array  # what the penalty charges for; the shape depends on the solver
    residual: Array
    objective: float
    gap: float
    n_iter: int
    state: Any  # lets the same solver resume from here


class ConvexSolver(Protocol):
    """A penalty, and the means to minimise it on one Design."""

    def silencing_penalty(self, data: Array, noise_levels: Array) -> float:
        """Find the smallest number to divide the data by for an empty solution."""

    def solve(
        self,
        data: Array,
        noise_levels: Array,
        weights: Array | None,
        start: Solution | None,
        tol: float,
    ) -> Solution:
        """Solve until the gap is ``tol``, or no more progress is possible.

        ``weights`` multiply the price of each mass. ``start`` may be the solution for
        other data, noise levels or weights.
        """
