"""One solve: from Evokeds to arrays, through a method, to a result."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._methods import Fit, Problem, Recording, find_method, make_recording, run_method
from .._operator import GroupInverse
from .._operator.group_inverse import blame, find_swap, name_subject
from .._operator.sensors import identify
from .._utils import check_memory, check_number, check_option, warn
from .device import method_backend
from .nesting import Nested, unnest
from .outputs import Outputs
from .result import GroupInverseResult

_QUIET = 0.25  # noise with less than this share of the covariance's power

Evokeds = Sequence[mne.Evoked | Sequence[mne.Evoked]]


def solve(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str,
    window: Any,
    pick_ori: str | None,
    device: str,
    n_jobs: int | None,
    params: dict[str, Any],
    *,
    residuals: bool,
    details: bool,
) -> GroupInverseResult:
    """Solve; the residuals, and the group's map and uncertainties, may be left out."""
    method = find_method(method, params)
    nested, recordings = read_evokeds(evokeds, inv)
    _check_output(nested, inv, pick_ori)
    logger.info("Computing %s estimates for %d subjects", method, len(inv))
    with ExitStack() as stack:
        backend = method_backend(device, n_jobs, method, inv, recordings)
        stack.enter_context(backend)
        problem = Problem(inv, recordings, backend, details)
        fit, windows = run_method(method, problem, window, params)
        if isinstance(fit.subjects, Generator):
            stack.enter_context(closing(fit.subjects))
        outputs = Outputs(problem, fit, nested, pick_ori, residuals)
        for index, own in enumerate(fit.subjects):
            outputs.add(index, own)
    result = outputs.to_result(method, windows)
    _report(result, problem, fit, outputs.empty)
    return result


def _check_output(nested: Nested, inv: GroupInverse, pick_ori: str | None) -> None:
    check_option(pick_ori, (None, "normal", "vector"), "pick_ori")
    if pick_ori == "normal" and "volume" in inv._loose:
        raise ValueError(
            'Volume sources have no normal. Use pick_ori=None or pick_ori="vector".'
        )
    sizes = [
        sum(map(len, model.lead_field.vertices)) * len(evoked.times)
        for model, conditions in zip(inv._models, nested.items, strict=True)
        for evoked in conditions
    ]
    check_memory(
        8 * sum(sizes) * (3 if pick_ori == "vector" else 1),
        f"Holding the estimates of {len(inv)} subjects",
        "Crop or decimate the Evokeds.",
    )


def read_evokeds(evokeds: Evokeds, inv: GroupInverse) -> tuple[Nested, list[Recording]]:
    """Check a user's Evokeds; also get each subject's joined conditions."""
    what = "an Evoked (such as epochs.average())"
    nested = unnest(evokeds, inv, mne.Evoked, "evokeds", what)
    recordings = []
    for index, (model, own) in enumerate(zip(inv._models, nested.items, strict=True)):
        with blame(index, model.lead_field.subject):
            data = [model.sensors.read(evoked) for evoked in own]
            nave = [check_number(evoked.nave, "nave", 0, above=True) for evoked in own]
        times = [evoked.times for evoked in own]
        tsteps = [1 / evoked.info["sfreq"] for evoked in own]
        recordings.append(make_recording(data, nave, times, tsteps, model.whitener))
    for condition in zip(*nested.items, strict=True):
        identities = [identify(evoked.info) for evoked in condition]
        if swap := find_swap(identities, inv._identities):
            warn(
                f"{name_subject(swap[0], inv.subjects[swap[0]])}: the Evoked has the "
                f"{swap[2]} of subject {swap[1]}. Pass the subjects in the same order "
                "as to make_group_inverse."
            )
            break
    return nested, recordings


def _report(
    result: GroupInverseResult, problem: Problem, fit: Fit, empty: list[int]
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
    if not result.converged:
        gap = (
            "" if result.gap is None else f" (the last duality gap is {result.gap:.1e})"
        )
        warn(
            f"The {result.method} solver did not converge{gap}, so the estimate may be "
            f"wrong. {fit.convergence.advice}"
        )
    if empty:
        who = "every subject" if len(empty) == len(result.stcs) else f"subjects {empty}"
        advice = ""
        if np.median(problem.powers[empty]) < _QUIET:
            advice = (
                " The data are much smaller than the noise covariance says: check it, "
                "nave and the units."
            )
        elif "alpha" in result.params:
            advice = " A smaller alpha lets weaker sources through, and noise too."
        warn(
            f"The estimate is empty for {who}: no source stands out of the noise."
            + advice
        )
