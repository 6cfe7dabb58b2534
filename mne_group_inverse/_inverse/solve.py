"""The one way through a solve: of Evokeds or covariances, here or on a cluster."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mne.utils import logger

from .._backends._interface import Backend
from .._backends._numba import NumbaBackend
from .._findings import Finding
from .._methods.base.fit import Fit, SubjectFit
from .._methods.base.method import Request
from .._methods.base.problem import pose_problem
from .._methods.base.run import join_subjects, run_method, split_params
from .._methods.base.windowed import NotShardableError
from .._methods.base.windows import choose_windows, is_listed
from .._operator.group_inverse import GroupInverse, group_of
from .._parallel import count_cores, run_jobs
from .check.group import check_data, check_order, with_given_noise
from .convert.outputs import Solved, check_output, convert_evoked
from .convert.power import convert_power
from .fit.device import try_on_gpu
from .join.assembly import make_result
from .join.result import GroupInverseResult
from .read.data import Extent, GroupData, map_on_cluster
from .read.nesting import Nested

#: Makes what is kept of one subject's fit, given its place among those at hand.
Convert = Callable[[Solved, int, SubjectFit], Any]


class Inputs(NamedTuple):
    """A user's data, checked."""

    nested: Nested
    data: GroupData
    findings: list[Finding]


def check_inputs(
    nested: Nested, data: GroupData, inv: GroupInverse, request: Request
) -> Inputs:
    """Refuse or correct what is amiss, and tell of it now, as the fit may take long."""
    check_output(data, request)
    findings = [] if data.is_power else check_order(data.group, nested.items)
    data, found = check_data(data, inv, request.correct, request.n_jobs)
    findings += found
    is_given = request.method.uses_given_noise
    data.group.report(with_given_noise(findings) if is_given else findings)
    return Inputs(nested, data, findings)


def solve(
    inputs: Inputs, inv: GroupInverse, request: Request, known: Sequence[Finding] = ()
) -> GroupInverseResult:
    """Fit checked data on the cluster, the GPU or the CPU, and make the result.

    The user is warned of what is amiss with the fit, unless that is ``known``.
    """
    data, method = inputs.data, request.method
    logger.info("Computing %s estimates for %d subjects", method.name, len(inv))
    convert = convert_power if data.is_power else convert_evoked
    parts = _fit_on_cluster(data, inv, request, convert)
    if not parts:
        data = replace(data, group=group_of(inv))
        with NumbaBackend(count_cores(request.n_jobs)) as cpu:
            on_gpu = fit_on_gpu(data, cpu, request, convert)
            parts = [on_gpu or fit_subjects(data, cpu, request, convert)]
    fit, outputs = parts[0][0], [output for _, part in parts for output in part]
    result = make_result(fit, outputs, *inputs, request)
    _log_outcome(result)
    data.group.report(f for f in fit.convergence.findings if f not in known)
    return result


def fit_subjects(
    data: GroupData, backend: Backend, request: Request, convert: Convert
) -> tuple[Fit, list[Any]]:
    """Fit the subjects at hand, and convert each as soon as it is ready."""
    method, host = request.method, backend.host
    if request.traits.is_separate and len(data.subjects) > 1:
        return _fit_apart(data, backend, request, convert)
    corrected = data.with_corrected_models(host, method.uses_given_noise)
    problem = pose_problem(corrected, backend, not method.uses_given_noise)
    problem.is_detailed = request.is_detailed
    fit = run_method(method, problem, request.window, request.params)
    solved = Solved(data.group, problem, fit, request)

    def finish(index: int, subject: SubjectFit) -> Any:
        arrays = subject.values, *(subject.covariance or ())[:1]
        if not all(np.isfinite(array).all() for array in arrays):
            label = data.group.label(index)
            raise FloatingPointError(f"{label}: the estimate is not finite.")
        return convert(solved, index, subject)

    # A generator may have jobs under way, which closing it ends.
    with closing(_each(fit.subjects)) as subjects:
        outputs = list(host.map(finish, range(len(data.subjects)), subjects))
    return replace(fit, subjects=[]), outputs


def fit_on_gpu(
    data: GroupData, cpu: NumbaBackend, request: Request, convert: Convert
) -> tuple[Fit, list[Any]] | None:
    """Do the same on a GPU, unless the work is left to the CPU."""
    method, gpu_bytes = request.method, None
    if method.gpu_bytes is not None:
        gpu_bytes = partial(method.gpu_bytes, data, method.defaults | request.params)
    work = partial(fit_subjects, data, request=request, convert=convert)
    return try_on_gpu(work, cpu, request.device, f"method {method.name!r}", gpu_bytes)


def _fit_on_cluster(
    data: GroupData, inv: GroupInverse, request: Request, convert: Convert
) -> list[tuple[Fit, list[Any]]]:
    if not request.method.is_shardable or request.device == "cuda":
        return []
    try:
        work = partial(fit_subjects, request=request, convert=convert)
        return map_on_cluster(work, data, inv)
    except NotShardableError as error:
        logger.info("    Solving in this process: %s", error)
        return []


def _fit_apart(
    data: GroupData, backend: Backend, request: Request, convert: Convert
) -> tuple[Fit, list[Any]]:
    """Solve each subject as if the user had passed no other."""
    jobs, window = [], request.window
    if is_listed(window):
        window = choose_windows(window, Extent(data.subjects, backend))
    each = split_params(request.method, request.params, len(data.subjects))
    for index, params in enumerate(each):
        alone, chosen = data.pick([index]), window
        if is_listed(window):  # some may lie outside this subject's epoch
            extent = Extent(alone.subjects, backend)
            chosen = list(filter(extent.has_samples, window)) or window
        asked = replace(request, params=params, window=chosen)
        jobs.append((alone, backend, asked, convert))
    options: Any = {"progress": "Subjects", "sequential": backend is not backend.host}
    parts = list(run_jobs(fit_subjects, jobs, backend.n_threads, **options))
    for number, (fit, _) in zip(data.group.numbers, parts, strict=True):
        found = fit.convergence.findings
        found[:] = [replace(finding, subject=number) for finding in found]
    return join_subjects([fit for fit, _ in parts]), [one for _, (one,) in parts]


def _each(items: Iterable[SubjectFit]) -> Generator[SubjectFit, None, None]:
    yield from items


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
