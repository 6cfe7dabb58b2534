"""The cores and the memory at hand, and sharing work among them."""

from __future__ import annotations

import functools
import logging
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import joblib
import mne
import numba
import numpy as np
import psutil
import scipy.linalg  # noqa: F401 - loads the BLAS that Numba calls, so that it is limited
from joblib.parallel import get_active_backend
from mne.utils import ProgressBar, logger
from threadpoolctl import ThreadpoolController

from .arguments import check_type

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's holds one lock for all instances while it computes."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property"]


# What a solver must know of the parallel job that it runs in, if any.

_current = threading.local()


@dataclass
class Cancellation:
    """A flag for jobs in threads, which Ctrl-C does not reach."""

    requested: bool = False


@contextmanager
def as_job(cancellation: Cancellation) -> Iterator[None]:
    """Mark this thread as one of several workers."""
    _current.cancellation = cancellation
    try:
        yield
    finally:
        del _current.cancellation


def in_job() -> bool:
    """Tell whether the other cores already have work."""
    return hasattr(_current, "cancellation")


def stop_if_cancelled() -> None:
    """End a job whose caller has gone. Every long loop calls this."""
    if in_job() and _current.cancellation.requested:
        raise InterruptedError("The solve was cancelled.")


_blas_controller = cache(ThreadpoolController)  # finding the libraries is slow


def limit_blas() -> AbstractContextManager:
    """Keep BLAS on one thread: its idle threads would spin on our cores."""
    return _blas_controller().limit(limits=1)


def all_cores() -> int:
    """Count this machine's, up to ``NUMBA_NUM_THREADS``."""
    limit = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(joblib.cpu_count(), limit)


# Running independent jobs through joblib: in threads, processes or on a cluster.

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
        if n_workers > 1 or (n_jobs == 1 and not in_job()):
            stack.enter_context(limit_blas())
        if n_workers > 1:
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


# How much memory this process may use.

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_worker_limit = [np.inf]


class TooLargeError(MemoryError, ValueError):
    """A problem that is refused because it cannot fit in memory."""


def check_memory(n_bytes: float, task: str, remedy: str) -> None:
    """Refuse a task that needs more memory than this process can get."""
    if n_bytes > (free := free_memory()):
        raise TooLargeError(
            f"{task} needs about {n_bytes / 1e9:.1f} GB of memory, and there are "
            f"{max(free, 0) / 1e9:.1f} GB. {remedy}"
        )


def free_memory() -> float:
    """Find what the limits leave beside what this process holds."""
    held = psutil.Process().memory_info()
    limits = [memory_limit() - held.rss]
    if sys.platform == "linux":  # as set by ulimit -v
        most = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        limits += [most - held.vms] if most != psutil.RLIM_INFINITY else []
    return min(limits)


def limit_process(n_bytes: float | None) -> None:
    """Note the limit of the Dask worker that this process is."""
    _worker_limit[0] = n_bytes or np.inf


def memory_limit() -> float:
    """Find the least of the machine's, a container's, a job's and a worker's."""
    limits = [*_worker_limit, *_cgroup_limits(), psutil.virtual_memory().total]
    # Without cgroups, SLURM watches the job and kills it. 0 means the whole node.
    megabytes = _read_variable("SLURM_MEM_PER_NODE") or (
        _read_variable("SLURM_MEM_PER_CPU") * _read_variable("SLURM_CPUS_ON_NODE")
    )
    return min(*limits, 2**20 * megabytes or np.inf)


def _read_variable(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else 0


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:  # not Linux, another version of cgroups, or not ours to read
        return ""


def _cgroup_limits() -> Iterator[int]:
    """Read the limit of this process's control group, and of each one around it."""
    for line in ["0::/", *_read(_MEMBERSHIP).splitlines()]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            if (text := _read(_CGROUPS / controllers / folder / name)).isdigit():
                yield int(text)
