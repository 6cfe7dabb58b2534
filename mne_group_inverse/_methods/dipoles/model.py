"""The model's data, prior and evidence, and their Numba kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._backends.cpu import kernel

#: A dipole is at its cluster's centre, or scattered with one of these deviations (m).
WIDTHS = (0.005, 0.010)
MAX_SCATTER = 0.025
PRESENCES = np.array([0.25, 0.5, 0.75, 0.95])  # equally likely
CLUSTER_ODDS = 0.75  # P(m + 1 clusters) / P(m clusters)
MAX_CLUSTERS, MAX_DIPOLES = 24, 16  # per group, and per subject
PRIVATE_SHAPE, PRIVATE_RATE = 1.0, 2.0  # the Gamma prior of their number per subject

# The least variance of a moment, in units of the noise. Dipoles that left no trace in
# the data could be anywhere, with any probability.
_MIN_VARIANCE = 4.0
_MIN_BACKGROUND = 1e-3
# Axes are left to the noise if sources of the data's size put less than this on them.
_NEGLIGIBLE_ENERGY = 1.0
_MAX_SNR = 100  # products are in single precision


class Scatter(NamedTuple):
    """Gaussians around each site, on the pairs of a sparse symmetric matrix."""

    start: np.ndarray
    sites: np.ndarray
    heights: np.ndarray  # (pair, width)
    norms: np.ndarray  # (centre, width): 1 over the sum of the heights


@dataclass
class DipoleModel:
    """What all chains share. Subjects are padded to the same sizes.

    A subject's noise is white, plus *background*: the field of weak sources
    everywhere, which stands for all that a few dipoles in this head cannot explain.
    The three variances have log-uniform priors between their ``bounds``.
    """

    gains: np.ndarray  # (subject, source, orient, first channels), single precision
    data: np.ndarray  # (subject, time, first channels)
    tail: np.ndarray  # (subject, other channels): the data's energy
    n_times: np.ndarray
    n_channels: np.ndarray
    background: np.ndarray  # (subject, channel), with mean 1
    sites: np.ndarray  # (subject, source); -1 for padding
    site_weights: np.ndarray  # (subject, source): 1 over the sources at its site
    scatter: Scatter
    mixture_prior: np.ndarray  # Dirichlet's counts: at the centre, and for each width
    power: np.ndarray  # each subject's mean square
    level: np.ndarray  # and a first guess of its noise variance
    bounds: dict[str, tuple[np.ndarray, np.ndarray]]


def make_model(
    gains: Sequence[np.ndarray],
    scales: Sequence[np.ndarray],
    data: Sequence[np.ndarray],
    source_sites: Sequence[np.ndarray],
    distances: sparse.csr_array,
    noise_floor: float,
    error_share: float = 0.0,
    has_folds: bool = True,
) -> DipoleModel:
    """Gather a group's arrays.

    Parameters
    ----------
    gains : list of ndarray, shape (n_sources * n_orient, n_channels)
        Whitened gains whose channels are their principal axes, strongest first.
    scales : list of ndarray, shape (n_sources,)
        What multiplies each source's gain.
    data : list of ndarray, shape (n_times, n_channels)
        Temporal components.
    source_sites : list of ndarray of int, shape (n_sources,)
        The site of each source.
    distances : sparse array, shape (n_sites, n_sites)
        Distances up to ``MAX_SCATTER``, with the diagonal's zeros stored.
    noise_floor : float
        The least standard deviation of the noise.
    error_share : float
        The least share of the signal's power that is background.
    has_folds : bool
        Whether the gains are of the subjects' own cortices. If not, no dipole is held
        to its cluster's very centre, whose fold would be taken for everyone's.
    """
    n_times, n_channels = np.array([modes.shape for modes in data]).T
    shape, width = (len(data), max(map(len, source_sites))), n_channels.max()
    n_orient = len(gains[0]) // len(source_sites[0])
    fields = np.zeros((len(data), n_times.max(), width))
    background = np.zeros((len(data), width))
    sites, site_weights = np.full(shape, -1), np.zeros(shape)
    for s, (gain, places) in enumerate(zip(gains, source_sites, strict=True)):
        fields[s, : n_times[s], : n_channels[s]] = data[s]
        power = np.einsum("ij,ij->j", gain, gain)
        background[s, : n_channels[s]] = power / power.mean()
        sites[s, : len(places)] = places
        site_weights[s, : len(places)] = 1 / np.bincount(places)[places]
    power = np.array([np.mean(modes**2) for modes in data])
    low = np.maximum(noise_floor**2, power / _MAX_SNR**2)
    high = 10 * np.maximum(power, low)
    # Sources hardly reach the weaker half of the axes, so these show the noise.
    level = np.maximum(
        [np.mean(modes[:, modes.shape[1] // 2 :] ** 2) for modes in data], low
    )
    least = _MIN_VARIANCE * np.median(level)
    least_background = np.maximum(
        _MIN_BACKGROUND * np.minimum(level, high), error_share * (power - level)
    )
    bounds = {
        "noise": (low, high),
        "background": (least_background, high),
        "moment": (least, max(width * high.max(), 10 * least)),
    }
    beyond = np.cumsum(background[:, ::-1], axis=1) * (n_times * power / level)[:, None]
    kept = max(int((beyond > _NEGLIGIBLE_ENERGY).sum(axis=1).max()), (width + 2) // 3)
    kept = min(-(-kept // 8) * 8, width)  # whole SIMD registers
    padded = np.zeros((*shape, n_orient, kept), np.float32)
    for row, gain, scale in zip(padded, gains, scales, strict=True):
        blocks = gain.reshape(len(scale), n_orient, -1)[..., :kept]
        row[: len(scale), :, : blocks.shape[2]] = blocks * scale[:, None, None]
    return DipoleModel(
        gains=padded,
        data=fields[..., :kept].copy(),
        tail=(fields[..., kept:] ** 2).sum(axis=1),
        n_times=n_times,
        n_channels=n_channels,
        background=background,
        sites=sites,
        site_weights=site_weights,
        scatter=_make_scatter(distances),
        mixture_prior=np.r_[float(has_folds), np.ones(len(WIDTHS))],
        power=np.maximum(power, low),
        level=level,
        bounds=bounds,
    )


def _make_scatter(distances: sparse.csr_array) -> Scatter:
    heights = np.exp(-0.5 * (distances.data[:, None] / WIDTHS) ** 2).astype(np.float32)
    start = distances.indptr.astype(np.int64)
    sums = np.add.reduceat(heights, start[:-1], dtype=float)
    return Scatter(start, distances.indices.astype(np.int32), heights, 1 / sums)


# Numba kernels: the evidence for dipoles, with their moments integrated out.
#
# ``dipoles`` is (subject, slot), with the source of each dipole or -1. ``precision`` is
# (subject, channel), the inverse of the noise's variance, and zero for padding.

# Sources are weighed a block at a time, in the cache. They are the last axis and the
# innermost loop, which then fills the SIMD registers however few the channels are.
_BLOCK = 96
_TILE = 8  # sources that are transposed together
# Odds are kept within exp(-_RANGE) of a subject's best, so that none underflows.
_RANGE = 600.0


class Candidates(NamedTuple):
    """Where each subject could have one more dipole.

    A weight is the evidence times the source's share of its site. A subject's weights
    and its ``absent``, the evidence with no new dipole, have a common factor.
    """

    start: np.ndarray  # (subject + 1,): where its sources begin
    sources: np.ndarray
    weights: np.ndarray
    absent: np.ndarray  # (subject,)


@kernel
def _explain(
    gain: np.ndarray,
    data: np.ndarray,
    dipoles: np.ndarray,
    precision: np.ndarray,
    variance: float,
) -> tuple[np.ndarray, float, float]:
    """Factor one subject's ``C^-1 = diag(precision) - U' U``.

    It returns U stacked on ``Y C^-1``, then ``log|C diag(precision)|``, and
    ``tr(Y C^-1 Y')``.
    """
    _, n_orient, n_channels = gain.shape
    n_rows = 0
    for source in dipoles:
        n_rows += n_orient if source >= 0 else 0
    rows = np.empty((n_rows + len(data), n_channels))
    done, log_det, misfit = 0, 0.0, 0.0
    for source in dipoles:
        for orient in range(n_orient if source >= 0 else 0):
            field = gain[source, orient]
            pivot = 1 / variance + _solve(rows, done, done, precision, field)
            log_det += np.log(variance * pivot)
            for channel in range(n_channels):
                rows[done, channel] /= np.sqrt(pivot)
            done += 1
    for time in range(len(data)):
        misfit += _solve(rows, n_rows, n_rows + time, precision, data[time])
    return rows, log_det, misfit


@kernel
def _solve(
    rows: np.ndarray, n_rows: int, target: int, precision: np.ndarray, field: np.ndarray
) -> float:
    """Write ``C^-1 field`` to a row, given U's first rows; return its energy."""
    for channel in range(len(field)):
        rows[target, channel] = precision[channel] * field[channel]
    for row in range(n_rows):
        overlap = 0.0
        for channel in range(len(field)):
            overlap += rows[row, channel] * field[channel]
        for channel in range(len(field)):
            rows[target, channel] -= overlap * rows[row, channel]
    total = 0.0
    for channel in range(len(field)):
        total += rows[target, channel] * field[channel]
    return total


@kernel
def log_evidences(
    gains: np.ndarray,
    data: np.ndarray,
    n_times: np.ndarray,
    dipoles: np.ndarray,
    precision: np.ndarray,
    variance: float,
) -> np.ndarray:
    """Compute each subject's log evidence, without the noise's normalising constant."""
    out = np.empty(len(gains))
    for s in range(len(gains)):
        _, log_det, misfit = _explain(
            gains[s], data[s, : n_times[s]], dipoles[s], precision[s], variance
        )
        out[s] = -(n_times[s] * log_det + misfit) / 2
    return out


@kernel
def _gather(gain: np.ndarray, sources: np.ndarray, block: np.ndarray) -> None:
    """Copy the fields of the first sources to ``block``, (orient, channel, source)."""
    fields, columns = gain.reshape(len(gain), -1), block.reshape(-1, _BLOCK)
    picks = np.empty(_TILE, np.uint64)  # unsigned indices need no check for wrapping
    for start in range(0, min(len(sources), _BLOCK), _TILE):
        for b in range(_TILE):
            picks[b] = sources[min(start + b, len(sources) - 1)]
        for k in range(len(columns)):
            for b in range(_TILE):
                columns[k, np.uint64(start + b)] = fields[picks[b], k]


@kernel
def _factorise(
    block: np.ndarray,
    overlaps: np.ndarray,
    n_rows: int,
    precision: np.ndarray,
    variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Get Cholesky's factor of each source's ``I / variance + L C^-1 L'``.

    Its diagonal is inverted. The determinants are of ``I + variance L C^-1 L'``.
    """
    n_orient, n_channels, _ = block.shape
    factor, determinant = np.empty((n_orient, n_orient, _BLOCK)), np.ones(_BLOCK)
    total = np.empty(_BLOCK, np.float32)
    for i in range(n_orient):
        for j in range(i + 1):
            total[:] = 0
            for k in range(n_channels):
                weight = precision[k]
                for b in range(_BLOCK):
                    total[b] += block[i, k, b] * block[j, k, b] * weight
            for k in range(n_rows):
                for b in range(_BLOCK):
                    total[b] -= overlaps[i, k, b] * overlaps[j, k, b]
            rest = factor[i, j]
            for b in range(_BLOCK):
                rest[b] = total[b]
            for k in range(j):
                for b in range(_BLOCK):
                    rest[b] -= factor[i, k, b] * factor[j, k, b]
            if j < i:
                for b in range(_BLOCK):
                    rest[b] *= factor[j, j, b]
            else:
                for b in range(_BLOCK):
                    pivot = max(rest[b], 0) + 1 / variance
                    rest[b] = 1 / np.sqrt(pivot)
                    determinant[b] *= variance * pivot
    return factor, determinant


@kernel
def _log_ratios(
    gain: np.ndarray,
    sources: np.ndarray,
    rows: np.ndarray,
    n_times: int,
    precision: np.ndarray,
    variance: float,
    out: np.ndarray,
) -> None:
    """Write what one more dipole, at each of some sources, adds to the log evidence."""
    _, n_orient, n_channels = gain.shape
    n_rows = len(rows) - n_times
    block = np.zeros((n_orient, n_channels, _BLOCK), np.float32)
    overlaps = np.empty((n_orient, len(rows), _BLOCK), np.float32)
    solved, explained = np.empty((n_orient, _BLOCK)), np.empty(_BLOCK)
    for start in range(0, len(sources), _BLOCK):
        _gather(gain, sources[start:], block)
        for i in range(n_orient):
            np.dot(rows, block[i], overlaps[i])
        factor, determinant = _factorise(block, overlaps, n_rows, precision, variance)
        explained[:] = 0
        for time in range(n_rows, len(rows)):
            for i in range(n_orient):
                for b in range(_BLOCK):
                    solved[i, b] = overlaps[i, time, b]
                for k in range(i):
                    for b in range(_BLOCK):
                        solved[i, b] -= factor[i, k, b] * solved[k, b]
                for b in range(_BLOCK):
                    solved[i, b] *= factor[i, i, b]
                    explained[b] += solved[i, b] ** 2
        for b in range(min(_BLOCK, len(sources) - start)):
            out[start + b] = (explained[b] - n_times * np.log(determinant[b])) / 2


@kernel
def weigh_sources(
    gains: np.ndarray,
    data: np.ndarray,
    n_times: np.ndarray,
    dipoles: np.ndarray,
    precision: np.ndarray,
    variance: float,
    sites: np.ndarray,
    site_weights: np.ndarray,
    site_mask: np.ndarray,
    subject_mask: np.ndarray,
) -> Candidates:
    """Weigh one more dipole at each source within the masks, against none."""
    start, sources = np.zeros(len(sites) + 1, np.int64), np.empty(sites.size, np.int64)
    count = 0
    for s in range(len(sites)):
        for source in range(sites.shape[1] if subject_mask[s] else 0):
            sources[count] = source
            count += sites[s, source] >= 0 and site_mask[sites[s, source]]
        start[s + 1] = count
    weights, absent = np.empty(count), np.ones(len(sites))
    for s in range(len(sites)):
        of_subject, logs = (
            sources[start[s] : start[s + 1]],
            weights[start[s] : start[s + 1]],
        )
        if len(of_subject) == 0:
            continue
        unpadded = data[s, : n_times[s]]
        rows = _explain(gains[s], unpadded, dipoles[s], precision[s], variance)[0]
        _log_ratios(
            gains[s],
            of_subject,
            rows.astype(np.float32),
            n_times[s],
            precision[s].astype(np.float32),
            variance,
            logs,
        )
        peak = 0.0
        for k in range(len(of_subject)):
            peak = max(peak, logs[k])
        absent[s] = np.exp(max(-peak, -_RANGE))
        for k in range(len(of_subject)):
            relative = np.exp(max(logs[k] - peak, -_RANGE))
            weights[start[s] + k] = site_weights[s, of_subject[k]] * relative
    return Candidates(start, sources[:count], weights, absent)


# Numba kernels: where a cluster lies, and where its dipoles do.
#
# ``mixture`` gives the chance that a dipole is at its centre, and then that it is
# scattered with each width.


@kernel
def around(scatter: Scatter, centre: int) -> np.ndarray:
    """Give each part of the mixture's probability of every site, as (part, site)."""
    out = np.zeros((1 + scatter.heights.shape[1], len(scatter.norms)))
    out[0, centre] = 1
    for pair in range(scatter.start[centre], scatter.start[centre + 1]):
        for width in range(scatter.heights.shape[1]):
            height = scatter.heights[pair, width] * scatter.norms[centre, width]
            out[1 + width, scatter.sites[pair]] = height
    return out


@kernel
def within_reach(scatter: Scatter, centres: np.ndarray) -> np.ndarray:
    """Mark the sites where a cluster at any of some centres could have a dipole."""
    out = np.zeros(len(scatter.norms), np.bool_)
    for centre in centres:
        for pair in range(scatter.start[centre], scatter.start[centre + 1]):
            out[scatter.sites[pair]] = True
    return out


@kernel
def weigh_centres(
    candidates: Candidates,
    centres: np.ndarray,
    sites: np.ndarray,
    scatter: Scatter,
    mixture: np.ndarray,
    presences: np.ndarray,
) -> np.ndarray:
    """Compute the log evidence for a cluster against none, as (centre, presence).

    The places of its dipoles, and which subjects have one, are summed over.
    """
    start, sources, weights, absent = candidates
    n_subjects, n_sites = len(absent), len(scatter.norms)
    rows, n_rows = np.full(n_sites, -1), 0
    pooled = np.empty((n_sites, n_subjects))  # a row per site that has candidates
    for s in range(n_subjects):
        for k in range(start[s], start[s + 1]):
            site = sites[s, sources[k]]
            if rows[site] < 0:
                rows[site], pooled[n_rows] = n_rows, 0
                n_rows += 1
            pooled[rows[site], s] += weights[k]
    out, reaching = np.empty((len(centres), len(presences))), np.empty(n_subjects)
    baseline = np.log(absent).sum()
    for index, centre in enumerate(centres):
        reaching[:] = 0
        for pair in range(scatter.start[centre], scatter.start[centre + 1]):
            site = scatter.sites[pair]
            row = rows[site]
            if row < 0:
                continue
            chance = mixture[0] if centre == site else 0.0
            for width in range(scatter.heights.shape[1]):
                height = scatter.heights[pair, width] * scatter.norms[centre, width]
                chance += mixture[1 + width] * height
            for s in range(n_subjects):
                reaching[s] += chance * pooled[row, s]
        for k, presence in enumerate(presences):
            total, product = -baseline, 1.0
            for s in range(n_subjects):
                product *= (1 - presence) * absent[s] + presence * reaching[s]
                if not 1e-30 < product < 1e30:  # logarithms are slow, so take few
                    total, product = total + np.log(product), 1.0
            out[index, k] = total + np.log(product)
    return out


@kernel
def draw_sources(
    candidates: Candidates,
    sites: np.ndarray,
    site_odds: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """Draw a source, or -1 for none, for each subject, given each site's prior odds."""
    start, sources, weights, absent = candidates
    chosen = np.empty(len(absent), np.int64)
    for s in range(len(absent)):
        total = absent[s]
        for k in range(start[s], start[s + 1]):
            total += weights[k] * site_odds[sites[s, sources[k]]]
        left, chosen[s] = uniforms[s] * total - absent[s], -1
        for k in range(start[s], start[s + 1]):
            if left < 0:
                break
            odds = weights[k] * site_odds[sites[s, sources[k]]]
            if odds > 0:
                left -= odds
                chosen[s] = sources[k]
    return chosen
