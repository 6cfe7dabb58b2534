"""Reducing a time window to its few components."""

from collections.abc import Sequence

import numpy as np

_EXPLAINED = 0.99
_MAX_COMPONENTS = 32


def noise_edge(shape: tuple[int, ...]) -> float:
    """Bound the singular values of unit white noise (Marchenko and Pastur)."""
    return float(np.sqrt(shape).sum())


def compress(data: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Project each whitened (time, channel) array on its leading temporal components.

    A subject needs enough of them for 99% of the variance that stands out of the
    noise. All keep as many as three quarters of the subjects need, so that their
    residuals can be compared.
    """
    components, counts = [], []
    for own in data:
        _, singular, patterns = np.linalg.svd(own, full_matrices=False)
        components.append(singular[:, None] * patterns)
        signal = np.cumsum(singular[singular > noise_edge(own.shape)] ** 2)
        counts.append(1 + (signal < _EXPLAINED * signal.max(initial=0)).sum())
    count = min(int(np.quantile(counts, 0.75, method="higher")), _MAX_COMPONENTS)
    return [own[:count] for own in components]
