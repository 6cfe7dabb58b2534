"""Newton's method on the dual, stopped by the duality gap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._backends import Array
from ..convex import Solution
from ..design import Design
from ..peers import Peers
from .dual import SHARPNESS, Penalty, Potentials, Transport
from .hessian import NewtonSystem
from .line_search import Line, Trial

_MAX_ITER = 300
# Sources per subject in the Hessian. It doubles when steps stop paying.
_FIRST_SIZE, _LAST_SIZE = 64, 512


@dataclass
class DualPoint:
    """A feasible ``Theta``, and what has been computed from it."""

    penalty: Penalty
    theta: Array
    correlation: Array  # L' Theta
    potentials: Potentials
    masses: Array


class WassersteinSolver:
    """A ``ConvexSolver`` for the Wasserstein penalty.

    Parameters
    ----------
    design : Design
        The gains.
    transport : Transport
        The sources' places on the template.
    signed : bool
        Whether positive and negative currents have a barycenter each. This needs
        one orientation and one sample.
    """

    def __init__(self, design: Design, transport: Transport, signed: bool) -> None:
        self.design, self.xp, self.peers = design, design.xp, design.peers
        self.penalty = Penalty(transport, signed)

    def silencing_penalty(self, data: Array, noise_levels: Array) -> float:
        """Find the penalty at which the barycenter's peak potential, H, is zero.

        Entropy leaves tiny masses at any penalty, but above this one they fall
        exponentially.
        """
        correlation = self.design.correlate(data / noise_levels[:, None, None])
        peak = self._peak(correlation)
        if peak == 0:
            return 0.0
        ray = Line(self.penalty, [0.0], None, correlation)

        # The peak of H is convex and nearly linear in 1 / penalty: take secant steps.
        known: list[tuple[float, float]] = []
        step, ceiling = 1.0, np.inf
        for _ in range(_MAX_ITER):
            if (trial := ray.at(step / peak)) is None:
                ceiling = step
            else:
                known.append((step, float(trial.potentials.log_barycenter.max())))
            (before, rise), (last, excess) = ([(0.0, -SHARPNESS), *known])[-2:]
            step = last - excess * (last - before) / (excess - rise)
            if abs(excess) < 0.05:
                return peak / step
            if not 0 < step < ceiling:
                step = (last + min(ceiling, 3 * last)) / 2
        raise FloatingPointError("No penalty was found that silences every source.")

    def solve(
        self,
        data: Array,
        noise_levels: Array,
        weights: Array | None = None,
        start: Solution | None = None,
        tol: float = 1e-6,
    ) -> Solution:
        """Solve one problem; see ``ConvexSolver``."""
        penalty = replace(self.penalty, weights=weights)
        problem = _Quadratic(data, noise_levels[:, None, None], self.peers)
        if start is None:
            theta = data / problem.noise_levels
            point = self._rescale(penalty, problem, theta, self.design.correlate(theta))
        elif (point := start.state).penalty.weights is not weights:
            point = self._rescale(penalty, problem, point.theta, point.correlation)
        return self._descend(problem, point, tol)

    def plans(
        self, solution: Solution, supports: list[np.ndarray]
    ) -> list[sparse.csr_array]:
        """Tell which share of some sources' mass goes to each site."""
        point, transport, xp = solution.state, self.penalty.transport, self.xp
        backend = transport.backend
        scalings = self.penalty.site_scalings(point.potentials)
        plans = []
        for subject, support in enumerate(map(xp.asarray, supports)):
            if not len(support):
                plans.append(sparse.csr_array((0, transport.n_sites)))
                continue
            sites, slots = xp.unique(
                transport.source_sites[subject, support], return_inverse=True
            )
            kernel = backend.dense_columns(transport.kernel, sites).T[slots]
            polarities = point.masses[subject][:, support].argmax(axis=0)
            plan = kernel * scalings[subject, polarities]
            plan *= plan > 1e-4 * plan.max(axis=1, keepdims=True)
            plan /= plan.sum(axis=1, keepdims=True)
            plans.append(sparse.csr_array(backend.to_host(plan)))
        return plans

    def _peak(self, correlation: Array) -> float:
        peak = self.peers.max(float(self._norms(correlation).max()))
        if not np.isfinite(peak):
            raise FloatingPointError("The whitened data overflow; check their units.")
        return peak

    def _norms(self, blocks: Array) -> Array:
        return self.xp.sqrt(self.xp.einsum("siot,siot->si", blocks, blocks))

    def _split_currents(self, point: DualPoint) -> tuple[Array, Array]:
        """Give X as (subject, source, orient, time) times (subject, source)."""
        if self.penalty.signed:
            scales = point.masses[:, 0] - point.masses[:, 1]
            return self.xp.ones(point.correlation.shape), scales
        return point.correlation, (point.masses / point.potentials.strength)[:, 0]

    def _rescale(
        self, penalty: Penalty, problem: "_Quadratic", theta: Array, correlation: Array
    ) -> DualPoint:
        """Start from the best multiple of ``theta``, which is always feasible."""
        ray = Line(penalty, problem.along(0 * theta, theta), None, correlation)
        origin = ray.at(0.0)
        assert origin is not None
        best = ray.minimise(origin, 2.5 / max(self._peak(correlation), 2.5))
        return DualPoint(
            penalty,
            best.step * theta,
            best.step * correlation,
            best.potentials,
            penalty.masses(best.potentials),
        )

    def _descend(self, problem: "_Quadratic", point: DualPoint, tol: float) -> Solution:
        design, penalty = self.design, point.penalty
        value = problem.along(point.theta, point.theta)[-1]
        value += float(penalty.value(point.potentials.log_barycenter.ravel()))
        size, step, least_mass = _FIRST_SIZE, 0.0625, 1e-4
        group_size = penalty.transport.group_size
        gaps: list[float] = []
        previous: tuple[Array, Array, Array] | None = None
        while True:
            residual, gradient, gap = self._gradient(problem, point, least_mass)
            if gap <= tol * abs(value):  # the certificate leaves nothing out
                residual, gradient, gap = self._gradient(problem, point, 0.0)
            if gap <= tol * abs(value) or len(gaps) == _MAX_ITER:
                break
            gaps.append(gap)
            mean_square = problem.inner(gradient, gradient) / group_size
            least_mass = 1e-4 * mean_square**0.5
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
            if best.step == 0:  # rounding hides any further descent
                residual, gradient, gap = self._gradient(problem, point, 0.0)
                break
            step, value = best.step, best.value
            change *= step
            change += point.correlation
            theta = point.theta + step * direction
            masses = penalty.masses(best.potentials)
            point = DualPoint(penalty, theta, change, best.potentials, masses)
        if not np.isfinite(gap + value):
            raise FloatingPointError("The Wasserstein solver overflowed.")
        shapes, scales = self._split_currents(point)
        return Solution(
            amplitudes=self._norms(shapes) * self.xp.abs(scales),
            masses=point.masses,
            residual=residual,
            objective=gap - value,
            gap=gap / abs(value),
            n_iter=len(gaps),
            state=point,
        )

    def _gradient(
        self, problem: "_Quadratic", point: DualPoint, least_mass: float
    ) -> tuple[Array, Array, float]:
        """Compute the residual, gradient and gap from the masses above the least."""
        shapes, scales = self._split_currents(point)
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
class _Quadratic:
    """The dual's data term, ``sum_s v_s |Theta_s|^2 / 2 - <Theta_s, Y_s>``."""

    data: Array
    noise_levels: Array
    peers: Peers

    def inner(self, fields: Array, others: Array) -> float:
        """Take the inner product over the whole group."""
        return self.peers.sum(float((fields * others).sum()))

    def along(self, theta: Array, direction: Array) -> list[float]:
        """Expand it as a polynomial in the step, highest power first."""
        terms = (
            self.noise_levels * direction**2 / 2,
            (self.noise_levels * theta - self.data) * direction,
            (self.noise_levels * theta / 2 - self.data) * theta,
        )
        return list(self.peers.sum(tuple(float(term.sum()) for term in terms)))
