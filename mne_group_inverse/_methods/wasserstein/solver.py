"""The Wasserstein penalty's solver: which sites Newton's method works on, and when."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._backends.cpu import NumbaBackend
from ..._backends.interface import Array, Backend, Gain, Tiles
from ..._utils.parallel import cached_property
from ..convex import Design, Solution
from .dual import SHARPNESS, Line, Penalty, Transport
from .newton import DualPoint, Newton, Quadratic

# Screening begins at the first gap. Beyond the second, what it leaves out matters.
_SCREENING_GAP, _SCREENED_TOL = 0.3, 2e-4
_FAINT_MASS = 1e-5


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
        self.design, self.xp = design, design.xp
        self.penalty = Penalty(transport, signed)
        self.newton = Newton(design, signed)

    def silencing_penalty(self, data: Array, noise_levels: Array) -> float:
        """Find the penalty at which the barycenter's peak potential, H, is zero.

        Entropy leaves tiny masses at any penalty, but above this one they fall
        exponentially.
        """
        correlation = self.design.correlate(data / noise_levels[:, None, None])
        peak = self.newton.peak(correlation)
        if peak == 0:
            return 0.0
        ray = Line(self.penalty, [0.0], None, correlation)
        known, step = (0.0, -float(SHARPNESS)), 1 / peak
        if saves_time(self.design, self.penalty):
            has_power = find_noisy(self.penalty, self.newton.norms(correlation))
            screen = Screen(self.design, self.penalty.transport, has_power)
            part = screen.restrict(self.penalty)
            smaller = Line(part, [0.0], None, screen.take(correlation))
            step, slope = smaller.find_silence(step, known)
            if (trial := ray.at(step)) is not None:
                known = step, trial.potentials.peak
                step = max(step - known[1] / slope, step / 2)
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
        problem = Quadratic(data, noise_levels[:, None, None], self.design.backend)
        is_screened, n_iter = saves_time(self.design, penalty), 0
        screen = None
        if start is not None:
            point, screen = start.state, start.screen
        elif is_screened:
            point, n_iter = self._descend_thinned(penalty, problem)
        else:
            point = self.newton.start_cold(penalty, problem)
        if is_screened:
            if point.penalty.weights is weights:
                # Until the gap is small, the masses do not show which sites matter.
                rough = self.newton.descend(
                    problem, point, max(tol, _SCREENING_GAP), tol
                )
                point, n_iter = rough.state, n_iter + rough.n_iter
                if rough.gap <= tol:
                    return replace(rough, n_iter=n_iter, screen=screen)
            screen = self._choose_screen(point, screen)
            point, count = self._descend_screened(screen, penalty, problem, point, tol)
            n_iter += count
        elif point.penalty.weights is not weights:
            point = self.newton.rescale(
                penalty, problem, point.theta, point.correlation
            )
        solution = self.newton.descend(problem, point, tol, tol)
        return replace(solution, n_iter=n_iter + solution.n_iter, screen=screen)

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
            sites = transport.source_sites[subject, support]
            kernel = backend.dense_columns(transport.kernel, sites).T
            polarities = point.masses[subject][:, support].argmax(axis=0)
            plan = kernel * scalings[subject, polarities]
            plan[plan <= 1e-4 * plan.max(axis=1, keepdims=True)] = 0
            plan /= plan.sum(axis=1, keepdims=True)
            plans.append(sparse.csr_array(backend.to_host(plan)))
        return plans

    @cached_property
    def _thinned(self) -> Screen:
        return Screen(self.design, self.penalty.transport, thin_out(self.penalty))

    def _choose_screen(self, point: DualPoint, last: Screen | None) -> Screen:
        """Keep the last solve's screen, unless the mass has moved or shrunk."""
        sizes = weigh_sites(self.penalty, point)
        least = max(np.sort(sizes)[-int(_MOST_SHARE * len(sizes))], _LEAST_MASS)
        is_heavy = sizes >= least
        if last is not None:
            missed = sizes[is_heavy & ~last.is_kept].sum()
            is_whole = missed <= _MOST_MISSED * sizes[np.isfinite(sizes)].sum()
            if is_whole and last.is_kept.sum() <= _MOST_EXCESS * is_heavy.sum():
                return last
        return Screen(self.design, self.penalty.transport, is_heavy)

    def _descend_thinned(
        self, penalty: Penalty, problem: Quadratic
    ) -> tuple[DualPoint, int]:
        """Take the first steps on a sample of the sites; also count them."""
        smaller = Newton(self._thinned.design, penalty.signed)
        start = smaller.start_cold(self._thinned.restrict(penalty), problem)
        solution = smaller.descend(problem, start, _SCREENING_GAP, 0.0)
        theta = solution.state.theta
        point = self.newton.rescale(
            penalty, problem, theta, self.design.correlate(theta), 0.85
        )
        return point, solution.n_iter

    def _descend_screened(
        self,
        screen: Screen,
        penalty: Penalty,
        problem: Quadratic,
        near: DualPoint,
        tol: float,
    ) -> tuple[DualPoint, int]:
        """Solve on a screen's sites, with the field of the others held fixed."""
        smaller, rest = Newton(screen.design, penalty.signed), problem
        # The first reweighting raises the price of all light sources, and they vanish.
        if (near.penalty.weights is None) == (penalty.weights is None):
            shapes, scales = self.newton.split_currents(near)
            scales *= ~screen.has_source & (near.masses.sum(axis=1) > _FAINT_MASS)
            rest = replace(
                problem, data=problem.data - self.design.predict(shapes, scales)
            )
        start = smaller.start_at(
            screen.restrict(penalty), rest, near.theta, screen.take(near.correlation)
        )
        solution = smaller.descend(rest, start, max(tol / 2, _SCREENED_TOL), 0.0)
        theta = solution.state.theta
        point = self.newton.start_at(
            penalty, problem, theta, self.design.correlate(theta)
        )
        return point, solution.n_iter


