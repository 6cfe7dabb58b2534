"""Reducing a time window to its few components."""

from collections.abc import Sequence

import numpy as np

_EXPLAINED = 0.99
_MAX_COMPONENTS = 32
_MIN_BULK = 16  # with fewer components, even the median one may be signal


def noise_edge(shape: tuple[float, int]) -> float:
    """Bound the singular values of unit white noise (Marchenko and Pastur)."""
    return float(np.sqrt(shape).sum())


def compress(
    data: Sequence[np.ndarray], n_independent: Sequence[float] | None = None
) -> list[np.ndarray]:
    """Project each whitened (time, channel) array on its leading temporal components.

    A subject needs enough of them for 99% of the variance that stands out of the
    noise. All keep as many as three quarters of the subjects need, so that their
    residuals can be compared. ``n_independent`` is the number of white samples that
    each array stands for, by default its length.
    """
    components, counts = [], []
    for own, n_times in zip(data, n_independent or map(len, data), strict=True):
        _, singular, patterns = np.linalg.svd(own, full_matrices=False)
        components.append(singular[:, None] * patterns)
        shape = n_times, own.shape[1]
        edge = noise_edge(shape) * max(
            _bulk_level(singular[: round(n_times)], shape), 1
        )
        signal = np.cumsum(singular[singular > edge] ** 2)
        counts.append(1 + (signal < _EXPLAINED * signal.max(initial=0)).sum())
    count = min(int(np.quantile(counts, 0.75, method="higher")), _MAX_COMPONENTS)
    return [own[:count] for own in components]


def temporal_basis(window: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Find the (time, component) that takes components back to the window."""
    return window @ np.linalg.pinv(components, 1e-10)


def _bulk_level(singular: np.ndarray, shape: tuple[float, int]) -> float:
    """Estimate white noise that the covariance left out, from the median component."""
    if len(singular) < _MIN_BULK:
        return 0.0
    short, long = sorted(shape)
    return float(np.median(singular) / np.sqrt(long - short / 3))  # unit noise's median
