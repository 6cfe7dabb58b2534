"""Reducing a time window to its few components, and what becomes of the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.signal import find_peaks

MAX_COMPONENTS = 32
_EXPLAINED = 0.99
_MIN_BULK = 16  # with fewer components, even the median one may be signal


@dataclass
class Part:
    """A temporal subspace of a window."""

    data: np.ndarray  # (time, channel): the window, projected on it
    leverage: np.ndarray  # (time,): the diagonal of that projection
    variance: float  # the sources' prior variance, relative to a component's


def noise_edge(shape: tuple[float, int]) -> float:
    """Bound the singular values of unit white noise (Marchenko and Pastur)."""
    return float(np.sqrt(shape).sum())


def compress(
    windows: Sequence[np.ndarray],
    n_independent: Sequence[float] | None = None,
    gather: Callable[[list[int]], np.ndarray] = np.array,
) -> list[np.ndarray]:
    """Project each whitened (time, channel) array on its leading temporal components.

    A subject needs enough of them for 99% of the variance that stands out of the
    noise. Subjects that are solved together keep as many as three quarters of them
    need, so that their residuals can be compared. ``n_independent`` is the number of
    white samples that each array stands for, by default its length. ``gather`` adds
    the subjects that are held elsewhere.
    """
    components, counts = [], []
    for data, n_times in zip(windows, n_independent or map(len, windows), strict=True):
        _, singular, patterns = np.linalg.svd(data, full_matrices=False)
        components.append(singular[:, None] * patterns)
        shape = n_times, data.shape[1]
        level = max(_bulk_level(singular[: round(n_times)], shape), 1)
        signal = np.cumsum(singular[singular > level * noise_edge(shape)] ** 2)
        counts.append(1 + (signal < _EXPLAINED * signal.max(initial=0)).sum())
    count = int(np.quantile(gather(counts), 0.75, method="higher"))
    return [ordered[: min(count, MAX_COMPONENTS)] for ordered in components]


def temporal_basis(window: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Find the (time, component) that takes components back to the window."""
    return window @ np.linalg.pinv(components, 1e-10)


def split_window(
    window: np.ndarray, components: np.ndarray, weights: np.ndarray | None = None
) -> list[Part]:
    """Split (time, channel) into the span of its components, and any rest.

    The rest is mostly noise, but may hold a weak difference between conditions. So it
    is not dropped: its sources get the variance of an average sample. ``weights`` are
    the samples' noise variances, by default 1.
    """
    weights = np.ones(len(window)) if weights is None else weights
    if len(window) == len(components):
        return [Part(window, weights, 1.0)]
    basis = temporal_basis(window, components)
    leading = basis @ (basis.T @ window)
    leverage = np.minimum((basis**2).sum(axis=1), weights)
    share = min(len(components) / weights.sum(), 1)
    return [
        Part(leading, leverage, 1.0),
        Part(window - leading, weights - leverage, share),
    ]


def _bulk_level(singular: np.ndarray, shape: tuple[float, int]) -> float:
    """Estimate white noise that the covariance left out, from the median component."""
    if len(singular) < _MIN_BULK:
        return 0.0
    short, long = sorted(shape)
    return float(np.median(singular) / np.sqrt(long - short / 3))  # unit noise's median


class Taper(NamedTuple):
    """The samples of one window, and their weights."""

    samples: np.ndarray
    weights: np.ndarray


def each_taper(tapers: sparse.csr_array) -> list[Taper]:
    """Split some (window, sample)."""
    parts = (
        np.split(own, tapers.indptr[1:-1]) for own in (tapers.indices, tapers.data)
    )
    return list(map(Taper, *parts))


def highest_peaks(course: np.ndarray, most: int, least_height: float = 0) -> np.ndarray:
    """Find the samples of the most prominent peaks, which may lie at the ends."""
    peaks, facts = find_peaks(np.pad(course, 1), prominence=least_height)
    return peaks[np.argsort(-facts["prominences"])[:most]] - 1
