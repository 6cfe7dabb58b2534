"""The dual: its transport term, the masses that are its gradient, and a line search.

Arrays on sources have the shape (subject, polarity, source), and arrays on the
template's sites (subject, polarity, site). Signed estimates have two polarities,
others one. The data are in units of the penalty, so lam is 1 throughout.

The functions that go to ``Backend.run_each`` and ``run_once`` have twins in
``cuda/wasserstein.cu``. They write into their last arguments.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._backends.cpu import kernel
from ..._backends.interface import Array, Backend, Tiles
from ..._operator.template import restrict_tiles

DEFAULT_SPREAD = 0.02
SHARPNESS = 25  # lam / tau, which is also spread / blur
TAU = 1 / SHARPNESS
KAPPA = 4  # g / lam
DELTA = 0.3  # delta / lam
LONGEST_TRANSPORT = 3.0  # in spreads; exp(-3 * SHARPNESS) fits in single precision

_POWER = KAPPA * SHARPNESS  # exp(u / tau) is u' ** (g / tau)
# This near the edge of the domain, exp(u / tau) is infinite, as it is beyond.
_MIN_SLACK = 1e-4 * KAPPA
_LARGEST_LOG = 500.0  # the barycenter saturates there, before it overflows
TINY = np.finfo(float).tiny


class Transport:
    """Where the sources lie on the template, and what it costs to move between sites.

    Parameters
    ----------
    backend : Backend
        The device.
    distances : Tiles
        Distances between sites. No mass moves between sites that it leaves out.
    source_sites : list of ndarray of int
        For each subject, the site of each source.
    spread : float
        The distance at which moving a source costs as much as creating it.
    """

    def __init__(
        self,
        backend: Backend,
        distances: Tiles,
        source_sites: list[np.ndarray],
        spread: float,
    ) -> None:
        self.backend, self.xp = backend, backend.xp
        self.group_size = len(source_sites)
        self.n_sites = len(distances.rows)
        self.source_sites = self.xp.asarray(_pad(source_sites))
        tiles = Tiles(*map(self.xp.asarray, distances))
        values = tiles.values * np.float32(-SHARPNESS / spread)
        self.xp.exp(values, out=values)
        self.kernel = tiles._replace(values=values)  # exp(-C / tau)

    def restrict(self, is_kept: np.ndarray, sources: list[np.ndarray]) -> Transport:
        """Keep a mask of sites, and the sources on them. This needs the CPU."""
        smaller, numbers = copy(self), np.cumsum(is_kept) - 1
        smaller.n_sites = int(is_kept.sum())
        pairs = zip(self.source_sites, sources, strict=True)
        smaller.source_sites = _pad([numbers[sites[kept]] for sites, kept in pairs])
        smaller.kernel = restrict_tiles(self.kernel, is_kept)
        return smaller

    def convolve(self, maps: Array) -> Array:
        """Multiply (..., site) by the kernel."""
        return self.backend.convolve(self.kernel, maps)


def _pad(source_sites: list[np.ndarray]) -> np.ndarray:
    padded = np.full((len(source_sites), max(map(len, source_sites))), -1)
    for row, sites in zip(padded, source_sites, strict=True):
        row[: len(sites)] = sites
    return padded


@dataclass
class Potentials:
    """The first Sinkhorn half step, from the sources to the sites."""

    strength: Array  # c
    slope: Array  # u'
    scaling: Array  # exp(u / tau)
    arrival: Array  # exp(h / tau); 0 at sites that no source reaches
    roots: Array  # exp(h / (g + tau))
    mean_root: Array  # over the group, of shape (polarity, site)
    log_barycenter: Array  # H / tau, of that shape too
    barycenter: Array
    peak: float  # the largest H / tau
    value: float  # of the dual's transport term


@dataclass
class Penalty:
    """One convex problem's penalty.

    ``weights`` is ``lam_si``, on sources; None is 1 everywhere.
    """

    transport: Transport
    signed: bool
    weights: Array | None = None

    def __post_init__(self) -> None:
        transport = self.transport
        self.backend, self.xp = transport.backend, transport.xp
        n_subjects, n_sources = transport.source_sites.shape
        self.shape = n_subjects, 2 if self.signed else 1, n_sources
        self.delta = 0.0 if self.signed else DELTA
        weights = self.xp.ones(self.shape) if self.weights is None else self.weights
        self._edge = KAPPA + self.xp.sqrt(weights**2 + self.delta**2)

    def potentials(self, terms: Array, step: float) -> Potentials | None:
        """Evaluate the dual's transport term, or return None outside its domain.

        ``terms`` are those of ``_expand_strength``.
        """
        xp, backend, transport = self.xp, self.backend, self.transport
        on_sources = xp.empty(self.shape), xp.empty(self.shape), xp.empty(self.shape)
        pooled = xp.empty((*self.shape[:2], transport.n_sites))
        given = terms, float(step), self._edge, transport.source_sites
        sizes = *self.shape, transport.n_sites
        backend.run_each(_send_masses, sizes, *given, *on_sources, pooled)
        arrival = transport.convolve(pooled)
        roots = arrival ** (1 / (_POWER + 1))
        mean, summary = roots.mean(axis=0), xp.empty(2)
        on_sites = mean, xp.empty(mean.shape), xp.empty(mean.shape)
        backend.run_once(_find_barycenter, (mean.size,), *on_sites, summary)
        # This is the only wait for a device, so the domain is checked by its result.
        peak, total = backend.to_host(summary).tolist()
        if not np.isfinite(peak + total):
            return None
        value = TAU * transport.group_size * total
        return Potentials(*on_sources, arrival, roots, *on_sites, peak, value)

    def site_scalings(self, potentials: Potentials) -> Array:
        """Compute Sinkhorn's scaling of each (subject, polarity, site)."""
        scalings = self.xp.empty(potentials.roots.shape)
        sizes = len(scalings), potentials.barycenter.size
        of_group = potentials.barycenter, potentials.mean_root
        given = *of_group, potentials.roots, potentials.arrival
        self.backend.run_each(_scale_sites, sizes, *given, scalings)
        return scalings

    def masses(self, potentials: Potentials) -> Array:
        """Take the second half step, back to the sources."""
        transport, masses = self.transport, self.xp.empty(self.shape)
        departure = transport.convolve(self.site_scalings(potentials))
        given = departure, transport.source_sites, potentials.scaling, potentials.slope
        sizes = *self.shape, transport.n_sites
        self.backend.run_each(_return_masses, sizes, *given, masses)
        return masses


