"""Running independent jobs through joblib: in threads, processes or on a cluster."""

import logging
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from numbers import Integral
from typing import Any, TypeVar

import joblib
import mne
from joblib.parallel import get_active_backend
from mne.utils import ProgressBar, logger

from ._backends._job import Cancellation, all_cores, as_job, in_job, limit_blas
from ._utils import check_type

T = TypeVar("T")


def check_n_jobs(n_jobs: Any) -> None:
    """Check for None, or a number of workers as joblib counts them."""
    if n_jobs is not None:
        check_type(n_jobs, Integral, "n_jobs", "an integer or None")
        if n_jobs == 0:
            raise ValueError("n_jobs cannot be 0. Pass 1, or -1 for every core.")


def count_cores(n_jobs: int | None) -> int:
    """Count the cores of this machine to use; joblib would count a cluster's."""
    check_n_jobs(n_jobs)
    n_jobs = n_jobs or get_active_backend()[1] or all_cores()
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


def run_jobs(
    function: Callable[..., T],
    jobs: Sequence[tuple],
    n_jobs: int | None,
    *,
    progress: str | None = None,
    share_inputs: bool = False,
    sequential: bool = False,
) -> Generator[T, None, None]:
    """Yield ``function(*job)`` for each job, in order. Close it if you stop early.

    Workers are threads unless ``joblib.parallel_config`` says otherwise, and each uses
    one core. ``share_inputs`` says that the jobs refer to the same large arrays, which
    are then sent to each process only once. ``sequential`` keeps them all here.
    """
    show = progress is not None and len(jobs) > 1 and not in_job()
    bar = ProgressBar(range(len(jobs)), mesg=progress) if show else range(len(jobs))
    backend = get_active_backend(prefer="threads")[0]
    is_local = getattr(backend, "supports_sharedmem", False)
    n_workers = 1
    if len(jobs) > 1 and not (sequential or in_job()):
        wait_for_workers(getattr(backend, "client", None))
        n_workers = backend.effective_n_jobs(
            int(n_jobs or get_active_backend()[1] or 1)
        )
    cancellation = Cancellation()
    with ExitStack() as stack:
        # MNE's log level is global, and threads that set and restore it would race.
        stack.enter_context(mne.use_log_level(max(logger.level, logging.WARNING)))
        results = (function(*job) for job in jobs)
        if n_workers > 1:
            stack.enter_context(limit_blas())
            size = -(-len(jobs) // n_workers) if share_inputs and not is_local else 1
            can_stream = getattr(backend, "supports_return_generator", False)
            results = joblib.Parallel(
                n_workers,
                return_as="generator" if can_stream else "list",
                prefer="threads",
                batch_size=size,
            )(
                joblib.delayed(_work)(function, job, cancellation, os.getpid())
                for job in jobs
            )
        try:
            for _, result in zip(bar, results, strict=True):
                yield result
        finally:
            cancellation.requested = True


def wait_for_workers(client: Any) -> None:
    """Wait as long as a Dask cluster's queue takes; joblib would give up in 10 s."""
    if client is not None and not client.ncores():
        logger.info("Waiting for the cluster's first worker")
        client.submit(int, pure=False).result()  # a task makes an adaptive one grow


def _work(
    function: Callable[..., T], job: tuple, cancellation: Cancellation, caller: int
) -> T:
    with ExitStack() as stack:
        if os.getpid() != caller:
            stack.enter_context(mne.use_log_level("warning"))
            stack.enter_context(limit_blas())
        stack.enter_context(as_job(cancellation))
        return function(*job)
