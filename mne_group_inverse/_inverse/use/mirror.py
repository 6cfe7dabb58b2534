"""Solving the mirror image of some conditions, to compare them despite unequal trials.

Each is reflected about their mean over all trials. If they do not differ, the image is
as likely as the data, noise and all. So half the difference of the two magnitudes is
symmetric about zero. For two conditions with equal trials, the image only swaps them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import logger

from ..._operator.group_inverse import GroupInverse
from ..join.result import GroupInverseResult
from ..read.data import GroupData
from ..read.nesting import flatten
from ..request import make_request
from ..solve import Inputs, solve
from .resample import has_data, nesting_of, read_back


def can_be_mirrored(result: Any, conditions: np.ndarray) -> bool:
    """Tell whether this is a result in which each subject's Evokeds share times."""
    return has_data(result) and all(
        subject.times is not None
        and len({subject.times[k].round(7).tobytes() for k in conditions}) == 1
        for subject in result._data
    )


def solve_mirrored(
    result: GroupInverseResult,
    inv: GroupInverse,
    conditions: np.ndarray,
    nave: np.ndarray,
    n_jobs: int | None,
) -> Any:
    """Get the image's estimates, given the trials of each (subject, condition)."""
    logger.info("The conditions' trials differ, so their mirror image is solved too")
    data, subjects = read_back(result, inv), []
    for subject, counts in zip(data.subjects, nave[:, conditions], strict=True):
        arrays = list(subject.arrays)
        mean = np.average([arrays[k] for k in conditions], axis=0, weights=counts)
        for index in conditions:
            arrays[index] = 2 * mean - arrays[index]
        subjects.append(replace(subject, arrays=arrays))
    return _solve_again(result, inv, replace(data, subjects=subjects), n_jobs)


def solve_compact(
    result: GroupInverseResult, inv: GroupInverse, n_jobs: int | None
) -> Any:
    """Get the estimates without widespread sources, which depend on the signs."""
    logger.info("Solving without the widespread sources, so that signs can be flipped")
    return _solve_again(result, inv, read_back(result, inv), n_jobs, widespread=False)


def _solve_again(
    result: GroupInverseResult,
    inv: GroupInverse,
    data: GroupData,
    n_jobs: int | None,
    **params: Any,
) -> Any:
    window = result.params.get("window", "auto")
    stcs, pick_ori = [stc for own in flatten(result.stcs) for stc in own], None
    if stcs[0].data.ndim == 3:
        pick_ori = "vector"
    elif any(stc.data.min() < 0 for stc in stcs):
        pick_ori = "normal"
    options = {"window": window, "pick_ori": pick_ori, "n_jobs": n_jobs}
    request = make_request(result.method, result._asked | params, **options)
    inputs = Inputs(nesting_of(result, data.group), data, [])
    return solve(inputs, inv, request, result._findings).stcs
