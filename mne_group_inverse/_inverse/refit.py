"""Going back to a result's data: to test a table, to filter them, or to solve again."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from mne.utils import logger

from .._backends.interface import Backend
from .._checks.group import check_data
from .._data.subjects import GroupData, Nested, flatten, run_with_gains
from .._methods.problem import Problem
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.models import Group
from .fit import Inputs, make_request, pose_corrected, solve
from .morph import check_estimates
from .result import GroupInverseResult, check_result

T = TypeVar("T")


def has_data(result: Any) -> bool:
    """Tell whether this is a result that keeps what it was fitted to."""
    return isinstance(result, GroupInverseResult) and bool(result._data)


def is_power(result: Any) -> bool:
    """Tell whether this is a result that keeps covariances."""
    return has_data(result) and result._data[0].times is None


def has_baseline(result: Any) -> bool:
    """Tell whether its maps are changes of power."""
    return is_power(result) and result._has_baseline


def read_back(result: GroupInverseResult, inv: GroupInverse) -> GroupData:
    """Get the data that a result was fitted to, as they were corrected."""
    check_result(result, metadata_of(inv))
    if not has_data(result):
        raise ValueError("This result's file has no data. Run fit_group_inverse again.")
    data = GroupData(metadata_of(inv), result._data, result._has_baseline)
    if not data.subjects[0].trials:  # a file of version 2 has them as they were given
        data = check_data(data, inv, result.params.get("correct", True), None)[0]
        result._data = data.subjects
    return data


def nesting_of(result: GroupInverseResult, group: Group) -> Nested:
    """Get the names and the containers of a result's subjects and conditions."""
    return result._nested or check_estimates(result.stcs, group)


def run_on_data(
    work: Callable[[Problem], T],
    result: GroupInverseResult,
    inv: GroupInverse,
    n_jobs: int | None,
) -> T:
    """Do some work on a result's data, with the noise that they show."""

    def run(data: GroupData, backend: Backend) -> T:
        return work(pose_corrected(data, backend))

    return run_with_gains(run, read_back(result, inv), inv, n_jobs)


def remember(
    result: GroupInverseResult, name: str, given: np.ndarray, compute: Callable[[], T]
) -> T:
    """Compute something of a result's data and an array only once. It is saved too."""
    key = name, hashlib.sha256(given.tobytes()).hexdigest()
    if key not in result._computed:
        result._computed[key] = compute()
    return result._computed[key]


# Solving the mirror image of some conditions, to compare them despite unequal trials.
#
# Each is reflected about their mean over all trials. If they do not differ, the image
# is as likely as the data, noise and all. So half the difference of the two magnitudes
# is symmetric about zero. For two conditions with equal trials, the image only swaps
# them.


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
    options = {"window": window, "pick_ori": _find_pick_ori(result), "n_jobs": n_jobs}
    request = make_request(result.method, result._asked | params, **options)
    inputs = Inputs(nesting_of(result, data.group), data, [])
    return solve(inputs, inv, request, result._findings).stcs


def _find_pick_ori(result: GroupInverseResult) -> str | None:
    if result._posteriors is not None:
        return result._posteriors.pick_ori
    stcs = [stc for conditions in flatten(result.stcs) for stc in conditions]
    if stcs[0].data.ndim == 3:
        return "vector"
    return "normal" if any(stc.data.min() < 0 for stc in stcs) else None
