"""Newton's method on the dual, stopped by the duality gap.

With ``A`` the derivative of c in ``Theta``, the Hessian is

    blockdiag(M_s + A_s B_s A_s') + A V V' A'

where ``M_s`` is channels x channels. Woodbury's identity inverts each block and then
the coupling, so the cost is linear in the number of subjects. Leaving out the light
sources and sites slows convergence a little, and never changes the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from ..._backends.interface import Array, Backend
from ..convex import Design, Solution, dot_blocks
from .dual import DELTA, Penalty, Potentials

# A mass m adds a curvature of up to m / tau; these are in units of tau * variance.
_LIGHT_SOURCE = 0.1
_LIGHT_SITE = 0.003
_LEAST_CURVATURE = 1e-30  # padding has none
# Subjects per batch, which bounds the temporary arrays.
_CPU_BATCH, _GPU_BATCH = 8, 64
# The shares of mass / tau that stand in for the curvature of the sources, and of the
# sites, that are left out. They affect the speed alone.
_LIGHT_SOURCE_SHARE, _LIGHT_SITE_SHARE = 0.2, 0.12


@dataclass
class _Block:
    """Some subjects' share of the system, as a function of the coupling's solution."""

    schur: Array
    schur_rhs: Array
    mass_change: Array  # B y + V xi at xi = 0
    coupled_change: Callable[[Array], Array]  # what xi adds to it
    directions: Array  # d: the derivative of c in L' Theta, per source
    damped_patterns: Array  # L' M^-1
    damped_gradient: Array


class NewtonSystem:
    """The approximate Hessian at one point.

    At most ``max_sources`` per subject and twice as many sites are taken into it.
    """

    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        noise_levels: Array,
        correlation: Array,
        potentials: Potentials,
        masses: Array,
        max_sources: int,
    ) -> None:
        self.design, self.penalty, self.noise_levels = design, penalty, noise_levels
        self.correlation, self.potentials = correlation, potentials
        self.xp = xp = design.xp
        self.masses = masses.reshape(len(masses), -1)
        # One count for all, so that no step depends on how the subjects are divided up.
        light = _LIGHT_SOURCE * penalty.tau * noise_levels[:, 0]
        most = (self.masses > light).sum(axis=1).max()
        barycenter = xp.exp(potentials.log_barycenter).ravel()
        # The subject with the least noise finds the most sites heavy.
        n_heavy = (barycenter > _LIGHT_SITE * penalty.tau * noise_levels.min()).sum()
        counts = design.backend.to_host(xp.stack([most, n_heavy]))
        most, n_heavy = counts.tolist()
        self.n_sources = min(max(most, 1), max_sources, self.masses.shape[1])
        count = min(max(n_heavy, 1), 2 * max_sources)
        heavy = xp.argpartition(-barycenter, count - 1)[:count]
        self.barycenter = xp.maximum(barycenter[heavy], 1e-200)
        #: Times a subject's ``roots``, this is the mass that it receives.
        self.per_root = self.barycenter / potentials.mean_root.take(heavy)
        transport = penalty.transport
        self.layers, self.sites = heavy // transport.n_sites, heavy % transport.n_sites
        sites, self.slots = self.sites, xp.arange(count)
        if penalty.signed:  # both polarities may be heavy at a site
            sites, self.slots = xp.unique(sites, return_inverse=True)
        self.kernel = design.backend.dense_columns(transport.kernel, sites)

    def solve(self, gradient: Array) -> Array:
        """Compute the descent direction, shaped like the gradient."""
        xp, size = self.xp, _CPU_BATCH if self.xp is np else _GPU_BATCH

        picks = xp.argpartition(-self.masses, self.n_sources - 1, axis=1)
        picks = picks[:, : self.n_sources]
        patterns = self.design.patterns(picks % self.design.n_sources)

        def eliminate(part: slice) -> list[_Block]:
            batches = [
                slice(start, min(start + size, part.stop))
                for start in range(part.start, part.stop, size)
            ]
            return [
                self._eliminate(batch, picks[batch], patterns[batch], gradient[batch])
                for batch in batches
            ]

        parts = self.design.backend.map_slices(eliminate, len(gradient))
        blocks = [block for part in parts for block in part]
        schur = sum(block.schur for block in blocks)
        schur_rhs = sum(block.schur_rhs for block in blocks)
        coupling = xp.linalg.solve(schur + xp.eye(len(self.sites)), schur_rhs)
        steps = []
        for block in blocks:
            mass_change = block.mass_change + block.coupled_change(coupling)
            currents = mass_change[..., None, None] * block.directions
            currents = currents.reshape(len(currents), -1, currents.shape[-1])
            correction = _transpose(currents) @ block.damped_patterns
            steps.append(-block.damped_gradient - correction)
        return xp.concatenate(steps)

    def _eliminate(
        self, part: slice, picks: Array, patterns: Array, gradient: Array
    ) -> _Block:
        """Solve some subjects' blocks, and find their terms of the Schur complement."""
        xp, design = self.xp, self.design
        noise_levels, count = self.noise_levels[part], self.n_sources
        subjects = xp.arange(part.start, part.stop)[:, None]
        polarities, sources = picks // design.n_sources, picks % design.n_sources
        masses = self.masses[subjects, picks]
        within, between = self._transport_curvature(
            subjects, polarities, sources, masses
        )
        diagonal = xp.arange(count)
        # The channels are the gain's principal axes, so light sources add a diagonal.
        light_mass = _LIGHT_SOURCE_SHARE * (
            self.masses[part].sum(axis=1) - masses.sum(axis=1)
        )
        light_mass *= (
            1 / self.penalty.tau / gradient.shape[1] + 1 / DELTA
        ) / design.n_orient
        noise_levels = (
            noise_levels + light_mass[:, None, None] * design.channel_power[part]
        )
        norm_curvature = None
        if self.penalty.signed:
            directions = (1.0 - 2.0 * polarities)[..., None, None]
        else:
            strength = self.potentials.strength[subjects, 0, sources]
            directions = self.correlation[subjects, sources] / strength[..., None, None]
            bending = masses / strength  # the norm adds this times (I - d d')
            if directions.shape[2:] == (1, 1):  # then I - d d' is a multiple of d d'
                within[:, diagonal, diagonal] += (
                    bending
                    * (self.penalty.delta / strength) ** 2
                    / xp.maximum(directions[..., 0, 0] ** 2, 1e-12)
                )
            else:
                within[:, diagonal, diagonal] -= bending
                norm_curvature = bending

        if norm_curvature is None:
            damped, damped_gradient = patterns / noise_levels, gradient / noise_levels
        else:
            damped, damped_gradient = self._damp(
                patterns, gradient, norm_curvature, noise_levels
            )
        rows, n_orient = patterns, design.n_orient
        if directions.shape[3] == 1:  # then a source moves along a single field
            rows, damped = (
                (_transpose(directions) @ fields.reshape(*directions.shape[:3], -1))[
                    :, :, 0
                ]
                for fields in (patterns, damped)
            )
            n_orient, directions = 1, xp.ones((*sources.shape, 1, 1))
        flat = directions.reshape(len(directions), -1, directions.shape[-1])
        gram = rows @ _transpose(damped)
        if flat.shape[2] > 1:
            gram = _sum_orients(gram * (flat @ _transpose(flat)), n_orient)
        right_side = (rows @ _transpose(damped_gradient)) * flat
        right_side = right_side.reshape(len(right_side), count, -1).sum(
            axis=2, keepdims=True
        )
        system = gram @ within
        system[:, diagonal, diagonal] += 1
        solved = xp.linalg.solve(system, xp.concatenate([gram, right_side], axis=2))
        response, free = solved[..., :-1] @ between, solved[..., -1:]
        stacked = between.reshape(-1, between.shape[-1]).T
        return _Block(
            schur=stacked @ response.reshape(stacked.T.shape),
            schur_rhs=-(stacked @ free.ravel()),
            mass_change=-(within @ free)[..., 0],
            coupled_change=lambda xi: (
                between @ xi - (within @ (response @ xi)[..., None])[..., 0]
            ),
            directions=directions,
            damped_patterns=damped,
            damped_gradient=damped_gradient,
        )

    def _transport_curvature(
        self, subjects: Array, polarities: Array, sources: Array, masses: Array
    ) -> tuple[Array, Array]:
        """Compute the transport term's Hessian in c, ``blockdiag(B_s) + V V'``.

        The arguments are (subject, heavy source). It returns B, within each subject, as
        (subject, source, source), and V, which couples the subjects through the heavy
        sites, as (subject, source, site).
        """
        xp, penalty, potentials = self.xp, self.penalty, self.potentials
        n_subjects, tau, g = penalty.transport.group_size, penalty.tau, penalty.g
        layers, sites = self.layers, self.sites
        slope = potentials.slope[subjects, polarities, sources]
        scaling = potentials.scaling[subjects, polarities, sources]
        received = potentials.roots[subjects, layers, sites] * self.per_root
        kernel = self.kernel[penalty.transport.source_sites[subjects, sources]]
        kernel = kernel.take(self.slots, axis=-1)
        if penalty.signed:
            kernel *= polarities[..., None] == layers
        sqrt_received = xp.sqrt(received)
        site_weights = sqrt_received / potentials.arrival[subjects, layers, sites]
        routes = kernel * site_weights[:, None]
        routes *= (scaling * slope)[..., None]
        routes += 1e-100  # keeps denormals, which are slow, out of the products
        within = routes @ _transpose(routes)
        within *= -g / (g + tau) / tau
        carried = (routes @ sqrt_received[..., None])[..., 0]
        # At the sites left out, most of the curvature cancels as it does at the others.
        rest = xp.maximum(masses - carried, 0) * max(_LIGHT_SITE_SHARE, 1 / n_subjects)
        diagonal = xp.arange(masses.shape[1])
        within[:, diagonal, diagonal] += (carried + rest) * slope * (1 / tau + 1 / g)
        routes *= xp.sqrt(
            received / self.barycenter * g / (g + tau) / (tau * n_subjects)
        )[:, None]
        return within, routes

    def _damp(
        self, patterns: Array, gradient: Array, norm_curvature: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        """Multiply both by ``M^-1``; ``M = diagonal + L diag(norm_curvature) L'``."""
        xp, invert = self.xp, self.design.backend.invert_positive
        n_rows, n_channels = patterns.shape[1:]
        curvature = xp.maximum(norm_curvature, _LEAST_CURVATURE)
        curvature = xp.repeat(curvature, self.design.n_orient, axis=1)
        places = xp.arange(min(n_rows, n_channels))
        if n_rows >= n_channels:
            system = _transpose(patterns) @ (curvature[..., None] * patterns)
            system[:, places, places] += diagonal[:, 0]
            inverse = invert(system)
            return patterns @ inverse, gradient @ inverse
        divided = patterns * (1 / diagonal)
        system = divided @ _transpose(patterns)
        system[:, places, places] += 1 / curvature
        solved = invert(system) @ divided
        damped_gradient = gradient / diagonal - gradient @ _transpose(divided) @ solved
        solved *= 1 / curvature[..., None]
        return solved, damped_gradient


def _transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _sum_orients(matrices: Array, n_orient: int) -> Array:
    rows = reduce(add, (matrices[:, orient::n_orient] for orient in range(n_orient)))
    return reduce(add, (rows[..., orient::n_orient] for orient in range(n_orient)))


# Minimising the full dual along a line.

_MAX_TRIALS = 40
_GOOD_ENOUGH = 1.0  # what may be left to gain, relative to what was gained
_NEGLIGIBLE_LOG_MASS = -25.0
_LEAST_GAIN = 1e-13  # of the value; below it, rounding would decide whether to step


@dataclass
class Trial:
    """A point on the line, and the dual's value there."""

    step: float
    value: float
    potentials: Potentials


class Line:
    """The dual at ``Theta + step * direction``, with no product by the gains.

    Parameters
    ----------
    penalty : Penalty
        The transport term.
    quadratic : array-like, shape (3,)
        The other terms, as a polynomial in the step, highest power first.
    start, change : array, shape (subject, source, orient, time)
        ``L' Theta`` (None for zero) and ``L' direction``.
    """

    def __init__(
        self,
        penalty: Penalty,
        quadratic: list[float],
        start: Array | None,
        change: Array,
    ) -> None:
        self.penalty, self.quadratic, self.xp = penalty, quadratic, penalty.xp
        # What Penalty.strength takes is a polynomial in the step, too.
        if penalty.signed:
            self._terms = [
                change[..., 0, 0],
                0.0 if start is None else start[..., 0, 0],
            ]
            return
        dot = partial(dot_blocks, penalty.xp)
        self._terms = [dot(change, change), 0.0, 0.0]
        if start is not None:
            self._terms[1:] = 2 * dot(change, start), dot(start, start)

    def at(self, step: float) -> Trial | None:
        """Evaluate the dual, or return None outside its domain."""
        correlation = self._terms[0]
        for term in self._terms[1:]:
            correlation = correlation * step + term
        potentials = self.penalty.potentials(self.penalty.strength(correlation))
        if potentials is None:
            return None
        value = float(np.polyval(self.quadratic, step)) + potentials.value
        return Trial(step, value, potentials)

    def minimise(self, origin: Trial, step: float, slope: float = -np.inf) -> Trial:
        """Find a nearly lowest point. It is ``origin`` if there is no lower one.

        The transport term is a sum of steep exponentials whose exponents are nearly
        linear, so each trial minimises their secants through the last two points.
        ``slope``, the derivative at the origin, spares that near the optimum.
        """
        best = previous = origin
        low, high = origin.step, np.inf
        for _ in range(_MAX_TRIALS):
            trial = self.at(step)
            if trial is None:
                high, step = step, (best.step + step) / 2
                continue
            better, worse = (trial, best) if trial.value < best.value else (best, trial)
            if worse.step > better.step:
                high = worse.step
            else:
                low = worse.step
            best = better
            gained = origin.value - best.value
            if best is trial and 0.4 < gained / (-slope * step) < 0.55:
                break  # a parabola gives 0.5 at its minimum
            step, predicted = self._minimise_secants(
                previous, trial, low, min(high, 4 * best.step or high)
            )
            previous = best if best is not origin else trial
            if gained > 0 and best.value - predicted < _GOOD_ENOUGH * gained:
                break
            if best is origin:
                step = min(max(step, 0.02 * high), 0.5 * high)
                previous = origin
                if -slope * step < _LEAST_GAIN * abs(origin.value):
                    break
        return best

    def find_silence(
        self, step: float, known: tuple[float, float]
    ) -> tuple[float, float]:
        """Find the step at which the peak of ``H / tau`` is zero, and its slope there.

        ``known`` is another step, with that peak. The peak is convex and nearly linear
        in the step, so secants converge fast.
        """
        ceiling, last = np.inf, known
        for _ in range(10 * _MAX_TRIALS):
            if (trial := self.at(step)) is None:
                ceiling, step = step, (last[0] + step) / 2
                continue
            known, last = last, (step, trial.potentials.peak)
            slope = (last[1] - known[1]) / (last[0] - known[0])
            step -= last[1] / slope
            if abs(last[1]) < 0.05:
                return step, slope
            if not 0 < step < ceiling:
                step = (last[0] + min(ceiling, 3 * last[0])) / 2
        raise FloatingPointError("No penalty was found that silences every source.")

    def _minimise_secants(
        self, one: Trial, other: Trial, low: float, high: float
    ) -> tuple[float, float]:
        xp = self.xp
        first = one.potentials.log_barycenter.ravel()
        second = other.potentials.log_barycenter.ravel()
        peak = max(one.potentials.peak, other.potentials.peak)
        least = min(peak - 5, _NEGLIGIBLE_LOG_MASS)
        matter = xp.flatnonzero(xp.maximum(first, second) > least)
        first, change = first[matter], (second - first)[matter]
        for _ in range(2):
            steps = np.linspace(low, high, 11)
            along = (steps[1:-1, None] - one.step) / (other.step - one.step)
            transport = self.penalty.value(first + xp.asarray(along) * change)
            values = self.penalty.transport.backend.to_host(transport)
            values = values + np.polyval(self.quadratic, steps[1:-1])
            lowest = int(np.argmin(values))
            low, high = steps[lowest], steps[lowest + 2]
        return float(steps[lowest + 1]), float(values[lowest])


# Newton's method on the dual, stopped by the duality gap.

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
        self.design, self.xp, self.signed = design, design.xp, signed

    def peak(self, correlation: Array) -> float:
        """Find the group's largest norm of a source's correlation."""
        peak = float(self.norms(correlation).max())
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
        problem: Quadratic,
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

    def start_cold(self, penalty: Penalty, problem: Quadratic) -> DualPoint:
        """Start from the best multiple of the data."""
        theta = problem.data / problem.noise_levels
        return self.rescale(penalty, problem, theta, self.design.correlate(theta))

    def start_at(
        self, penalty: Penalty, problem: Quadratic, theta: Array, correlation: Array
    ) -> DualPoint:
        """Start from ``theta``, or from a multiple if it makes some mass too large."""
        quadratic = problem.along(0 * theta, theta)
        trial = Line(penalty, quadratic, None, correlation).at(1.0)
        if trial is None or trial.value > 0.75 * sum(quadratic):
            return self.rescale(penalty, problem, theta, correlation)
        masses = penalty.masses(trial.potentials)
        return DualPoint(penalty, theta, correlation, trial.potentials, masses)

    def descend(
        self, problem: Quadratic, point: DualPoint, tol: float, certified: float
    ) -> Solution:
        """Step until the gap is ``tol``. One below ``certified`` leaves no mass out."""
        design, penalty = self.design, point.penalty
        value = problem.along(point.theta, point.theta)[-1] + point.potentials.value
        size, step, least_mass = _FIRST_SIZE, 0.0625, _LEAST_MASS
        group_size = penalty.transport.group_size
        gaps: list[float] = []
        previous: tuple[Array, Array, Array] | None = None
        while True:
            residual, gradient, gap, square = self._gradient(problem, point, least_mass)
            if gap <= certified * abs(value):
                residual, gradient, gap, square = self._gradient(problem, point, 0.0)
            if gap <= tol * abs(value) or len(gaps) == _MAX_ITER:
                break
            gaps.append(gap)
            is_exact = least_mass == 0
            least_mass = _LEAST_MASS * (square / group_size) ** 0.5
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
            direction, slope = _conjugate(problem, gradient, newton, previous)
            previous = gradient, newton, direction
            change = design.correlate(direction)
            quadratic = problem.along(point.theta, direction)
            line = Line(penalty, quadratic, point.correlation, change)
            best = line.minimise(
                Trial(0.0, value, point.potentials),
                1.0 if is_near else min(1.0, 4 * step),
                slope,
            )
            if best.step == 0 and is_exact:  # rounding hides any further descent
                break
            if best.step == 0:  # perhaps through the masses that the gradient left out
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
        self, problem: Quadratic, point: DualPoint, least_mass: float
    ) -> tuple[Array, Array, float, float]:
        """Compute the residual, gradient and gap from the masses above the least.

        The gradient's squared norm comes with them.
        """
        shapes, scales = self.split_currents(point)
        scales *= point.masses.sum(axis=1) > least_mass
        residual = problem.data - self.design.predict(shapes, scales)
        gradient = problem.noise_levels * point.theta - residual
        squares = gradient**2
        gap, square = problem.add_up(squares / problem.noise_levels / 2, squares)
        return residual, gradient, gap, square


