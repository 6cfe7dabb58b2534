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

# Nearer than this to the edge of the domain, exp(u / tau) would overflow.
_MIN_SLACK = 2e-3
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
        self.backend, self.xp, self.peers = backend, backend.xp, backend.peers
        self.group_size = self.peers.sum(len(source_sites))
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
    share: Array  # the share of the barycenter that the subject receives
    log_barycenter: Array  # H / tau, of shape (polarity, site)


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
        slack = self._edge - strength
        if not transport.peers.max(-float(slack.min())) < -_MIN_SLACK * self.g:
            return None
        slope = xp.divide(self.g, slack, out=slack)
        power = KAPPA * SHARPNESS  # exp(u / tau) is u' ** (g / tau)
        scaling, pooled = transport.backend.scalings(
            slope, power, transport.source_sites, transport.n_sites
        )
        arrival = transport.convolve(pooled)
        share = xp.empty_like(arrival)

        def take_roots(part: slice) -> None:
            xp.maximum(arrival[part], _TINY, out=arrival[part])
            xp.power(arrival[part], 1 / (power + 1), out=share[part])
            is_reached = arrival[part] > _TINY  # by any source
            share[part] = self.xp.where(is_reached, share[part], 0)

        transport.backend.map_slices(take_roots, len(share))
        mean = xp.maximum(
            transport.peers.sum(share.sum(axis=0)) / transport.group_size, _TINY
        )
        share /= mean
        log_barycenter = (power + 1) * xp.log(mean)
        return Potentials(strength, slope, scaling, arrival, share, log_barycenter)

    def value(self, log_barycenter: Array) -> Array:
        """Compute ``tau S sum(b)`` along the last axis, saturating before overflow."""
        barycenter = self.xp.exp(self.xp.clip(log_barycenter, -500, 500))
        return self.tau * self.transport.group_size * barycenter.sum(axis=-1)

    def site_scalings(self, potentials: Potentials) -> Array:
        """Compute Sinkhorn's scaling of each (subject, polarity, site)."""
        barycenter = self.xp.exp(potentials.log_barycenter)
        return barycenter * potentials.share / potentials.arrival

    def masses(self, potentials: Potentials) -> Array:
        """Take the second half step, back to the sources."""
        departure = self.transport.convolve(self.site_scalings(potentials))
        masses = self.transport.at_sources(departure)
        masses *= potentials.scaling
        masses *= potentials.slope
        return masses
