"""The data and the fixed parts of the prior, laid out for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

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
