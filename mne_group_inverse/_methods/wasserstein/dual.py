"""The transport term of the dual, and the masses that are its gradient.

Arrays on sources have the shape (subject, polarity, source), and arrays on the
template's sites (subject, polarity, site). Signed estimates have two polarities,
others one. The data are in units of the penalty, so lam is 1 throughout.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._backends.interface import Array, Backend, Tiles
from ..._operator.template import restrict_tiles

DEFAULT_SPREAD = 0.02
SHARPNESS = 25  # lam / tau, which is also spread / blur
KAPPA = 4  # g / lam
DELTA = 0.3  # delta / lam
LONGEST_TRANSPORT = 3.0  # in spreads; exp(-3 * SHARPNESS) fits in single precision

_POWER = KAPPA * SHARPNESS  # exp(u / tau) is u' ** (g / tau)
# This near the edge of the domain, exp(u / tau) is infinite, as it is beyond.
_MIN_SLACK = 1e-4
_TINY = np.finfo(float).tiny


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

    def restrict(self, is_kept: np.ndarray, sources: list[np.ndarray]) -> "Transport":
        """Keep a mask of sites, and the sources on them. This needs the CPU."""
        smaller, numbers = copy(self), np.cumsum(is_kept) - 1
        smaller.n_sites = int(is_kept.sum())
        pairs = zip(self.source_sites, sources, strict=True)
        smaller.source_sites = _pad([numbers[sites[kept]] for sites, kept in pairs])
        smaller.kernel = restrict_tiles(self.kernel, is_kept)
        return smaller

    def convolve(self, maps: Array) -> Array:
        """Multiply (..., site) by the kernel."""
        flat = maps.reshape(-1, self.n_sites)
        return self.backend.convolve(self.kernel, flat).reshape(maps.shape)

    def at_sources(self, maps: Array) -> Array:
        """Read (subject, polarity, site) at each source's site."""
        starts = self.n_sites * self.xp.arange(maps.shape[0] * maps.shape[1])
        sites = self.xp.maximum(self.source_sites, 0)[:, None]
        return maps.take(starts.reshape(*maps.shape[:2], 1) + sites)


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
    arrival: Array  # exp(h / tau)
    roots: Array  # exp(h / (g + tau))
    mean_root: Array  # over the group, of shape (polarity, site)
    log_barycenter: Array  # H / tau, of that shape too
    peak: float  # its largest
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
        self.xp = self.transport.xp
        self.tau = 1 / SHARPNESS
        self.g = float(KAPPA)
        self.delta = 0.0 if self.signed else DELTA
        weights = 1.0 if self.weights is None else self.weights
        self._edge = self.g + (weights**2 + self.delta**2) ** 0.5

    def strength(self, correlation: Array) -> Array:
        """Compute c from ``L' Theta`` if signed, else from its squared norm."""
        if self.signed:
            return self.xp.stack([correlation, -correlation], axis=1)
        return self.xp.sqrt(correlation + self.delta**2)[:, None]

    def potentials(self, strength: Array) -> Potentials | None:
        """Evaluate the dual's transport term, or return None outside its domain."""
        xp, transport = self.xp, self.transport
        backend = transport.backend
        slope = self.g / xp.maximum(self._edge - strength, _MIN_SLACK * self.g)
        scaling, pooled = backend.scalings(
            slope, _POWER, transport.source_sites, transport.n_sites
        )
        arrival = transport.convolve(pooled)
        roots = xp.empty_like(arrival)
        backend.map_slices(
            lambda part: xp.power(arrival[part], 1 / (_POWER + 1), out=roots[part]),
            len(roots),
        )
        arrival += _TINY  # at sites that no source reaches
        mean = xp.maximum(roots.mean(axis=0), _TINY)
        logs = (_POWER + 1) * xp.log(mean)
        # This is the only wait for a device, so the domain is checked by its result.
        summary = xp.stack([logs.max(), self.value(logs.ravel())])
        peak, value = backend.to_host(summary).tolist()
        if not np.isfinite(peak + value):
            return None
        return Potentials(
            strength, slope, scaling, arrival, roots, mean, logs, peak, value
        )

    def value(self, log_barycenter: Array) -> Array:
        """Compute ``tau S sum(b)`` along the last axis, saturating before overflow."""
        barycenter = self.xp.exp(self.xp.clip(log_barycenter, -500, 500))
        return self.tau * self.transport.group_size * barycenter.sum(axis=-1)

    def site_scalings(self, potentials: Potentials) -> Array:
        """Compute Sinkhorn's scaling of each (subject, polarity, site)."""
        barycenter = self.xp.exp(potentials.log_barycenter)
        return barycenter / potentials.mean_root * potentials.roots / potentials.arrival

    def masses(self, potentials: Potentials) -> Array:
        """Take the second half step, back to the sources."""
        departure = self.transport.convolve(self.site_scalings(potentials))
        masses = self.transport.at_sources(departure)
        masses *= potentials.scaling
        masses *= potentials.slope
        return masses
