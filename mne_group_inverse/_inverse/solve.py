"""The one way through a solve: of Evokeds or covariances, here or on a cluster."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from mne.utils import logger

from .._backends._interface import Backend
from .._findings import Finding
from .._operator.group import Group
from .._operator.group_inverse import GroupInverse, metadata_of
from .._solvers.peers import Peers
from .check.group import (
    Checked,
    check_data,
    check_order,
    correct_data,
    refuse_unexplainable,
)
from .convert.outputs import Converter, check_output, convert_fits
from .fit.prepared import fit_method, prepare
from .fit.sharded import run_beside_gains
from .join.assembly import join_outputs
from .join.result import GroupInverseResult
from .read.data import GroupData
from .read.inputs import read_data
from .read.nesting import Nested
from .request import Request


def solve(
    inputs: Any, inv: GroupInverse, request: Request, baseline: Any = None
) -> GroupInverseResult:
    """Read the user's inputs, and solve them."""
    nested, data = read_data(inputs, baseline, request.is_power, metadata_of(inv))
    return solve_data(nested, data, inv, request)


def solve_data(
    nested: Nested,
    data: GroupData,
    inv: GroupInverse,
    request: Request,
    checked: Checked | None = None,
) -> GroupInverseResult:
    """Check, unless that is done; then correct, fit, convert and join."""
    group = data.group
    check_output(data, request)
    logger.info("Computing %s estimates for %d subjects", request.method.name, len(inv))

    # These steps need the gains. On a cluster, each worker takes them for its subjects.
    def steps(
        data: GroupData, request: Request, cpu: Backend, peers: Peers
    ) -> Iterator[Any]:
        corrected, findings = correct_data(
            checked or check_data(data, cpu, peers), request.method, request.correct
        )
        yield peers.concatenate(findings)
        prepared = prepare(corrected, request.method, cpu)
        fits = fit_method(prepared, request, cpu, peers)
        converter = Converter(prepared, data.group, request, peers)
        yield from convert_fits(fits, converter, cpu)

    with closing(run_beside_gains(steps, data, inv, request)) as outputs:
        findings = [] if request.is_power else check_order(group, nested.items)
        findings += next(outputs)
        if request.correct:
            refuse_unexplainable(group, findings)
        _report(group, findings, request)  # now, since the fit may take long
        result = join_outputs(outputs, nested, data, request, findings)
    _log_outcome(result)
    _report(group, result._findings, request)
    return result


def _report(group: Group, findings: list[Finding], request: Request) -> None:
    # make_group_inverse has told of those that the operator holds.
    told = request.reported.union(group.findings)
    request.reported.update(findings)
    group.report(finding for finding in findings if finding not in told)


def _log_outcome(result: GroupInverseResult) -> None:
    chosen = ", ".join(
        f"{name}={value!r}"
        for name, value in result.params.items()
        if np.isscalar(value)
    )
    logger.info("    Parameters: %s", chosen or "none")
    logger.info(
        "    Explained variance: %.1f%% (median), from %.1f%% to %.1f%%",
        *(100 * np.quantile(result.explained_variance, [0.5, 0, 1])),
    )
