"""The public ways to solve, and the one way through a solve."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import logger

from .._backends.cpu import NumbaBackend
from .._backends.gpu import GpuTask, check_device, try_on_gpu
from .._backends.interface import Backend
from .._checks.group import check_data, check_order, with_given_noise
from .._data.subjects import (
    Evokeds,
    Extent,
    GroupData,
    Nested,
    read_evokeds,
    run_with_gains,
)
from .._methods import METHODS
from .._methods.fit import Fit, PendingFit, SubjectFit
from .._methods.method import Request, join_subjects, run_method, split_params
from .._methods.power import pose_covariances
from .._methods.problem import Problem, pose_problem
from .._methods.windows import choose_windows, is_listed
from .._operator.group_inverse import GroupInverse, group_of, metadata_of, shards_of
from .._operator.models import Group
from .._utils.arguments import check_flag, check_option, find_option, open_container
from .._utils.findings import Finding
from .._utils.parallel import check_n_jobs, count_cores, run_jobs
from .collect import make_result
from .convert import Solved, check_output, convert_evoked
from .covariances import (
    KINDS,
    check_power,
    convert_power,
    read_covariances,
)
from .result import GroupInverseResult


@mne.verbose
def apply_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "champagne",
    *,
    window: Any = "auto",
    pick_ori: str | None = None,
    return_residual: bool = False,
    correct: bool = True,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> Any:
    """Estimate the sources of a group's evoked responses.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, in the operator's order, an Evoked or a list of conditions.
        Sparse methods give a subject's conditions one set of sources. Epochs may
        differ between subjects in their times and sampling rate.
    inv : GroupInverse
        The operator.
    method : str
        One of :doc:`/methods`, in any letter case. The default, ``"champagne"``, is the
        most accurate on whole epochs.
    window : "auto" | None | float | list of tuple
        The time windows, each of which gets its own sources: a length in seconds, a
        list of ``(tmin, tmax)``, or None for the whole epoch at once. ``"auto"`` splits
        epochs of over 120 ms, for the methods that this helps. Estimates fade from one
        window to the next, and are zero outside them all. See :doc:`/inputs`.
    pick_ori : None | "normal" | "vector"
        None gives signed currents for fixed orientations, and magnitudes otherwise.
        ``"normal"`` gives the signed component normal to the cortex, and ``"vector"``
        all three, in head coordinates.
    return_residual : bool
        Whether to return the residuals too.
    correct : bool
        Whether to correct the faults that the checks find, such as noisy channels or a
        lost number of trials. They are reported either way. See :doc:`/mishaps`.
    device : "auto" | "cpu" | "cuda"
        Where to compute. ``"auto"`` takes a GPU for ``"champagne"`` if one works, has
        the memory and wins a timed step, and otherwise logs why not.
    n_jobs : int | None
        The number of cores, as in :class:`joblib.Parallel`. None uses all, unless
        :class:`joblib.parallel_config` says otherwise; that can also send independent
        subjects, samples and chains to a cluster, or spread a joint solve over it
        (:doc:`/hardware`).
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters. :func:`describe_method` lists them.

    Returns
    -------
    stcs : list
        Source estimates on each subject's own vertices, nested like ``evokeds``. They
        are in A m, except for dSPM, sLORETA, LCMV and the dipole scan, which have no
        unit.
    residuals : list
        Evokeds with what is left of the projected data, nested in the same way. Only
        returned if ``return_residual`` is True.

    See Also
    --------
    make_group_inverse
    fit_group_inverse
    average_source_estimates
    describe_method

    Examples
    --------
    Whole epochs, at the defaults:

    >>> stcs = mgi.apply_group_inverse(evokeds, inv)
    >>> len(stcs), stcs[0].subject
    (3, 'sub-01')

    Two conditions of each subject, with the currents normal to the cortex:

    >>> pairs = [[evoked, evoked.copy().crop(0.002)] for evoked in evokeds]
    >>> stcs = mgi.apply_group_inverse(pairs, inv, pick_ori="normal")
    >>> first, second = stcs[0]
    """
    request = make_request(
        method,
        method_params,
        window=window,
        pick_ori=pick_ori,
        correct=correct,
        device=device,
        n_jobs=n_jobs,
        wants_residuals=return_residual,
    )
    inputs = check_inputs(*read_evokeds(evokeds, metadata_of(inv)), inv, request)
    result = solve(inputs, inv, request)
    return (result.stcs, result.residuals) if return_residual else result.stcs


@mne.verbose
def fit_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "champagne",
    *,
    baseline: Any = None,
    relative: bool = False,
    window: Any = "auto",
    pick_ori: str | None = None,
    correct: bool = True,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> GroupInverseResult:
    """Estimate a group's sources, and return diagnostics with them.

    This is the same solve as :func:`apply_group_inverse`, which describes the
    parameters in full.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, an Evoked or a list of conditions. Covariances are solved as
        by :func:`apply_group_inverse_cov`.
    inv : GroupInverse
        The operator.
    method : str
        The method.
    baseline : list | None
        For covariances, each subject's at rest.
    relative : bool
        Whether to give the change from that in decibels.
    window : "auto" | None | float | list of tuple
        The time windows.
    pick_ori : None | "normal" | "vector"
        What to keep of the currents' orientations.
    correct : bool
        Whether to correct the faults that ``result.findings`` lists.
    device : "auto" | "cpu" | "cuda"
        Where to compute.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters.

    Returns
    -------
    result : GroupInverseResult
        The estimates, the group's map, the residuals, and how the solve went.

    Examples
    --------
    >>> result = mgi.fit_group_inverse(evokeds, inv)
    >>> result.converged
    True
    >>> again = mgi.apply_group_inverse(evokeds, inv, **result.params)
    """
    request = make_request(
        method,
        method_params,
        window=window,
        pick_ori=pick_ori,
        correct=correct,
        device=device,
        n_jobs=n_jobs,
        wants_residuals=True,
        is_detailed=True,
        relative=relative,
    )
    nested, data = read_data(evokeds, baseline, metadata_of(inv))
    return solve(check_inputs(nested, data, inv, request), inv, request)


# What a user asks of one solve.


def make_request(name: str, params: dict[str, Any], **options: Any) -> Request:
    """Look the method up, and check all that can be checked without the data."""
    method = find_option(name, METHODS, "method")
    advice = ""
    if all(name in METHODS["mwe"].defaults for name in params):
        advice = ' For minimum Wasserstein estimates, add method="mwe".'
    method.check_names(params, advice)
    params = {key: _unwrap(value) for key, value in params.items()}
    request = Request(method, params, **options)
    check_device(request.device)
    check_n_jobs(request.n_jobs)
    check_flag(request.correct, "correct")
    check_flag(request.relative, "relative")
    check_option(request.pick_ori, (None, "normal", "vector"), "pick_ori")
    return request


def _unwrap(value: Any) -> Any:
    """Let an earlier result stand for what its group taught."""
    if isinstance(value, GroupInverseResult) and value._group_prior:
        return value._group_prior
    return value


# The one way through a solve: of Evokeds or covariances, here or on a cluster.

#: Makes what is kept of one subject's fit.
Convert = Callable[[Solved, SubjectFit], Any]


class Inputs(NamedTuple):
    """A user's data, checked."""

    nested: Nested
    data: GroupData
    findings: list[Finding]