@kernel
def _send_masses(
    first: int,
    stop: int,
    terms: np.ndarray,
    step: float,
    edge: np.ndarray,
    source_sites: np.ndarray,
    strength: np.ndarray,
    slope: np.ndarray,
    scaling: np.ndarray,
    pooled: np.ndarray,
) -> None:
    """Compute c, u' and exp(u / tau), and add the last up by site."""
    for s in range(first, stop):
        sites, is_signed = source_sites[s], edge.shape[1] == 2
        square, linear, constant = terms[0, s], terms[1, s], terms[2, s]
        for polarity in range(edge.shape[1]):
            limits, strengths = edge[s, polarity], strength[s, polarity]
            slopes, scalings = slope[s, polarity], scaling[s, polarity]
            sign = -1.0 if polarity else 1.0
            for i in range(len(sites)):
                value = (square[i] * step + linear[i]) * step + constant[i]
                strengths[i] = sign * value if is_signed else np.sqrt(value + DELTA**2)
            for i in range(len(sites)):
                slack = limits[i] - strengths[i]
                slopes[i] = KAPPA / (slack if slack > _MIN_SLACK else _MIN_SLACK)
                scalings[i] = slopes[i] ** _POWER if sites[i] >= 0 else 0.0
            sums = pooled[s, polarity]
            sums[:] = 0
            for i in range(len(sites)):
                sums[max(sites[i], 0)] += scalings[i]


def _find_barycenter(
    mean: np.ndarray, logs: np.ndarray, barycenter: np.ndarray, summary: np.ndarray
) -> None:
    """Raise the mean root to its power; also give the largest log, and the sum."""
    np.maximum(mean, TINY, out=mean)
    logs[:] = (_POWER + 1) * np.log(mean)
    barycenter[:] = np.exp(np.minimum(logs, _LARGEST_LOG))
    summary[:] = logs.max(), barycenter.sum()


