"""What the sparse convex solvers have in common.

Each minimises ``sum_s |Y_s - L_s X_s|^2 / (2 v_s) + penalty(X)``. The penalty has
strength 1: to multiply it by ``lam``, divide the data by ``lam``. ``v`` is called
``noise_levels``: the concomitant step sets it to each residual's RMS, not its square.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._backends.interface import Array, Backend, Gain
from .gaussian import (
    GaussianEstimator,
    cross_validation_error,
    independent_posterior,
    residual_share,
    split_window,
)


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
    screen: Any = None  # the part of the problem that it last worked on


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


# A group's gains, as one linear map on padded arrays.


def dot_blocks(xp: Any, left: Array, right: Array) -> Array:
    """Sum the product of two (subject, source, orient, time) over the last two axes."""
    return xp.einsum("siot,siot->si", left, right)


class Design:
    """Whitened gains on a device.

    Fields have the shape (subject, time, channel), and currents (subject, source,
    orient, time). Subjects with fewer channels or sources are padded with zeros.

    Parameters
    ----------
    backend : Backend
        The device.
    gains : list of Gain
        One per subject.
    n_orient : int
        Orientations per source.
    gain_scales : ndarray, shape (n_subjects,) | None
        A number that multiplies each gain.
    """

    def __init__(
        self,
        backend: Backend,
        gains: Sequence[Gain],
        n_orient: int,
        gain_scales: np.ndarray | None = None,
    ) -> None:
        self.backend, self.xp, self.n_orient = backend, backend.xp, n_orient
        self._given, self.gains = gains, backend.upload_gains(gains)
        gain_scales = np.ones(len(gains)) if gain_scales is None else gain_scales
        self.gain_scales = self.xp.asarray(gain_scales)[:, None, None]
        self.n_subjects = len(gains)
        self.source_counts = np.array([gain.shape[0] // n_orient for gain in gains])
        self.channel_counts = np.array([gain.shape[1] for gain in gains])
        self.n_sources = int(self.source_counts.max())
        self.n_channels = int(self.channel_counts.max())
        self.channel_power = self._channel_power()

    def _channel_power(self) -> Array:
        """Find the squared gain of a typical source on each channel, as a field."""
        out = np.zeros((self.n_subjects, 1, self.n_channels))
        powers = self.backend.host.map(_sample_power, self._given)
        for padded, power in zip(out, powers, strict=True):
            padded[0, : len(power)] = power * self.n_orient
        return self.xp.asarray(out) * self.gain_scales**2

    def restrict(self, sources: Sequence[np.ndarray]) -> Design:
        """Keep some of each subject's sources. This needs the CPU."""
        smaller, keep = copy(self), partial(Gain.keep, n_orient=self.n_orient)
        smaller._given = list(self.backend.map(keep, self._given, sources))
        smaller.gains = self.backend.upload_gains(smaller._given)
        smaller.source_counts = np.array(list(map(len, sources)))
        smaller.n_sources = int(smaller.source_counts.max())
        return smaller

    def pad_fields(self, data: Sequence[np.ndarray]) -> Array:
        """Stack each subject's (time, channel), on the channels of its gain."""
        fields = np.zeros((self.n_subjects, max(map(len, data)), self.n_channels))
        for padded, given, count in zip(fields, data, self.channel_counts, strict=True):
            padded[: len(given), :count] = given[:, :count]
        return self.xp.asarray(fields)

    def correlate(self, fields: Array) -> Array:
        """Compute ``L' fields``."""
        rows = self.backend.correlate(
            self.gains, fields * self.gain_scales, self.n_sources * self.n_orient
        )
        return rows.reshape(self.n_subjects, self.n_sources, self.n_orient, -1)

    def predict(self, currents: Array, scales: Array) -> Array:
        """Compute the fields of ``currents`` times ``scales`` (subject, source)."""
        fields = self.backend.predict(self.gains, currents, scales, self.n_channels)
        return fields * self.gain_scales

    def patterns(self, sources: Array) -> Array:
        """Gather some sources' gains, as (subject, source * orient, channel)."""
        shape = self.n_orient, self.n_channels
        out = self.backend.gather_gains(self.gains, sources, shape)
        out *= self.gain_scales
        return out