def check_request(data: GroupData, request: Request) -> None:
    """Refuse what these data cannot give, or the memory cannot hold."""
    if data.is_power:
        check_power(request)
    check_output(data, request)


def check_inputs(
    nested: Nested, data: GroupData, inv: GroupInverse, request: Request
) -> Inputs:
    """Refuse or correct what is amiss, and tell of it now, as the fit may take long."""
    check_request(data, request)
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
    if method.is_shardable and request.device != "cuda" and shards_of(inv):
        work = partial(fit_subjects, request=request, convert=convert)
        fit, outputs = run_with_gains(work, data, inv, request.n_jobs)
    else:
        data = replace(data, group=group_of(inv))
        with NumbaBackend(count_cores(request.n_jobs)) as cpu:
            on_gpu = fit_on_gpu(data, cpu, request, convert)
            fit, outputs = on_gpu or fit_subjects(data, cpu, request, convert)
    result = make_result(fit, outputs, *inputs, request)
    _log_outcome(result)
    data.group.report(f for f in fit.convergence.findings if f not in known)
    return result


def fit_subjects(
    data: GroupData, backend: Backend, request: Request, convert: Convert
) -> tuple[Fit, list[Any]]:
    """Fit the subjects, and convert each as soon as it is ready."""
    method = request.method
    if request.traits.is_separate and len(data.subjects) > 1:
        return _fit_apart(data, backend, request, convert)
    problem = pose_corrected(data, backend, method.uses_given_noise)
    if data.is_power:
        assert method.fit_power is not None
        fit = method.fit_power(problem, **request.params)
    else:
        problem.is_detailed = request.is_detailed
        fit = run_method(method, problem, request.window, request.params)
    estimates, fit = fit.subjects, replace(fit, subjects=[])
    corrected = replace(problem.data, group=problem.group.without_caches())
    parts = zip(problem.subjects, data.group.subjects, fit.noise_scale, strict=True)
    solved = [
        Solved(corrected.pick([index]), *part, fit, request)
        for index, part in enumerate(parts)
    ]
    # A generator may have jobs under way, which closing it ends.
    with closing(_each(estimates)) as each:
        return fit, list(backend.host.map(partial(_finish, convert), solved, each))