@kernel
def _scale_sites(
    first: int,
    stop: int,
    barycenter: np.ndarray,
    mean_root: np.ndarray,
    roots: np.ndarray,
    arrival: np.ndarray,
    scalings: np.ndarray,
) -> None:
    """Divide the mass that each subject receives at a site by what arrives there."""
    per_root = barycenter / mean_root
    for s in range(first, stop):
        scalings[s] = per_root * roots[s] / (arrival[s] + TINY)


@kernel
def _return_masses(
    first: int,
    stop: int,
    departure: np.ndarray,
    source_sites: np.ndarray,
    scaling: np.ndarray,
    slope: np.ndarray,
    masses: np.ndarray,
) -> None:
    """Give each source what leaves its site, times its scaling and its slope."""
    for s in range(first, stop):
        for p in range(masses.shape[1]):
            for i, site in enumerate(source_sites[s]):
                sent = departure[s, p, max(site, 0)] * scaling[s, p, i]
                masses[s, p, i] = sent * slope[s, p, i]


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
    quadratic : list of float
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
        self._terms = self.xp.empty((3, *change.shape[:2]))
        sizes = *change.shape[:2], change.shape[2] * change.shape[3]
        given = (change, change, True) if start is None else (change, start, False)
        penalty.backend.run_each(
            _expand_strength, sizes, *given, penalty.signed, self._terms
        )

    def at(self, step: float) -> Trial | None:
        """Evaluate the dual, or return None outside its domain."""
        potentials = self.penalty.potentials(self._terms, step)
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
        penalty, found = self.penalty, self.xp.empty(2)
        logs = one.potentials.log_barycenter, other.potentials.log_barycenter
        peak = max(one.potentials.peak, other.potentials.peak)
        numbers = (
            min(peak - 5, _NEGLIGIBLE_LOG_MASS),
            TAU * penalty.transport.group_size,
            *self.quadratic,
            one.step,
            other.step,
            low,
            high,
        )
        given = *logs, *map(float, numbers)
        penalty.backend.run_once(_search_secants, (logs[0].size,), *given, found)
        step, value = penalty.backend.to_host(found).tolist()
        return step, value


@kernel
def _expand_strength(
    first: int,
    stop: int,
    change: np.ndarray,
    start: np.ndarray,
    is_ray: bool,
    is_signed: bool,
    terms: np.ndarray,
) -> None:
    """Expand ``L' Theta`` if signed, else its squared norm, in powers of the step.

    The highest power comes first. A ray starts at zero, whatever ``start`` holds.
    """
    n_sources = change.shape[1]
    for s in range(first, stop):
        moves = np.ascontiguousarray(change[s]).reshape(n_sources, -1)
        origins = np.ascontiguousarray(start[s]).reshape(n_sources, -1)
        for i in range(n_sources):
            square = linear = constant = 0.0
            for k in range(moves.shape[1]):
                move, origin = moves[i, k], 0.0 if is_ray else origins[i, k]
                square += move * move
                linear += 2 * move * origin
                constant += origin * origin
            if is_signed:  # there is one number
                square, linear, constant = 0.0, move, origin
            terms[0, s, i], terms[1, s, i], terms[2, s, i] = square, linear, constant


def _search_secants(
    logs: np.ndarray,
    other_logs: np.ndarray,
    least_log: float,
    weight: float,
    square: float,
    linear: float,
    constant: float,
    step: float,
    other_step: float,
    low: float,
    high: float,
    found: np.ndarray,
) -> None:
    """Find the best step of two nested grids, and the dual's value there.

    The barycenter's logs are taken as linear in the step, through two known ones.
    """
    matter = np.maximum(logs, other_logs) > least_log
    logs, change = logs[matter], (other_logs - logs)[matter]
    for _ in range(2):
        steps = np.linspace(low, high, 11)
        along = (steps[1:-1, None] - step) / (other_step - step)
        masses = np.exp(np.clip(logs + along * change, -_LARGEST_LOG, _LARGEST_LOG))
        values = np.polyval([square, linear, constant], steps[1:-1])
        values += weight * masses.sum(axis=1)
        lowest = int(np.argmin(values))
        low, high = steps[lowest], steps[lowest + 2]
    found[:] = steps[lowest + 1], values[lowest]
