"""How far each subject's estimate is from the others', after a solve."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from .._operator import Sources, Template

_CELL, _SMOOTHING = 0.005, 0.006  # in metres
# The others' sources are the vertices with so much of the peak: smoothed, and by
# themselves.
_DENSE, _OCCUPIED = 0.15, 0.03
# A source scatters by the first distance between healthy subjects; at the second it is
# far.
_NEAR, _FAR = 0.012, 0.018
# A subject stands out with so large a share, if that is so many times the usual one.
_LEAST_ALARMING, _UNUSUAL, _MIN_SUBJECTS = 0.25, 3.0, 4
_ALARMING_AT_ONCE = 0.6  # in a single window
_FAINT = 0.25  # of the typical subject's fitted power: half of its amplitude


def share_of_rows(
    where: Sources, template: Template, sources: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Put the norms of a subject's (source, orient, time) on the template; unit sum."""
    amplitudes = np.sqrt(np.einsum("sot,sot->s", values, values))
    if 2 * np.count_nonzero(amplitudes) > len(where):  # keep a smooth map's peaks
        amplitudes = np.maximum(amplitudes - np.quantile(amplitudes, 0.9), 0)
    summed = np.bincount(where.template_rows[sources], amplitudes, template.n_rows)
    return summed / (summed.sum() or 1)


class Disagreement:
    """The share of a subject's amplitude that lies far from the others' sources.

    Lacking one of the group's sources is no disagreement.
    """

    def __init__(self, template: Template) -> None:
        self.points = np.vstack([space.positions for space in template.spaces])
        cells = ((self.points - self.points.min(axis=0)) / _CELL).round().astype(int)
        self.shape = tuple(cells.max(axis=0) + 1)
        self.cells = np.ravel_multi_index(tuple(cells.T), self.shape)

    def score(self, maps: list[np.ndarray]) -> np.ndarray:
        """Score each ``share_of_rows`` from 0 to 1; 0 if it, or the rest, are empty."""
        total = np.sum(maps, axis=0)
        return np.array([self._score(shares, total - shares) for shares in maps])

    def _score(self, shares: np.ndarray, others: np.ndarray) -> float:
        if not shares.any() or others.max() < 1e-9:
            return 0.0
        grid = np.bincount(self.cells, others, np.prod(self.shape)).reshape(self.shape)
        smooth = gaussian_filter(grid, _SMOOTHING / _CELL, mode="constant")
        density = smooth.ravel()[self.cells]
        theirs = density > _DENSE * density.max()
        theirs &= others >= _OCCUPIED * others[theirs].max()
        gaps = KDTree(self.points[theirs]).query(self.points[shares > 0])[0]
        return shares[shares > 0] @ np.clip((gaps - _NEAR) / (_FAR - _NEAR), 0, 1)


def find_outliers(
    scores: np.ndarray, explained: np.ndarray, powers: np.ndarray, n_windows: int
) -> list[list[str]]:
    """List each subject's doubts, given its data's power and the share that is fitted.

    The estimate of a subject that hardly responds is mostly noise, and lies anywhere.
    One window may hold one response. Noise alone can then misplace half of a subject's
    estimate, and all of it if the subject hardly has that response.
    """
    doubts: list[list[str]] = [[] for _ in scores]
    if len(scores) >= _MIN_SUBJECTS:
        usual = np.median(scores)
        weights = np.minimum(_relative(explained * powers) / _FAINT, 1)
        is_odd = scores * weights > max(_LEAST_ALARMING, _UNUSUAL * usual)
        if n_windows == 1:
            is_odd &= scores * np.minimum(_relative(explained), 1) > _ALARMING_AT_ONCE
        for index in np.flatnonzero(is_odd):
            doubts[index].append(
                f"its estimate disagrees with the group's: {scores[index]:.0%} of it "
                f"lies far from the others' sources, and {usual:.0%} is usual. Check "
                "its coregistration, head position and channel order, unless it may "
                "truly differ."
            )
    return doubts


def _relative(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0) / max(np.median(values), 1e-9)
