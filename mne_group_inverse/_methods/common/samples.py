"""The second moments of windows, and the independent samples behind them."""

import numpy as np
from scipy import sparse

from ..._solvers.champagne.subject import second_moment_roots
from ..._solvers.temporal import each_taper
from ..base.observations import Moments, Recording
from ..base.subject import Subject


def second_moments(
    subject: Subject,
    observed: Recording | Moments,
    tapers: sparse.csr_array,
    n_axes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Factor each window's mean of ``y y'`` on the first axes, and count its samples.

    The subject is of ``Problem.by_sample``, and ``observed`` is from before that. Of
    covariances, every window holds all that changes between them.
    """
    if isinstance(observed, Moments):
        changes = subject.changes
        weights = sparse.csr_array(np.ones((tapers.shape[0], len(changes.root))))
        roots = second_moment_roots(changes.root[:, :n_axes], weights)
        return roots, np.full(len(roots), changes.n_observations)
    roots = second_moment_roots(subject.data[:, :n_axes], tapers)
    return roots, _count_samples(observed, tapers, roots)


def _count_samples(
    recording: Recording, tapers: sparse.csr_array, roots: np.ndarray
) -> np.ndarray:
    """Count each window's independent samples.

    The brain's noise is slower than that on the weak axes. So filtered noise is
    believed to have no more time courses than the typical window shows.
    """
    counts = np.array(
        [
            recording.tapered(taper).n_for_variance if len(taper.samples) else 0.0
            for taper in each_taper(tapers)
        ]
    )
    powers = (roots**2).sum(axis=2)
    known = powers.any(axis=1)
    if recording.is_white or not known.any():
        return counts
    powers = powers[known] / powers[known].sum(axis=1, keepdims=True)
    # N samples of n axes would give about 1 / N + 1 / n.
    inverses = (powers**2).sum(axis=1) - (1 - 1 / counts[known]) / roots.shape[2]
    excess = max(np.median(inverses * counts[known]), 1)
    return np.where(counts, np.maximum(counts / excess, 1), 0)
