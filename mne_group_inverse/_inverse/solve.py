"""One solve: from Evokeds to arrays, through a method, to a result."""

from collections.abc import Iterator

import numpy as np
from mne.utils import logger

from .._methods import Convergence, Fit, NotShardableError, Problem
from .._operator import GroupInverse, Shards, group_of, outline_of, shards_of
from .._resources import check_memory
from .._utils import check_option, warn
from .device import check_device
from .disagreement import find_outliers
from .evokeds import Evokeds, GroupData, read_evokeds
from .outputs import Outputs
from .request import Request
from .result import GroupInverseResult
from .sharded import solve_on_shards
from .subject_output import convert_fits


def solve_for_user(
    evokeds: Evokeds, inv: GroupInverse, request: Request
) -> GroupInverseResult:
    """Solve on the cluster that holds the operator, if possible, or else here."""
    shards = shards_of(inv)
    check_device(request.device)
    if shards and request.method.is_shardable and request.device != "cuda":
        try:
            if shards.find_client() is not None:
                return solve(read_evokeds(evokeds, outline_of(inv)), request, shards)
        except NotShardableError as error:
            logger.info("    Solving in this process: %s", error)
    return solve(read_evokeds(evokeds, group_of(inv), request.n_jobs), request)


def solve(
    data: GroupData, request: Request, shards: Shards | None = None
) -> GroupInverseResult:
    """Solve, log the outcome, and warn of what is doubtful about it."""
    group, name = data.group, request.method.name
    _check_output(data, request.pick_ori)
    logger.info("Computing %s estimates for %d subjects", name, len(group))
    outputs = (
        solve_on_shards(data, shards, request) if shards else _solve(data, request)
    )
    result, convergence = outputs.finish()
    _report(result, convergence, outputs.empty)
    scores = result.diagnostics.get("subject_disagreement")
    traits = request.method.with_params(request.params)
    # Subjects that are solved alone disagree through their noise, too.
    if scores is not None and traits.shares and not traits.is_separate:
        explained, powers = np.transpose(
            [(subject.explained, subject.power) for subject in outputs.subjects]
        )
        group.warn(find_outliers(scores, explained, powers, len(result.windows)))
    return result


def _solve(data: GroupData, request: Request) -> Outputs:
    inputs = data.as_given if request.method.trusts_covariance else data.calibrated

    def collect(problem: Problem, fits: Iterator[Fit]) -> Outputs:
        items = convert_fits(inputs, data.nested.items, request, problem, fits)
        return Outputs(data.nested, data.group, request, items)

    return request.run(inputs.group, inputs.recordings, collect)


def _check_output(data: GroupData, pick_ori: str | None) -> None:
    check_option(pick_ori, (None, "normal", "vector"), "pick_ori")
    if pick_ori == "normal" and "volume" in data.group.loose:
        raise ValueError(
            'Volume sources have no normal. Use pick_ori=None or pick_ori="vector".'
        )
    sizes = [
        model.sources.n_rows * sum(array.shape[1] for array in arrays)
        for model, arrays in zip(data.group.subjects, data.arrays, strict=True)
    ]
    check_memory(
        8 * sum(sizes) * (3 if pick_ori == "vector" else 1),
        f"Holding the estimates of {len(sizes)} subjects",
        "Crop or decimate the Evokeds.",
    )


def _report(
    result: GroupInverseResult,
    convergence: Convergence,
    empty: list[int],
) -> None:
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
    for doubt in convergence.doubts:
        warn(doubt)
    if not result.converged:
        gap = (
            "" if result.gap is None else f" (the last duality gap is {result.gap:.1e})"
        )
        warn(
            f"The {result.method} solver did not converge{gap}, so the estimate may be "
            f"wrong. {convergence.advice}"
        )
    if empty:
        who = "every subject" if len(empty) == len(result.stcs) else f"subjects {empty}"
        advice = ""
        if "alpha" in result.params:
            advice = " A smaller alpha lets weaker sources through, and noise too."
        warn(
            f"The estimate is empty for {who}: no source stands out of the noise."
            + advice
        )
