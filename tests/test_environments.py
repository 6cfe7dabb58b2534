"""Clusters' memory limits, and installations that cannot be written to."""

import numba.core.caching
import numpy as np
import pytest

from mne_group_inverse._backends.cpu import kernel
from mne_group_inverse._utils import parallel


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": "3000", "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0",
            {"memory/slurm/job_7/memory.limit_in_bytes": "3000"},
        ),
        ("0::/not/mounted/here", {"memory.max": "3000\n"}),
    ],
)
def test_control_groups(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(parallel, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(parallel, "_CGROUPS", tmp_path)
    assert parallel.memory_limit() == 3000


def test_slurms_own_limits(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "5")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert parallel.memory_limit() == 10 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "7")
    assert parallel.memory_limit() == 7 * 2**20


def test_kernels_compile_with_nowhere_to_cache(monkeypatch):
    def refuse(self):
        raise PermissionError

    def double(values):
        return 2 * values

    locator = numba.core.caching._CacheLocator
    monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert kernel(double)(np.ones(1)) == 2