def pose_corrected(
    data: GroupData,
    backend: Backend,
    uses_given_noise: bool = False,
    learns: bool = True,
) -> Problem:
    """Pose either kind, with the noise that they show unless the given one is wanted.

    For ``learns``, see ``pose_covariances``.
    """
    corrected = data.with_corrected_models(backend, uses_given_noise)
    if data.is_power:
        return pose_covariances(corrected, backend, learns and not uses_given_noise)
    return pose_problem(corrected, backend)


def _finish(convert: Convert, solved: Solved, fit: SubjectFit | PendingFit) -> Any:
    fit = fit() if callable(fit) else fit
    arrays = fit.values, *(fit.covariance or ())[:1]
    if not all(np.isfinite(array).all() for array in arrays):
        label = solved.data.group.label(0)
        raise FloatingPointError(f"{label}: the estimate is not finite.")
    return convert(solved, fit)


def fit_on_gpu(
    data: GroupData, cpu: NumbaBackend, request: Request, convert: Convert
) -> tuple[Fit, list[Any]] | None:
    """Do the same on a GPU, unless the work is left to the CPU."""
    method, params = request.method, request.method.defaults | request.params
    task = GpuTask(
        f"method {method.name!r}",
        partial(method.gpu_bytes, data, params) if method.gpu_bytes else None,
        partial(method.time_step, data) if method.time_step else None,
    )
    work = partial(fit_subjects, data, request=request, convert=convert)
    return try_on_gpu(work, cpu, request.device, task)


def _fit_apart(
    data: GroupData, backend: Backend, request: Request, convert: Convert
) -> tuple[Fit, list[Any]]:
    """Solve each subject as if the user had passed no other."""
    jobs, window = [], request.window
    if is_listed(window):
        window = choose_windows(window, Extent(data.subjects))
    each = split_params(request.method, request.params, len(data.subjects))
    for index, params in enumerate(each):
        alone, chosen = data.pick([index]), window
        if is_listed(window):  # some may lie outside this subject's epoch
            extent = Extent(alone.subjects)
            chosen = list(filter(extent.has_samples, window)) or window
        asked = replace(request, params=params, window=chosen)
        jobs.append((alone, backend, asked, convert))
    options: Any = {"progress": "Subjects", "sequential": not backend.runs_jobs}
    parts = list(run_jobs(fit_subjects, jobs, backend.n_threads, **options))
    for number, (fit, _) in zip(data.group.numbers, parts, strict=True):
        found = fit.convergence.findings
        found[:] = [replace(finding, subject=number) for finding in found]
    return join_subjects([fit for fit, _ in parts]), [one for _, (one,) in parts]


def _each(items: Iterable[Any]) -> Generator[Any, None, None]:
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


def read_data(inputs: Any, baseline: Any, group: Group) -> tuple[Nested, GroupData]:
    """Read either kind. The first result holds the user's objects, and their layout."""
    if baseline is not None or _holds_covariances(inputs):
        return read_covariances(inputs, baseline, group)
    return read_evokeds(inputs, group)


def _holds_covariances(entries: Any) -> bool:
    """Tell whether the first of some nested entries is one, without using them up."""
    while isinstance(entries, list | tuple | dict) and not isinstance(entries, KINDS):
        if (opened := open_container(entries)) is None or not opened[1]:
            return False
        entries = opened[1][0]
    return isinstance(entries, KINDS)
