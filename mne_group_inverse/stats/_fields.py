"""Each subject's signed field, in coordinates that all heads and sensors share.

They are linear in the data, so noise and numbers of trials do not bias them. They also
hold what no compact source explains.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inverse.use.resample import run_on_data
from .._methods.base.problem import Problem
from .._methods.common.widespread import SmoothCurrents
from .._operator.group_inverse import GroupInverse
from .._solvers.champagne import constants
from .._solvers.noise import count_dimensions
from ._cluster_search import Clusters, Search, find_stretches
from ._designs import Design
from ._linear import fit_slopes, without_nuisance
from ._maps import Maps

#: Chosen: in the map of a field, a site with no estimate is so likely, beside the peak.
_LEAST_ODDS = 0.1


@dataclass
class Fields:
    """The contrasts of the subjects' fields, and the smooth currents behind them."""

    values: np.ndarray  # (subject, contrast, coordinate, time)
    currents: np.ndarray  # (site, direction, coordinate), in A m

    def test(self, design: Design, search: Search) -> Clusters:
        """Find when the effect's squared length stands out of its variance.

        The coordinates are whitened by the scatter that no relabelling changes, which
        is shrunk halfway to a sphere. Otherwise the noisiest patterns would decide.
        """
        values = self.values.reshape(len(self.values), -1, self.values.shape[-1])
        values = values / (np.abs(values).max() or 1)
        left = without_nuisance(values, design.nuisance)
        powers, axes = np.linalg.eigh(np.tensordot(left, left, ([0, 2], [0, 2])))
        shrunk = powers + powers.mean() + 1e-12
        white, powers = (axes / np.sqrt(shrunk)).T @ values, powers / shrunk + 1e-12
        n_dimensions = count_dimensions(np.diag(powers))
        return find_stretches(white[..., None], design, search, max(n_dimensions, 1.01))

    def map_effect(self, design: Design, is_mean: bool = False) -> np.ndarray:
        """Find the size of the effect's currents as (time, site), or of their mean."""
        slopes = fit_slopes(design, self.values).reshape(-1, *self.values.shape[2:])
        slopes = slopes.mean(axis=-1, keepdims=True) if is_mean else slopes
        squares = sum(((self.currents @ one) ** 2).sum(axis=1) for one in slopes)
        return np.sqrt(squares).T


def read_fields(
    result: Any, inv: GroupInverse, maps: Maps, design: Design, n_jobs: int | None
) -> Fields:
    """Get those of a result's data, at the times of its maps."""
    odds = maps.magnitudes(None).mean(axis=(0, 2), dtype=float)
    odds = odds / (odds.max() or 1) + _LEAST_ODDS
    conditions, contrasts = design.conditions, design.contrasts[:, design.conditions]

    def work(whole: Problem) -> Fields:
        problem = whole.by_sample()
        n_axes = [
            min(len(subject.strong_axis_powers), constants.MAX_AXES)
            for subject in problem.subjects
        ]
        smooth = SmoothCurrents(problem, n_axes)
        values = [smooth.read(maps.times, condition) for condition in conditions]
        values = np.einsum("qc,cskt->sqkt", contrasts, np.array(values))
        return Fields(values, smooth.map_coordinates(odds))

    return run_on_data(work, result, inv, n_jobs)
