"""What a test of estimates compares, once noise can no longer bias it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.utils import logger
from scipy import sparse

from .._data.estimates import check_units
from .._inverse.refit import (
    can_be_mirrored,
    has_data,
    is_power,
    run_on_data,
    solve_compact,
    solve_mirrored,
)
from .._methods.gaussian import count_dimensions
from .._methods.problem import Problem
from .._methods.widespread import SmoothCurrents
from .._operator.group_inverse import GroupInverse
from ._clusters import Clusters, Search, find_stretches
from ._designs import Design, fit_slopes, make_design, without_nuisance
from ._maps import Maps, read_maps
from ._validity import (
    allow_for_noise,
    check_maps,
    find_bias,
    needs_compact,
    needs_mirror,
)
from ._variables import Subjects

SMOOTHING = 0.006  # in metres, by default


@dataclass
class Contrast:
    """A design, with the estimates and the fields that it applies to."""

    design: Design
    maps: Maps
    is_valid: bool  # whether the maps may be compared; if not, there are fields
    is_mirrored: bool = False  # whether their mirror image has been taken off
    fields: Fields | None = None

    def smooth(self, width: float, sites: Any = slice(None)) -> np.ndarray:
        """Get the maps' (subject, contrast, time, site), smoothed along the cortex."""
        template = self.maps.group.template
        kernel = sparse.eye_array(len(template.sites), format="csr")
        if width:
            kernel = template.distance_matrix(2.5 * width).astype(float)
            kernel.data = np.exp(-0.5 * (kernel.data / width) ** 2)
            kernel = kernel @ sparse.diags_array(1 / kernel.sum(axis=0))
        kernel, contrasts = kernel[sites], self.design.contrasts
        return np.array(
            [
                [(kernel @ one).T for one in np.tensordot(contrasts, data, 1)]
                for data in self.maps.data
            ]
        )


def read_contrast(
    stcs: Any,
    inv: GroupInverse,
    participants: Any,
    variables: tuple,
    tmin: float | None,
    tmax: float | None,
    wants_fields: bool,
    n_jobs: int | None,
) -> Contrast:
    """Read a result or its estimates, and a design as ``make_design`` does."""
    maps = read_maps(stcs, inv, tmin, tmax)
    check_units(maps.is_odd, maps.subjects)
    subjects = Subjects(maps.subjects, maps.has_keys, participants)
    design = make_design(subjects, maps.conditions, *variables)
    design = allow_for_noise(design, maps.subjects, maps.nave, maps.sensitivities)
    is_as_solved = bool(maps.is_verified.all())
    can_mirror = can_be_mirrored(stcs, design.conditions) and is_as_solved
    bias = find_bias(maps, design, can_mirror)
    contrast = Contrast(design, maps, bias is None)
    if wants_fields and has_data(stcs) and not is_power(stcs) and is_as_solved:
        contrast.fields = read_fields(stcs, inv, maps, design, n_jobs)
    if bias and contrast.fields is None:
        raise ValueError(
            f"{bias}. Pass the result of fit_group_inverse with no label, whose signed "
            "field is then tested; or test waveforms, which may be a label's."
        )
    if bias:
        logger.info("%s. So the signed field is tested alone.", bias)
        return contrast
    if needs_compact(maps, design) and has_data(stcs):
        contrast.maps = read_maps(solve_compact(stcs, inv, n_jobs), inv, tmin, tmax)
    check_maps(contrast.maps, design)
    if can_mirror and needs_mirror(maps, design):
        mirror = solve_mirrored(stcs, inv, design.conditions, maps.nave, n_jobs)
        image = read_maps(mirror, inv, *maps.times[[0, -1]])
        maps.data, contrast.is_mirrored = (maps.data - image.data) / 2, True
    return contrast


# Each subject's signed field, in coordinates that all heads and sensors share.
#
# They are linear in the data, so noise and numbers of trials do not bias them. They
# also hold what no compact source explains.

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
        n_axes = [subject.n_leading_axes for subject in problem.subjects]
        smooth = SmoothCurrents(problem, n_axes)
        values = [smooth.read(maps.times, condition) for condition in conditions]
        values = np.einsum("qc,cskt->sqkt", contrasts, np.array(values))
        return Fields(values, smooth.map_coordinates(odds))

    return run_on_data(work, result, inv, n_jobs)