def _conjugate(
    problem: Quadratic,
    gradient: Array,
    newton: Array,
    previous: tuple[Array, Array, Array] | None,
) -> tuple[Array, float]:
    """Make up for the Hessian's missing part, by Polak and Ribiere's formula.

    ``previous`` has the last gradient, Newton step and direction. It returns the new
    direction, and the slope along it.
    """
    if previous is None:
        return newton, problem.add_up(newton * gradient)[0]
    old_gradient, old_newton, old_direction = previous
    slope, along_old, above, below = problem.add_up(
        newton * gradient,
        old_direction * gradient,
        newton * (gradient - old_gradient),
        old_newton * old_gradient,
    )
    weight = max(above / below, 0)
    if (mixed := slope + weight * along_old) < 0.5 * slope:
        return newton + weight * old_direction, mixed
    return newton, slope


@dataclass
class Quadratic:
    """The dual's data term, ``sum_s v_s |Theta_s|^2 / 2 - <Theta_s, Y_s>``."""

    data: Array
    noise_levels: Array
    backend: Backend

    def add_up(self, *terms: Array) -> list[float]:
        """Sum each of some fields over the whole group, with one wait for a device."""
        sums = self.backend.xp.stack(terms).reshape(len(terms), -1).sum(axis=1)
        return self.backend.to_host(sums).tolist()

    def along(self, theta: Array, direction: Array) -> list[float]:
        """Expand it as a polynomial in the step, highest power first."""
        scaled = self.noise_levels * theta
        square, linear, constant = self.add_up(
            self.noise_levels * direction**2,
            (scaled - self.data) * direction,
            (scaled / 2 - self.data) * theta,
        )
        return [square / 2, linear, constant]
