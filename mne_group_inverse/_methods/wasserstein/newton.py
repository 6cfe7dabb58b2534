"""Newton's method on the dual, stopped by the duality gap.

With ``A`` the derivative of c in ``Theta``, the Hessian is

    blockdiag(M_s + A_s B_s A_s') + A V V' A'

where ``M_s`` is channels x channels. Woodbury's identity inverts each block and then
the coupling, so the cost is linear in the number of subjects. Leaving out the light
sources and sites slows convergence a little, and never changes the optimum.

The gradient borders each matrix, as one more source that has no curvature, and one more
site that only it reaches. So the same products give the right-hand sides too. For the
kernels, see ``dual.py``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._backends.cpu import kernel
from ..._backends.interface import Array, Backend, add_up
from ..convex import Design, Solution, dot_blocks
from .dual import DELTA, KAPPA, TAU, TINY, Line, Penalty, Potentials, Trial

# A mass m adds a curvature of up to m / tau; these are in units of tau * variance.
_LIGHT_SOURCE = 0.1
_LIGHT_SITE = 0.003
# Subjects per batch, which bounds the temporary arrays.
_CPU_BATCH, _GPU_BATCH = 8, 64
# The shares of mass / tau that stand in for the curvature of the sources, and of the
# sites, that are left out. They affect the speed alone.
_LIGHT_SOURCE_SHARE, _LIGHT_SITE_SHARE = 0.2, 0.12


class _Heavy(NamedTuple):
    """Some subjects' heavy sources, on channels whose noise level is 1. Bordered."""

    routes: Array  # (subject, source, site): B is ``diagonal - routes routes'``
    diagonal: Array  # (subject, source, source)
    between: Array  # V: (subject, source, site)
    fields: Array  # (subject, row, channel): each one's gain, then the gradient
    curved: Array  # P, for ``M = I + P' P``; the gains alone
    directions: Array  # (subject, row, time): the derivative of c in L' Theta
    deviations: Array  # (subject, channel): what the channels were divided by


class _Block(NamedTuple):
    """What is left of them, once their part of the system is solved."""

    changes: Array  # (subject, source, site): from the coupling to the masses
    directions: Array
    damped: Array  # the fields times M^-1
    deviations: Array


def solve_newton(
    design: Design, point: DualPoint, gradient: Gradient, max_sources: int
) -> Array:
    """Compute the descent direction, shaped like the gradient.

    At most ``max_sources`` per subject and twice as many sites enter the Hessian.
    """
    xp, backend = design.xp, design.backend
    heavy = _describe_heavy(design, point, gradient, max_sources)
    size = _CPU_BATCH if xp is np else _GPU_BATCH

    def eliminate(part: slice) -> list[tuple[_Block, Array]]:
        starts = range(part.start, part.stop, size)
        batches = [slice(start, min(start + size, part.stop)) for start in starts]
        if batches == [slice(0, design.n_subjects)]:
            return [_eliminate(design, point.penalty.signed, heavy)]
        parts = (_Heavy(*(array[batch] for array in heavy)) for batch in batches)
        return list(map(partial(_eliminate, design, point.penalty.signed), parts))

    solved = chain(*backend.map_slices(eliminate, design.n_subjects))
    blocks, complements = zip(*solved, strict=True)
    # The border's row says that the gradient's own weight is 1.
    schur = add_up(complements)
    schur[-1] = 0
    identity = backend.identity(len(schur))
    coupling = xp.linalg.solve(schur + identity, identity[-1])
    steps = []
    for block in blocks:
        n_subjects, n_rows, n_times = block.directions.shape
        steps.append(xp.empty((n_subjects, n_times, design.n_channels)))
        sizes = *steps[-1].shape, n_rows, design.n_orient
        changes = block.changes @ coupling
        backend.run_each(_combine_fields, sizes, changes, *block[1:], steps[-1])
    return steps[0] if len(steps) == 1 else xp.concatenate(steps)


