"""Going back to a result's data: testing each subject, and refitting subsets."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._backends import Backend
from ..._methods import Evidence, Rows, map_subsets, weigh_rows
from ..._operator import GroupInverse, metadata_of
from ..._solvers.peers import Peers
from ..._utils import warn
from ..check.group import check_data, correct_data
from ..fit.prepared import Prepared, prepare, run_on_device
from ..fit.sharded import run_beside_gains
from ..join.result import GroupInverseResult, check_result
from ..read.data import GroupData
from ..request import Request, make_request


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


def revisit(
    result: GroupInverseResult,
    inv: GroupInverse,
    rows: Rows,
    subsets: np.ndarray,
    **options: Any,
) -> tuple[Evidence, np.ndarray | None]:
    """Test each subject for each row, and fit each of the (subset, subject) again.

    The second result is each subset's map at the times of each row, as (subset, row,
    site). It is None if the method does not join subjects, so that nothing would
    change. The result remembers the answer.
    """
    data = read_back(result, inv)
    key = rows.condition, *(part.tobytes() for part in (*rows[:3], subsets))
    if key in result._revisits:
        return result._revisits[key]
    window, weights = _choose_windows(result.windows, rows.spans)

    def work(
        prepared: Prepared, request: Request, cpu: Backend, peers: Peers
    ) -> Iterator[Any]:
        yield weigh_rows(prepared.pose(cpu, peers=peers), rows)
        if len(subsets) and request.traits.is_joint:
            refit = partial(map_subsets, subsets[:, prepared.data.group.numbers])
            yield run_on_device(refit, prepared, request, cpu, peers)

    request = request_again(result, window=window, **options)
    evidence, *refits = run_on_data(work, data, inv, request)
    maps = [(weights @ refit.magnitudes).astype(np.float32) for refit in refits]
    if not all(np.isfinite(array).all() for array in (*evidence, *maps)):
        raise FloatingPointError("The test of the rows is not finite.")
    if not all(refit.converged for refit in refits):
        warn("Some refits did not converge, so stability and radii may be wrong.")
    result._revisits[key] = evidence, maps[0] if maps else None
    return result._revisits[key]


def _choose_windows(
    windows: list[tuple[float, float]], spans: np.ndarray
) -> tuple[Any, np.ndarray]:
    """Keep the windows that rows lie in, and weigh each (row, window)."""
    if len(windows) < 2:
        return (windows or "auto"), np.ones((len(spans), 1))
    starts, stops = np.array(windows).T
    common = np.minimum(stops, spans[:, 1:]) - np.maximum(starts, spans[:, :1])
    # Half of a window lies in the row, or none has more of it.
    weights = (common >= (stops - starts) / 2) | (common == common.max(axis=1)[:, None])
    used = np.flatnonzero(weights.any(axis=0))
    return [windows[index] for index in used], 1.0 * weights[:, used]
