"""Newton's method on the dual, stopped by the duality gap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._backends import Array
from ..convex import Solution
from ..design import Design
from ..peers import Peers
from . import screening
from .dual import SHARPNESS, Penalty, Potentials, Transport
from .hessian import NewtonSystem
from .line_search import Line, Trial

_MAX_ITER = 300
# Sources per subject in the Hessian. It doubles when steps stop paying.
_FIRST_SIZE, _LAST_SIZE = 32, 512
# Screening begins at the first gap. Beyond the second, what it leaves out matters.
_SCREENING_GAP, _SCREENED_TOL = 0.3, 1e-5
_FAINT_MASS = 1e-5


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
        known, step = (0.0, -float(SHARPNESS)), 1 / peak
        if screening.is_worthwhile(self.design, self.penalty):
            is_loud = screening.find_loud(self.penalty, self._norms(correlation))
            screen = screening.Screen(self.design, self.penalty, is_loud)
            smaller = Line(screen.penalty, [0.0], None, screen.take(correlation))
            step, slope = smaller.find_silence(step, known)
            if (trial := ray.at(step)) is not None:
                known = step, float(trial.potentials.log_barycenter.max())
                step -= known[1] / slope
                if abs(known[1]) < 0.3:  # the slope is then as good as exact
                    return 1 / step
        return 1 / ray.find_silence(step, known)[0]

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
        is_screened, n_iter = screening.is_worthwhile(self.design, penalty), 0
        if start is not None:
            point = start.state
        elif is_screened:
            point, n_iter = self._descend_thinned(penalty, problem)
        else:
            point = self._start_cold(penalty, problem)
        if is_screened:
            if point.penalty.weights is weights:
                # Until the gap is small, the masses do not show which sites matter.
                rough = self._descend(problem, point, max(tol, _SCREENING_GAP), tol)
                point, n_iter = rough.state, n_iter + rough.n_iter
                if rough.gap <= tol:
                    return replace(rough, n_iter=n_iter)
            point, count = self._descend_screened(penalty, problem, point, tol)
            n_iter += count
        elif point.penalty.weights is not weights:
            point = self._rescale(penalty, problem, point.theta, point.correlation)
        solution = self._descend(problem, point, tol, tol)
        return replace(solution, n_iter=n_iter + solution.n_iter)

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
        self,
        penalty: Penalty,
        problem: "_Quadratic",
        theta: Array,
        correlation: Array,
        guess: float = 1.0,
    ) -> DualPoint:
        """Start from the best multiple of ``theta``, which is always feasible."""
        ray = Line(penalty, problem.along(0 * theta, theta), None, correlation)
        origin = ray.at(0.0)
        assert origin is not None
        best = ray.minimise(origin, min(2.5 / max(self._peak(correlation), 2.5), guess))
        return DualPoint(
            penalty,
            best.step * theta,
            best.step * correlation,
            best.potentials,
            penalty.masses(best.potentials),
        )

    def _start_cold(self, penalty: Penalty, problem: "_Quadratic") -> DualPoint:
        theta = problem.data / problem.noise_levels
        return self._rescale(penalty, problem, theta, self.design.correlate(theta))

    def _on(self, screen: screening.Screen) -> "WassersteinSolver":
        return WassersteinSolver(
            screen.design, screen.penalty.transport, self.penalty.signed
        )

    def _descend_thinned(
        self, penalty: Penalty, problem: "_Quadratic"
    ) -> tuple[DualPoint, int]:
        """Take the first steps on a sample of the sites; also count them."""
        screen = screening.Screen(self.design, penalty, screening.thin_out(penalty))
        smaller = self._on(screen)
        start = smaller._start_cold(screen.penalty, problem)
        solution = smaller._descend(problem, start, _SCREENING_GAP, 0.0)
        theta = solution.state.theta
        point = self._rescale(
            penalty, problem, theta, self.design.correlate(theta), 0.85
        )
        return point, solution.n_iter

    def _descend_screened(
        self, penalty: Penalty, problem: "_Quadratic", near: DualPoint, tol: float
    ) -> tuple[DualPoint, int]:
        """Solve on a point's heavy sites, with the field of the others held fixed."""
        barycenter = np.exp(near.potentials.log_barycenter)
        is_heavy = screening.find_heavy(penalty, near.masses, barycenter)
        screen = screening.Screen(self.design, penalty, is_heavy)
        smaller, rest = self._on(screen), problem
        # The first reweighting raises the price of all light sources, and they vanish.
        if (near.penalty.weights is None) == (penalty.weights is None):
            shapes, scales = self._split_currents(near)
            scales *= ~screen.has_source & (near.masses.sum(axis=1) > _FAINT_MASS)
            rest = replace(
                problem, data=problem.data - self.design.predict(shapes, scales)
            )
        start = smaller._start_at(
            screen.penalty, rest, near.theta, screen.take(near.correlation)
        )
        solution = smaller._descend(rest, start, max(tol / 2, _SCREENED_TOL), 0.0)
        theta = solution.state.theta
        point = self._start_at(penalty, problem, theta, self.design.correlate(theta))
        return point, solution.n_iter

    def _start_at(
        self, penalty: Penalty, problem: "_Quadratic", theta: Array, correlation: Array
    ) -> DualPoint:
        """Start from ``theta``, or from a multiple if it makes some mass too large."""
        quadratic = problem.along(0 * theta, theta)
        trial = Line(penalty, quadratic, None, correlation).at(1.0)
        if trial is None or trial.value > 0.75 * sum(quadratic):
            return self._rescale(penalty, problem, theta, correlation)
        masses = penalty.masses(trial.potentials)
        return DualPoint(penalty, theta, correlation, trial.potentials, masses)

    def _descend(
        self, problem: "_Quadratic", point: DualPoint, tol: float, certified: float
    ) -> Solution:
        """Step until the gap is ``tol``. One below ``certified`` leaves no mass out."""
        design, penalty = self.design, point.penalty
        value = problem.along(point.theta, point.theta)[-1]
        value += float(penalty.value(point.potentials.log_barycenter.ravel()))
        size, step, least_mass = _FIRST_SIZE, 0.0625, 1e-4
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