def _describe_heavy(
    design: Design, point: DualPoint, gradient: Gradient, max_sources: int
) -> _Heavy:
    """Choose as many sources for each subject, and compute their curvature."""
    xp, backend, penalty = design.xp, design.backend, point.penalty
    transport, potentials = penalty.transport, point.potentials
    masses = point.masses.reshape(design.n_subjects, -1)
    count = min(max(gradient.n_heavy_sources, 1), max_sources)
    n_sites = min(max(gradient.n_heavy_sites, 1), 2 * max_sources)
    picks = xp.ascontiguousarray(xp.argpartition(masses, -count, axis=1)[:, -count:])
    places = xp.argpartition(potentials.barycenter, -n_sites, axis=None)[-n_sites:]
    sources, sites = picks, places
    if penalty.signed:
        sources, sites = picks % design.n_sources, places % transport.n_sites
    columns = backend.dense_columns(transport.kernel, sites)

    n_subjects, n_times, n_channels = gradient.values.shape
    n_rows = count * design.n_orient
    shapes = _Heavy(
        routes=(count + 1, n_sites + 1),
        diagonal=(count + 1, count + 1),
        between=(count + 1, n_sites + 1),
        fields=(n_rows + n_times, n_channels),
        curved=(n_rows, n_channels),
        directions=(n_rows + n_times, n_times),
        deviations=(n_channels,),
    )
    heavy = _Heavy(*(xp.empty((n_subjects, *shape)) for shape in shapes))
    backend.run_each(
        _find_routes,
        (*penalty.shape, transport.n_sites, count, n_sites),
        *(picks, places, columns, transport.source_sites, point.masses),
        *(potentials.strength, potentials.slope, potentials.scaling),
        *(potentials.arrival, potentials.roots),
        *(potentials.mean_root, potentials.barycenter),
        *heavy[:3],
    )
    backend.run_each(
        _scale_fields,
        (*penalty.shape, count, design.n_orient, n_times, n_channels),
        *(picks, point.masses, potentials.strength, point.correlation),
        *(design.patterns(sources), design.channel_power),
        *(gradient.values, gradient.noise_levels),
        *heavy[3:],
    )
    return heavy


def _eliminate(design: Design, is_signed: bool, heavy: _Heavy) -> tuple[_Block, Array]:
    """Solve some subjects' blocks, and find their term of the Schur complement."""
    xp, backend, fields = design.xp, design.backend, heavy.fields
    damped = fields if is_signed else _damp(backend, fields, heavy.curved)
    gram = xp.empty(heavy.diagonal.shape)
    sizes = *heavy.directions.shape, design.n_orient
    products = fields @ _transpose(damped)
    backend.run_each(_sum_rows, sizes, products, heavy.directions, gram)
    within = heavy.diagonal - heavy.routes @ _transpose(heavy.routes)
    system = gram @ within + backend.identity(gram.shape[1])
    response = xp.linalg.solve(system, gram @ heavy.between)
    changes, n_sites = heavy.between - within @ response, response.shape[2]
    schur = heavy.between.reshape(-1, n_sites).T @ response.reshape(-1, n_sites)
    return _Block(changes, heavy.directions, damped, heavy.deviations), schur


def _damp(backend: Backend, fields: Array, curved: Array) -> Array:
    """Multiply by the inverse of ``I + P' P``, through the smaller side of P."""
    n_rows, n_channels = curved.shape[1:]
    identity, columns = backend.identity(min(n_rows, n_channels)), _transpose(curved)
    if n_rows >= n_channels:
        return fields @ backend.invert_positive(columns @ curved + identity)
    inverse = backend.invert_positive(curved @ columns + identity)
    return fields - fields @ columns @ inverse @ curved


def _transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


