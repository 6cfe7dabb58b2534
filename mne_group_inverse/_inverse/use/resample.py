"""Going back to a result's data, to test a table or to filter them."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..._backends._interface import Backend
from ..._methods.base.problem import Problem, pose_problem
from ..._operator.group import Group
from ..._operator.group_inverse import GroupInverse, metadata_of
from ..check.group import check_data
from ..join.result import GroupInverseResult, check_result
from ..read.data import GroupData, map_subjects
from ..read.nesting import Nested
from .morph import check_estimates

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
    """Do some work on a result's data, with the noise that they show.

    On a cluster it gets the subjects at hand, and must give what holds for all.
    """

    def run(data: GroupData, backend: Backend) -> T:
        return work(pose_problem(data.with_corrected_models(backend), backend))

    return map_subjects(run, read_back(result, inv), inv, n_jobs)[0]


def remember(result: GroupInverseResult, key: Hashable, compute: Callable[[], T]) -> T:
    """Compute something of a result's data only once. It is not saved."""
    if key not in result._computed:
        result._computed[key] = compute()
    return result._computed[key]
