"""How much memory this process may use."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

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
