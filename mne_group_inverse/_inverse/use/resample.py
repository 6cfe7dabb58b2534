"""Going back to a result's data, to test a table or to filter them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

from ..._backends._interface import Backend
from ..._operator.group_inverse import GroupInverse, metadata_of
from ..._solvers.peers import Peers
from ..check.group import check_data, correct_data
from ..fit.prepared import Prepared, prepare
from ..fit.sharded import run_beside_gains
from ..join.result import GroupInverseResult, check_result
from ..read.data import GroupData
from ..request import Request, make_request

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
    """Get the data that a result was fitted to."""
    check_result(result, metadata_of(inv))
    if not has_data(result):
        raise ValueError("This result's file has no data. Run fit_group_inverse again.")
    return GroupData(metadata_of(inv), result._data, result._has_baseline)


def request_again(result: GroupInverseResult, **options: Any) -> Request:
    """Ask for the method, parameters and corrections of a result that has its data."""
    correct = result.params.get("correct", True)
    request = make_request(result.method, result._asked, correct=correct, **options)
    request.is_power = is_power(result)
    return request


def run_on_data(
    work: Callable[[Prepared, Request, Backend, Peers], Iterator[Any]],
    data: GroupData,
    inv: GroupInverse,
    request: Request,
) -> list[Any]:
    """Correct and prepare a result's data again, and list what some work yields."""

    def steps(
        data: GroupData, request: Request, cpu: Backend, peers: Peers
    ) -> Iterator[Any]:
        # The work needs the noise that the data show, whatever the method took.
        method = replace(request.method, uses_given_noise=False)
        data = correct_data(check_data(data, cpu, peers), method, request.correct)[0]
        yield from work(prepare(data, method, cpu), request, cpu, peers)

    with closing(run_beside_gains(steps, data, inv, request)) as outputs:
        return list(outputs)


def remember(result: GroupInverseResult, key: Hashable, compute: Callable[[], T]) -> T:
    """Compute something of a result's data only once. It is not saved."""
    if key not in result._computed:
        result._computed[key] = compute()
    return result._computed[key]
