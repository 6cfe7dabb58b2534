"""How far each subject's estimate is from the others', after a solve."""

import numpy as np
from scipy.ndimage import gaussian_filter

from .._operator import Group

_CELL, _SMOOTHING = 0.008, 0.012  # in metres
# A subject stands out if it disagrees by this much, and the typical one by far less.
_LEAST_ALARMING, _MOST_USUAL, _MIN_SUBJECTS = 0.6, 0.3, 3


class Disagreement:
    """One minus the cosine between a subject's smoothed map and the others' mean.

    The map is each source's norm over all times, on the template.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        self.maps: list[np.ndarray] = []
        points = np.vstack([space.positions for space in group.template.spaces])
        cells = ((points - points.min(axis=0)) / _CELL).round().astype(int)
        self.shape = tuple(cells.max(axis=0) + 1)
        self.cell_of_row = np.ravel_multi_index(tuple(cells.T), self.shape)
        self.occupied = np.unique(self.cell_of_row)

    def add(self, index: int, sources: np.ndarray, values: np.ndarray) -> None:
        """Take in the next subject's (source, orient, time)."""
        amplitudes = np.sqrt(np.einsum("sot,sot->s", values, values))
        where = self.group.subjects[index].sources
        if 2 * np.count_nonzero(amplitudes) > len(where):  # keep a smooth map's peaks
            amplitudes = np.maximum(amplitudes - np.quantile(amplitudes, 0.9), 0)
        cells = self.cell_of_row[where.template_rows[sources]]
        grid = np.bincount(cells, amplitudes, np.prod(self.shape)).reshape(self.shape)
        smooth = gaussian_filter(grid, _SMOOTHING / _CELL, mode="constant")
        kept = smooth.ravel()[self.occupied]
        self.maps.append(kept / (np.linalg.norm(kept) or 1))

    def compute(self) -> np.ndarray:
        """Score each subject from 0 to 1; 0 if it, or all the others, are empty."""
        maps = np.array(self.maps)
        others = maps.sum(axis=0) - maps
        norms = np.linalg.norm(others, axis=1)
        is_known = maps.any(axis=1) & (norms > 1e-6)
        cosines = (maps * others).sum(axis=1) / np.where(is_known, norms, 1)
        return np.clip(1 - cosines, 0, 1) * is_known


def find_outliers(scores: np.ndarray) -> list[list[str]]:
    """List each subject's doubts."""
    known = scores[scores > 0]
    doubts: list[list[str]] = [[] for _ in scores]
    if len(known) >= _MIN_SUBJECTS and (usual := np.median(known)) < _MOST_USUAL:
        for index in np.flatnonzero(scores > _LEAST_ALARMING):
            doubts[index].append(
                f"its estimate disagrees with the group's by {scores[index]:.2f}, where "
                f"{usual:.2f} is usual. Check its coregistration, head position and "
                "channel order, unless it may truly differ."
            )
    return doubts