@kernel
def _find_routes(
    first: int,
    stop: int,
    picks: np.ndarray,
    places: np.ndarray,
    columns: np.ndarray,
    source_sites: np.ndarray,
    masses: np.ndarray,
    strength: np.ndarray,
    slope: np.ndarray,
    scaling: np.ndarray,
    arrival: np.ndarray,
    roots: np.ndarray,
    mean_root: np.ndarray,
    barycenter: np.ndarray,
    routes: np.ndarray,
    diagonal: np.ndarray,
    between: np.ndarray,
) -> None:
    """Factor the transport term's Hessian in c, ``blockdiag(B_s) + V V'``.

    ``picks`` index (polarity, source), and ``places`` (polarity, site). The ``columns``
    of the transport's kernel are those of the places.
    """
    n_subjects, n_polarities, n_sources = masses.shape
    factor = np.sqrt(KAPPA / (KAPPA + TAU) / TAU)
    layers, sites = np.divmod(places, roots.shape[2])
    received, weights, shares = np.empty((3, len(places)))
    for s in range(first, stop):
        routes[s], diagonal[s], between[s] = 0, 0, 0
        between[s, -1, -1] = 1
        for k in range(len(places)):
            p, j = layers[k], sites[k]
            share = roots[s, p, j] / mean_root[p, j]
            received[k] = np.sqrt(share * max(barycenter[p, j], 1e-200))
            weights[k] = received[k] / (arrival[s, p, j] + TINY)
            shares[k] = np.sqrt(share / n_subjects)
        for row, pick in enumerate(picks[s]):
            p, i = divmod(pick, n_sources)
            sent, carried = scaling[s, p, i] * slope[s, p, i], 0.0
            near = columns[max(source_sites[s, i], 0)]
            for k in range(len(places)):
                route = 1e-100  # keeps denormals, which are slow, out of the products
                if layers[k] == p:
                    route += near[k] * weights[k] * sent
                carried += route * received[k]
                routes[s, row, k] = factor * route
                between[s, row, k] = factor * route * shares[k]
            # At the sites left out, most of the curvature cancels as at the others.
            rest = max(masses[s, p, i] - carried, 0)
            rest *= max(_LIGHT_SITE_SHARE, 1 / n_subjects)
            curvature = (carried + rest) * slope[s, p, i] * (1 / TAU + 1 / KAPPA)
            if n_polarities == 1:  # the norm adds a multiple of I - d d'; M has the I
                curvature -= masses[s, p, i] / strength[s, p, i]
            diagonal[s, row, row] = curvature


