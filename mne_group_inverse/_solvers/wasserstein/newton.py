"""Newton's method on the dual, stopped by the duality gap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backends._interface import Array, Backend
from ..convex import Solution
from ..design import Design, dot_blocks
from .dual import Penalty, Potentials
from .hessian import NewtonSystem
from .line_search import Line, Trial

_MAX_ITER = 300
# Sources per subject in the Hessian. It doubles when steps stop paying.
_FIRST_SIZE, _LAST_SIZE = 32, 512
_LEAST_MASS = 1e-4  # that a gradient takes in; later, relative to its own size


@dataclass
class DualPoint:
    """A feasible ``Theta``, and what has been computed from it."""

    penalty: Penalty
    theta: Array
    correlation: Array  # L' Theta
    potentials: Potentials
    masses: Array


class Newton:
    """The steps on one design, which may be the whole or a screened part."""

    def __init__(self, design: Design, signed: bool) -> None:
        self.design, self.xp, self.peers = design, design.xp, design.peers
        self.signed = signed

    def peak(self, correlation: Array) -> float:
        """Find the group's largest norm of a source's correlation."""
        peak = self.peers.max(float(self.norms(correlation).max()))
        if not np.isfinite(peak):
            raise FloatingPointError("The whitened data overflow; check their units.")
        return peak

    def norms(self, blocks: Array) -> Array:
        """Take the norm of each (subject, source) over orientations and time."""
        return self.xp.sqrt(dot_blocks(self.xp, blocks, blocks))

    def split_currents(self, point: DualPoint) -> tuple[Array, Array]:
        """Give X as (subject, source, orient, time) times (subject, source)."""
        if self.signed:
            scales = point.masses[:, 0] - point.masses[:, 1]
            return self.xp.ones(point.correlation.shape), scales
        return point.correlation, (point.masses / point.potentials.strength)[:, 0]

    def rescale(
        self,
        penalty: Penalty,
        problem: "Quadratic",
        theta: Array,
        correlation: Array,
        guess: float = 1.0,
    ) -> DualPoint:
        """Start from the best multiple of ``theta``, which is always feasible."""
        ray = Line(penalty, problem.along(0 * theta, theta), None, correlation)
        origin = ray.at(0.0)
        assert origin is not None
        best = ray.minimise(origin, min(2.5 / max(self.peak(correlation), 2.5), guess))
        return DualPoint(
            penalty,
            best.step * theta,
            best.step * correlation,
            best.potentials,
            penalty.masses(best.potentials),
        )

    def start_cold(self, penalty: Penalty, problem: "Quadratic") -> DualPoint:
        """Start from the best multiple of the data."""
        theta = problem.data / problem.noise_levels
        return self.rescale(penalty, problem, theta, self.design.correlate(theta))

    def start_at(
        self, penalty: Penalty, problem: "Quadratic", theta: Array, correlation: Array
    ) -> DualPoint:
        """Start from ``theta``, or from a multiple if it makes some mass too large."""
        quadratic = problem.along(0 * theta, theta)
        trial = Line(penalty, quadratic, None, correlation).at(1.0)
        if trial is None or trial.value > 0.75 * sum(quadratic):
            return self.rescale(penalty, problem, theta, correlation)
        masses = penalty.masses(trial.potentials)
        return DualPoint(penalty, theta, correlation, trial.potentials, masses)

    def descend(
        self, problem: "Quadratic", point: DualPoint, tol: float, certified: float
    ) -> Solution:
        """Step until the gap is ``tol``. One below ``certified`` leaves no mass out."""
        design, penalty = self.design, point.penalty
        value = problem.along(point.theta, point.theta)[-1]
        value += float(penalty.value(point.potentials.log_barycenter.ravel()))
        size, step, least_mass = _FIRST_SIZE, 0.0625, _LEAST_MASS
        group_size = penalty.transport.group_size
        gaps: list[float] = []
        previous: tuple[Array, Array, Array] | None = None
        while True:
            residual, gradient, gap = self._gradient(problem, point, least_mass)
            if gap <= certified * abs(value):
                residual, gradient, gap = self._gradient(problem, point, 0.0)
            if gap <= tol * abs(value) or len(gaps) == _MAX_ITER:
                break
            gaps.append(gap)
            is_exact = least_mass == 0
            mean_square = problem.inner(gradient, gradient) / group_size
            least_mass = _LEAST_MASS * mean_square**0.5
            is_near = gap < 0.1 * abs(value)
            is_slow = len(gaps) % 4 == 0 and gap > 0.1 * max(gaps[-5:-3])
            if is_slow and (is_near or len(gaps) > 24):
                size = min(2 * size, _LAST_SIZE)
            newton = NewtonSystem(
                design,
                penalty,
                problem.noise_levels,
                point.correlation,
                point.potentials,
                point.masses,
                size,
            ).solve(gradient)
            direction = newton
            if previous is not None:
                direction = _conjugate(problem.inner, gradient, newton, *previous)
            previous = gradient, newton, direction
            change = design.correlate(direction)
            quadratic = problem.along(point.theta, direction)
            line = Line(penalty, quadratic, point.correlation, change)
            best = line.minimise(
                Trial(0.0, value, point.potentials),
                1.0 if is_near else min(1.0, 4 * step),
                problem.inner(gradient, direction),
            )
            if best.step == 0 and is_exact:  # rounding hides any further descent
                break
            if best.step == 0:  # the masses that the gradient left out may be to blame
                least_mass, previous = 0.0, None
                continue
            step, value = best.step, best.value
            change *= step
            change += point.correlation
            theta = point.theta + step * direction
            masses = penalty.masses(best.potentials)
            point = DualPoint(penalty, theta, change, best.potentials, masses)
        if not np.isfinite(gap + value):
            raise FloatingPointError("The Wasserstein solver overflowed.")
        shapes, scales = self.split_currents(point)
        return Solution(
            amplitudes=self.norms(shapes) * self.xp.abs(scales),
            masses=point.masses,
            residual=residual,
            objective=gap - value,
            gap=gap / abs(value),
            n_iter=len(gaps),
            state=point,
        )

    def _gradient(
        self, problem: "Quadratic", point: DualPoint, least_mass: float
    ) -> tuple[Array, Array, float]:
        """Compute the residual, gradient and gap from the masses above the least."""
        shapes, scales = self.split_currents(point)
        scales *= point.masses.sum(axis=1) > least_mass
        residual = problem.data - self.design.predict(shapes, scales)
        gradient = problem.noise_levels * point.theta - residual
        return (
            residual,
            gradient,
            problem.inner(gradient, gradient / problem.noise_levels) / 2,
        )


def _conjugate(
    inner: Callable[[Array, Array], float],
    gradient: Array,
    newton: Array,
    old_gradient: Array,
    old_newton: Array,
    old_direction: Array,
) -> Array:
    """Make up for the Hessian's missing part, by Polak and Ribiere's formula."""
    weight = inner(newton, gradient - old_gradient) / inner(old_newton, old_gradient)
    mixed = newton + max(weight, 0) * old_direction
    return mixed if inner(mixed, gradient) < 0.5 * inner(newton, gradient) else newton


@dataclass
class Quadratic:
    """The dual's data term, ``sum_s v_s |Theta_s|^2 / 2 - <Theta_s, Y_s>``."""

    data: Array
    noise_levels: Array
    backend: Backend

    def inner(self, fields: Array, others: Array) -> float:
        """Take the inner product over the whole group."""
        return self.backend.peers.sum(float((fields * others).sum()))

    def along(self, theta: Array, direction: Array) -> list[float]:
        """Expand it as a polynomial in the step, highest power first."""
        terms = (
            self.noise_levels * direction**2 / 2,
            (self.noise_levels * theta - self.data) * direction,
            (self.noise_levels * theta / 2 - self.data) * theta,
        )
        return list(self.backend.peers.sum(tuple(float(term.sum()) for term in terms)))