# Trying a GPU's twins of the kernels.

_trusted: set[str] = set()  # the array libraries whose device has passed


def try_twins(backend: Backend) -> None:
    """Refuse a GPU unless it takes a small solve's steps as the CPU does."""
    if backend.xp is np or backend.xp.__name__ in _trusted:
        return
    for signed in (False, True):
        found, expected = (_solve_small(b, signed) for b in (backend, NumbaBackend(1)))
        if not np.allclose(found, expected, 1e-6, 1e-9):
            raise FloatingPointError("A trial solve came out wrong on the GPU.")
    _trusted.add(backend.xp.__name__)


def _solve_small(backend: Backend, signed: bool) -> np.ndarray:
    """Solve roughly for two subjects on a few sites: the amplitudes, and the cost."""
    rng, sites = np.random.default_rng(0), np.arange(6)
    n_orient, n_times = (1, 1) if signed else (3, 2)
    gains = [Gain(rng.normal(size=(len(sites) * n_orient, 5))) for _ in range(2)]
    distances = np.abs(sites[:, None] - sites).astype(np.float32).ravel()
    ends = np.array([0, len(sites)])
    tiles = Tiles(sites, ends, sites.astype(np.uint32), ends, distances, ends**2)
    design = Design(backend, gains, n_orient)
    solver = WassersteinSolver(
        design, Transport(backend, tiles, [sites] * 2, 9), signed
    )
    data = design.pad_fields(list(3 * rng.normal(size=(2, n_times, 5))))
    solution = solver.solve(data, backend.xp.ones(2), tol=1e-2)
    return np.append(backend.to_host(solution.amplitudes), solution.objective)


# The problem on fewer sites: an even sample, or those that hold nearly all the mass.
#
# Its solution is only a start for the whole problem, on which every gap is certified.

_LEAST_MASS = 1e-3
_MOST_SHARE = 0.25  # of the sites
#: A screen is kept while it lacks at most this share of the mass, and has at most so
#: many times the sites that it needs. Both were chosen for speed.
_MOST_MISSED, _MOST_EXCESS = 0.01, 1.5
_THINNING = 6
_LEAST_SITES = 1000  # with fewer, a step costs little more than its Hessian


def saves_time(design: Design, penalty: Penalty) -> bool:
    """Tell whether screening saves time. A GPU is held up by launches, not by size."""
    return design.xp is np and penalty.transport.n_sites >= _LEAST_SITES


def weigh_sites(penalty: Penalty, point: DualPoint) -> np.ndarray:
    """Find each site's mass, in the subjects and in the barycenter."""
    of_subjects = np.sqrt(_pool(penalty, point.masses.sum(axis=1) ** 2))
    return of_subjects + point.potentials.barycenter.sum(axis=0)


def find_noisy(penalty: Penalty, norms: np.ndarray) -> np.ndarray:
    """Mark the sites with the largest (subject, source) norms of ``L' Theta``."""
    sizes = _pool(penalty, (norms / norms.max()) ** 4)
    return sizes >= np.sort(sizes)[-int(_MOST_SHARE * len(sizes))]


def _pool(penalty: Penalty, values: np.ndarray) -> np.ndarray:
    """Sum (subject, source) by site. Each subject's largest counts as infinite."""
    transport, sites = penalty.transport, penalty.transport.source_sites
    sums = np.bincount(sites.ravel() + 1, values.ravel(), transport.n_sites + 1)[1:]
    sums[sites[np.arange(len(sites)), values.argmax(axis=1)]] = np.inf
    return sums


def thin_out(penalty: Penalty) -> np.ndarray:
    """Mark an even sample of the sites, which the tiles list by neighbourhood."""
    transport = penalty.transport
    is_kept = np.zeros(transport.n_sites, bool)
    is_kept[transport.kernel.rows[::_THINNING]] = True
    is_kept[transport.source_sites[:, 0]] = True
    return is_kept


class Screen:
    """A mask of sites, with the design and the transport of the sources on them."""

    def __init__(
        self, design: Design, transport: Transport, is_kept: np.ndarray
    ) -> None:
        self.is_kept, sites = is_kept, transport.source_sites
        #: Whether each (subject, source) is in the smaller problem.
        self.has_source = is_kept[sites] & (sites >= 0)
        kept = list(map(np.flatnonzero, self.has_source))
        self._sources = np.zeros((len(kept), max(map(len, kept))), int)
        for padded, sources in zip(self._sources, kept, strict=True):
            padded[: len(sources)] = sources
        self._whole, self._kept = design, kept
        self._transport = transport.restrict(is_kept, kept)

    def restrict(self, penalty: Penalty) -> Penalty:
        """Keep the weights of the sources that are kept."""
        weights = penalty.weights
        if weights is not None:
            weights = np.take_along_axis(weights, self._sources[:, None], axis=2)
        return replace(penalty, transport=self._transport, weights=weights)

    @cached_property
    def design(self) -> Design:
        """The gains of the sources that are kept."""
        return self._whole.restrict(self._kept)

    def take(self, array: np.ndarray) -> np.ndarray:
        """Keep the sources of (subject, source, ...); padding is zero."""
        taken = array[np.arange(len(array))[:, None], self._sources]
        taken[self._transport.source_sites < 0] = 0
        return taken
