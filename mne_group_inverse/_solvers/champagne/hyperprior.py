"""Where a window's sources are likely, given the other windows and the other side.

A window's sources fall anywhere; or near those of the two windows beside it, as a
response lasts; or near those of the others, as it returns. Likewise, they fall anywhere
or near the mirror images of its own. All these chances are learned, so places support
each other only as far as they recur in these data.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..._backends._interface import Array
from . import constants
from .subject import TINY

_N_STEPS = 10  # of expectation maximisation, after which the chances hardly move


class Hyperprior:
    """The prior odds of each blob in each window.

    Parameters
    ----------
    xp : module
        The array library.
    centres : ndarray, shape (n_blobs, 3)
        Where the blobs lie, in MRI coordinates.
    n_windows : int
        The number of windows.

    Attributes
    ----------
    recurrence : float
        The chance that a source lies near one of another window.
    """

    def __init__(self, xp: Any, centres: np.ndarray, n_windows: int) -> None:
        near, mirrored = (
            np.exp(-0.5 * cdist(points, centres, "sqeuclidean") / constants.REACH**2)
            for points in (centres, centres * [-1, 1, 1])
        )
        # Near the midline, a blob would be its own image.
        is_lateral = np.abs(centres[:, 0]) > 1.5 * constants.REACH
        mirrored[~is_lateral] = mirrored[:, ~is_lateral] = 0
        even = near.mean(axis=1, keepdims=True)
        self.xp, self.recurrence = xp, 0.0
        self.near, self.mirrored = xp.asarray(near / even), xp.asarray(mirrored / even)
        self.shares = xp.zeros((n_windows, len(centres)))

    def update(self, windows: Array, explained: Array, evidence: Array) -> Array:
        """Learn from what the blobs of some windows explain, and give their odds.

        ``evidence`` is that of every window. Odds of 1 are those of an even prior.
        """
        xp = self.xp
        totals = xp.maximum(explained.sum(axis=1, keepdims=True), TINY)
        self.shares[windows] = explained / totals
        gains = xp.maximum(evidence, 0)[:, None]
        weights = gains / (gains + constants.CLEAR_EVIDENCE)
        counts = weights * self.shares
        near, even = counts @ self.near, xp.ones(counts.shape)
        sums = zip(_sum_others(xp, near), _sum_others(xp, weights), strict=True)
        others = [total / xp.maximum(weight, 1) for total, weight in sums]
        in_time, chances = _fit_mixture(xp, xp.stack([even, *others]), counts)
        self.recurrence = float(1 - chances[0])
        mirrored = xp.stack([even, self.shares @ self.mirrored])
        return (in_time * _fit_mixture(xp, mirrored, counts)[0])[windows]

    def odds_of_further(self, has_sources: Array) -> Array:
        """Give each blob's odds for a source beside those of some windows."""
        total = self.shares[has_sources].sum(axis=0) @ self.near
        return 1 + self.recurrence * (total / max(int(has_sources.sum()), 1) - 1)


def _sum_others(xp: Any, values: Array) -> tuple[Array, Array]:
    """Add up (window, any) over the two beside each window, and over the rest."""
    beside = xp.zeros(values.shape)
    beside[1:] += values[:-1]
    beside[:-1] += values[1:]
    return beside, xp.maximum(values.sum(axis=0) - values - beside, 0)


def _fit_mixture(xp: Any, densities: Array, counts: Array) -> tuple[Array, Array]:
    """Mix (kind, window, blob) to suit some (window, blob); also give their chances.

    The first kind is even, and gets one more count, so that no place is ruled out.
    """
    chances = xp.ones(len(densities)) / len(densities)
    for _ in range(_N_STEPS):
        mixture = (chances[:, None, None] * densities).sum(axis=0)
        expected = chances * (densities * (counts / mixture)).sum(axis=(1, 2))
        expected[0] += 1
        chances = expected / expected.sum()
    return (chances[:, None, None] * densities).sum(axis=0), chances