def _sample_power(gain: Gain) -> np.ndarray:
    step = 1 + 3 * (gain.shape[0] // 1000)  # in step with no orientation
    return (gain.values[::step] ** 2).mean(axis=0)


# Undoing the shrinkage of a sparse estimate.

_N_PASSES = 2
_FEW_ROWS = 4  # per channel; then correlating all pairs is the faster way to pool


@dataclass
class Refit:
    """A linear estimator on a few sources, and how well it fits."""

    sources: np.ndarray
    patterns: np.ndarray  # (source, orient, channel)
    filters: np.ndarray  # (source * orient, channel)
    variances: np.ndarray  # (source,): the prior variance of an orientation
    noise: float  # its standard deviation

    @property
    def dof(self) -> float:
        """The degrees of freedom per sample: the trace of the hat matrix."""
        return float(np.vdot(self.filters, self.patterns))

    def held_out_error(self, data: np.ndarray) -> float:
        """Estimate the RMS error on other sensors, from (time, channel)."""
        n_channels = data.shape[1]
        return cross_validation_error(self._misfit(data), self.dof, n_channels) ** 0.5

    def noise_level(self, data: np.ndarray) -> float:
        """Estimate the noise's standard deviation, from (time, channel)."""
        return (self._misfit(data) / residual_share(self.dof, data.shape[1])) ** 0.5

    def estimate(self, window: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Estimate (source, orient, time) of a window, from a fit of its components."""
        parts = split_window(window, components)
        # The components' residual holds errors of the model, which the rest lacks. So
        # the rest's noise is measured.
        for rest in parts[1:]:
            noise = max(np.mean(rest.data**2), self.noise**2 / len(window))
            rest.variance *= self.noise**2 / noise
        return independent_posterior(
            self.patterns, self.variances, self.noise**2, parts, False
        ).mean

    def _misfit(self, data: np.ndarray) -> float:
        gain = self.patterns.reshape(self.filters.shape)
        return float(np.mean((data - data @ self.filters.T @ gain) ** 2))


def refit(
    sources: np.ndarray,
    patterns: np.ndarray,
    amplitudes: np.ndarray,
    data: np.ndarray,
    noise: float,
) -> Refit:
    """Estimate some sources again, each with its own power as its prior variance.

    Strong sources then come out unshrunk, as with least squares, while neighbours
    with nearly the same field do not blow up against each other.

    Parameters
    ----------
    sources : ndarray of int, shape (n_sources,)
        The support.
    patterns : ndarray, shape (n_sources, n_orient, n_channels)
        Its gain.
    amplitudes : ndarray, shape (n_sources,)
        The norm of each source's shrunk estimate.
    data : ndarray, shape (n_times, n_channels)
        What it was estimated from.
    noise : float
        The noise's standard deviation.
    """
    n_sources, n_orient, n_channels = patterns.shape
    gain = patterns.reshape(-1, n_channels)
    if not n_sources:
        return Refit(sources, patterns, gain, amplitudes, noise)
    pool = _make_pooling(patterns)
    for _ in range(_N_PASSES):
        variances = amplitudes * pool(amplitudes) / (n_orient * len(data))
        estimator = GaussianEstimator.independent(
            gain, np.repeat(variances, n_orient), noise**2
        )
        amplitudes = np.linalg.norm(estimator.mean(data).reshape(n_sources, -1), axis=1)
    return Refit(sources, patterns, estimator.filters, variances, noise)


def _make_pooling(patterns: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Make what adds to each amplitude the others, by the fields' squared correlation.

    Sources with alike fields may be pieces of one, whose power is that of their sum.
    """
    n_sources, n_orient, n_channels = patterns.shape
    norms = np.linalg.norm(patterns @ patterns.swapaxes(1, 2), axis=(1, 2))
    unit = patterns / np.sqrt(np.maximum(norms, 1e-300))[:, None, None]
    flat = unit.reshape(-1, n_channels)
    if len(flat) < _FEW_ROWS * n_channels:
        squares = np.square(flat @ flat.T).reshape(n_sources, n_orient, -1).sum(axis=1)
        return lambda amplitudes: squares @ np.repeat(amplitudes, n_orient)

    def through_channels(amplitudes: np.ndarray) -> np.ndarray:
        total = flat.T @ (flat * np.repeat(amplitudes, n_orient)[:, None])
        overlaps = ((flat @ total) * flat).reshape(n_sources, -1)
        return np.maximum(overlaps.sum(axis=1), 0)

    return through_channels
