"""What a test of estimates compares, once noise can no longer bias it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.utils import logger
from scipy import sparse

from .._inverse.use.mirror import can_be_mirrored, solve_compact, solve_mirrored
from .._inverse.use.resample import has_data, is_power
from .._operator.group_inverse import GroupInverse
from .._units import check_units
from ._designs import Design, make_design
from ._fields import Fields, read_fields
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
    check_units(maps.stcs, maps.subjects)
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
