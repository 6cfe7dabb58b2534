"""How far each subject's estimate is from the others', after a solve."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from ..._findings import Finding
from ..._methods.base.fit import SubjectFit
from ..._operator.sources import Sources
from ..._operator.template import Template
from ..._solvers.mesh import PEAK_SMOOTHING
from . import limits

_CELL = 0.005  # of the grid that maps are smoothed on, in metres


def amplitude_map(where: Sources, template: Template, fit: SubjectFit) -> np.ndarray:
    """Put the norms of a subject's sources on the template, with unit sum."""
    amplitudes = np.sqrt(np.einsum("sot,sot->s", fit.values, fit.values))
    if 2 * np.count_nonzero(amplitudes) > len(where):  # keep a smooth map's peaks
        amplitudes = np.maximum(amplitudes - np.quantile(amplitudes, 0.9), 0)
    summed = np.bincount(where.template_rows[fit.sources], amplitudes, template.n_rows)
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
        """Score each ``amplitude_map`` from 0 to 1; 0 if it, or the rest, are empty."""
        total = np.sum(maps, axis=0)
        return np.array([self._score(one, total - one) for one in maps])

    def _score(self, amplitudes: np.ndarray, others: np.ndarray) -> float:
        if not amplitudes.any() or others.max() < 1e-9:
            return 0.0
        grid = np.bincount(self.cells, others, np.prod(self.shape)).reshape(self.shape)
        smooth = gaussian_filter(grid, PEAK_SMOOTHING / _CELL, mode="constant")
        density = smooth.ravel()[self.cells]
        dense, occupied = limits.OTHERS_SOURCES
        theirs = density > dense * density.max()
        theirs &= others >= occupied * others[theirs].max()
        gaps = KDTree(self.points[theirs]).query(self.points[amplitudes > 0])[0]
        return amplitudes[amplitudes > 0] @ np.interp(gaps, limits.NEAR_AND_FAR, (0, 1))


def find_outliers(
    scores: np.ndarray,
    explained: np.ndarray,
    powers: np.ndarray,
    n_windows: int,
    is_warning: bool,
) -> list[Finding]:
    """Find who disagrees, given the data's power and the fraction that is fitted.

    The estimate of a subject that hardly responds is mostly noise, and lies anywhere.
    One window may hold one response. Noise alone can then misplace half of a subject's
    estimate, and all of it if the subject hardly has that response.
    """
    if len(scores) < limits.MIN_SUBJECTS:
        return []
    usual, findings = np.median(scores), []
    weights = np.minimum(_relative(explained * powers) / limits.FAINT, 1)
    is_odd = scores * weights > max(limits.FAR_SHARE, limits.UNUSUAL * usual)
    if n_windows == 1:
        weights = np.minimum(_relative(explained), 1)
        is_odd &= scores * weights > limits.FAR_SHARE_IN_ONE_WINDOW
    for index in np.flatnonzero(is_odd).tolist():
        message = (
            f"its estimate disagrees with the group's: {scores[index]:.0%} of it lies "
            f"far from the others' sources, and {usual:.0%} is usual. Check its "
            "coregistration, head position and channel order, unless it may truly "
            "differ."
        )
        findings.append(
            Finding("disagreement", message, is_warning=is_warning, subject=index)
        )
    return findings


def _relative(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0) / max(np.median(values), 1e-9)