@kernel
def _scale_fields(
    first: int,
    stop: int,
    picks: np.ndarray,
    masses: np.ndarray,
    strength: np.ndarray,
    correlation: np.ndarray,
    patterns: np.ndarray,
    channel_power: np.ndarray,
    gradient: np.ndarray,
    noise_levels: np.ndarray,
    fields: np.ndarray,
    curved: np.ndarray,
    directions: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """Divide the channels by the root of the diagonal of M, and find the directions.

    The channels are the gain's principal axes, so light sources add to that diagonal.
    """
    n_sources, n_orient, n_times = correlation.shape[1:]
    n_rows, is_signed = patterns.shape[1], masses.shape[1] == 2
    for s in range(first, stop):
        light = masses[s].sum() - masses[s].ravel()[picks[s]].sum()
        light *= _LIGHT_SOURCE_SHARE * (1 / TAU / n_times + 1 / DELTA) / n_orient
        variances = noise_levels[s, 0] + max(light, 0) * channel_power[s, 0]
        deviations[s] = np.sqrt(variances)
        inverse = 1 / deviations[s]
        for row in range(n_rows):
            p, i = divmod(picks[s, row // n_orient], n_sources)
            bending = 0 if is_signed else np.sqrt(masses[s, p, i] / strength[s, p, i])
            for channel, scale in enumerate(inverse):
                fields[s, row, channel] = value = patterns[s, row, channel] * scale
                curved[s, row, channel] = bending * value
            for time in range(n_times):
                if is_signed:
                    directions[s, row, time] = -1 if p else 1
                else:
                    along = correlation[s, i, row % n_orient, time]
                    directions[s, row, time] = along / strength[s, p, i]
        fields[s, n_rows:] = gradient[s] * inverse
        directions[s, n_rows:] = np.eye(n_times)


@kernel
def _find_owners(directions: np.ndarray, count: int) -> np.ndarray:
    """Give each row its source, of so many. The gradient's rows are the border's."""
    n_rows, n_times = directions.shape[1:]
    return np.minimum(np.arange(n_rows) // ((n_rows - n_times) // count), count)


@kernel
def _sum_rows(
    first: int,
    stop: int,
    products: np.ndarray,
    directions: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Weight (row, row) by the directions' products, and add up each source's rows."""
    owners = _find_owners(directions, gram.shape[1] - 1)
    for s in range(first, stop):
        weighted = np.dot(directions[s], directions[s].T) * products[s]
        gram[s] = 0
        for row in range(len(owners)):
            sums = gram[s, owners[row]]
            for other in range(len(owners)):
                sums[owners[other]] += weighted[row, other]


@kernel
def _combine_fields(
    first: int,
    stop: int,
    changes: np.ndarray,
    directions: np.ndarray,
    damped: np.ndarray,
    deviations: np.ndarray,
    step: np.ndarray,
) -> None:
    """Subtract each source's damped field, times the change of its mass."""
    owners = _find_owners(directions, changes.shape[1] - 1)
    for s in range(first, stop):
        currents = changes[s][owners] * directions[s].T
        step[s] = -np.dot(currents, damped[s]) / deviations[s]


# The descent.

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


class Gradient(NamedTuple):
    """The dual's gradient at a point, and the numbers that a step is decided by."""

    values: Array
    residual: Array
    noise_levels: Array
    gap: float
    square: float  # of its norm
    data_term: float  # of the dual's value
    n_heavy_sources: int  # of the subject that has the most
    n_heavy_sites: int  # for the subject with the least noise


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
        ray = Line(penalty, problem.along(theta), None, correlation)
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
        quadratic = problem.along(theta)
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
        size, step, least_mass = _FIRST_SIZE, 0.0625, _LEAST_MASS
        group_size = penalty.transport.group_size
        gaps: list[float] = []
        previous: tuple[Array, Array, Array] | None = None
        while True:
            gradient = self._gradient(problem, point, least_mass)
            value = gradient.data_term + point.potentials.value
            if gradient.gap <= certified * abs(value):
                gradient = self._gradient(problem, point, 0.0)
            gap = gradient.gap
            if gap <= tol * abs(value) or len(gaps) == _MAX_ITER:
                break
            gaps.append(gap)
            is_exact = least_mass == 0
            least_mass = _LEAST_MASS * (gradient.square / group_size) ** 0.5
            is_near = gap < 0.1 * abs(value)
            is_slow = len(gaps) % 4 == 0 and gap > 0.1 * max(gaps[-5:-3])
            if is_slow and (is_near or len(gaps) > 24):
                size = min(2 * size, _LAST_SIZE)
            newton = solve_newton(design, point, gradient, size)
            direction, slope, *quadratic = problem.choose_direction(
                point.theta, gradient.values, newton, previous
            )
            previous = gradient.values, newton, direction
            change = design.correlate(direction)
            quadratic.append(gradient.data_term)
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
            step = best.step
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
            residual=gradient.residual,
            objective=gap - value,
            gap=gap / abs(value),
            n_iter=len(gaps),
            state=point,
        )

    def _gradient(
        self, problem: Quadratic, point: DualPoint, least_mass: float
    ) -> Gradient:
        """Compute it from the masses above the least."""
        design, xp, potentials = self.design, self.xp, point.potentials
        sizes = point.penalty.shape
        scales, counts = xp.empty(sizes[::2]), xp.empty(design.n_subjects)
        given = point.masses, potentials.strength, problem.noise_levels, least_mass
        design.backend.run_each(_weigh_sources, sizes, *given, scales, counts)
        shapes = xp.ones(point.correlation.shape) if self.signed else point.correlation
        fields, sums = design.predict(shapes, scales), xp.empty(5)
        residual, values = xp.empty(fields.shape), xp.empty(fields.shape)
        design.backend.run_once(
            _measure_gradient,
            (len(values), values.size, potentials.barycenter.size),
            *(problem.data, problem.noise_levels, point.theta, fields),
            *(counts, potentials.barycenter, residual, values, sums),
        )
        gap, square, data_term, *heavy = design.backend.to_host(sums).tolist()
        numbers = gap, square, data_term, int(heavy[0]), int(heavy[1])
        return Gradient(values, residual, problem.noise_levels, *numbers)


@dataclass
class Quadratic:
    """The dual's data term, ``sum_s v_s |Theta_s|^2 / 2 - <Theta_s, Y_s>``."""

    data: Array
    noise_levels: Array  # (subject, 1, 1)
    backend: Backend

    def along(self, theta: Array) -> list[float]:
        """Expand it in the multiple of ``theta``, highest power first."""
        origin = self.backend.xp.zeros(theta.shape)
        return [*self.choose_direction(origin, origin, theta, None)[2:], 0.0]

    def choose_direction(
        self,
        theta: Array,
        gradient: Array,
        newton: Array,
        previous: tuple[Array, Array, Array] | None,
    ) -> tuple[Array, float, float, float]:
        """Make up for the Hessian's missing part, by Polak and Ribiere's formula.

        ``previous`` has the last gradient, Newton step and direction. It returns the
        new direction, the dual's slope along it, and this term's coefficients of the
        step's square and of the step.
        """
        backend, xp = self.backend, self.backend.xp
        direction, sums = xp.empty(theta.shape), xp.empty(3)
        backend.run_once(
            _conjugate,
            (len(theta), theta.size),
            *(self.data, self.noise_levels, theta, gradient, newton),
            *(previous is not None, *(previous or 3 * (newton,)), direction, sums),
        )
        slope, square, linear = backend.to_host(sums).tolist()
        return direction, slope, square, linear


@kernel
def _weigh_sources(
    first: int,
    stop: int,
    masses: np.ndarray,
    strength: np.ndarray,
    noise_levels: np.ndarray,
    least_mass: float,
    scales: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Give the scales of ``split_currents`` above a mass; and count the heavy ones."""
    for s in range(first, stop):
        counts[s] = (masses[s] > _LIGHT_SOURCE * TAU * noise_levels[s, 0, 0]).sum()
        for i, mass in enumerate(masses[s, 0]):
            if masses.shape[1] == 2:
                scale, mass = mass - masses[s, 1, i], mass + masses[s, 1, i]
            else:
                scale = mass / strength[s, 0, i]
            scales[s, i] = 0 if mass <= least_mass else scale


def _measure_gradient(
    data: np.ndarray,
    noise_levels: np.ndarray,
    theta: np.ndarray,
    fields: np.ndarray,
    counts: np.ndarray,
    barycenter: np.ndarray,
    residual: np.ndarray,
    gradient: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Compute the residual of some fields, the gradient, and the numbers beside it."""
    scaled, residual[:] = noise_levels * theta, data - fields
    gradient[:] = scaled - residual
    sums[:] = (
        np.vdot(gradient, gradient / noise_levels) / 2,
        np.vdot(gradient, gradient),
        np.vdot(scaled / 2 - data, theta),
        counts.max(),
        (barycenter > _LIGHT_SITE * TAU * noise_levels.min()).sum(),
    )


def _conjugate(
    data: np.ndarray,
    noise_levels: np.ndarray,
    theta: np.ndarray,
    gradient: np.ndarray,
    newton: np.ndarray,
    has_previous: bool,
    old_gradient: np.ndarray,
    old_newton: np.ndarray,
    old_direction: np.ndarray,
    direction: np.ndarray,
    sums: np.ndarray,
) -> None:
    """See ``Quadratic.choose_direction``."""
    slope, direction[:] = np.vdot(newton, gradient), newton
    if has_previous:
        above = np.vdot(newton, gradient - old_gradient)
        weight = max(above / np.vdot(old_newton, old_gradient), 0)
        if (mixed := slope + weight * np.vdot(old_direction, gradient)) < 0.5 * slope:
            slope, direction[:] = mixed, newton + weight * old_direction
    square = np.vdot(noise_levels * direction, direction) / 2
    sums[:] = slope, square, np.vdot(noise_levels * theta - data, direction)
