"""Independent work under joblib, and Ctrl-C."""

import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from helpers import QUICK, assert_same, make_inv
from threadpoolctl import threadpool_info, threadpool_limits

import mne_group_inverse as mgi
from mne_group_inverse._parallel import run_jobs

RUNS = [
    {"method": "sLORETA"},
    QUICK | {"signed": True},
    {"method": "dipoles", "n_chains": 2, "n_samples": 4, "random_state": 0},
]


def solve_all(study, n_jobs):
    inv = make_inv(study, n_jobs=n_jobs)
    evokeds = [evoked.copy().crop(0.005, 0.007) for evoked in study.evokeds]
    return [
        stc
        for run in RUNS
        for stc in mgi.apply_group_inverse(
            evokeds, inv, n_jobs=n_jobs, device="cpu", **run
        )
    ]


@pytest.fixture(scope="module")
def expected(small):
    return solve_all(small, 1)


def test_threads(small, expected):
    assert_same(solve_all(small, 2), expected, 1e-4)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_other_ways_to_ask_for_workers():
    assert list(run_jobs(abs, [(-1,), (-2,)], np.int64(2))) == [1, 2]
    with joblib.parallel_config(backend="multiprocessing"):
        assert list(run_jobs(abs, [(-1,), (-2,)], 2)) == [1, 2]


def test_workers_that_come_late_are_waited_for():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "inproc", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.1),
    ):
        threading.Timer(1, cluster.scale, (1,)).start()
        assert list(run_jobs(abs, [(-1,), (-2,)], 2)) == [1, 2]


@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_dask_cluster(small, expected):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
        distributed.get_task_stream(client) as stream,
    ):
        found = solve_all(small, None)
    assert len({task["worker"] for task in stream.data}) == 2
    # Reading, whitening and sLORETA for each subject, two samples and two chains.
    assert len(stream.data) >= 3 * len(small.evokeds) + 4
    assert_same(found, expected, 1e-4)


def test_workers_use_one_core_each():
    def count():
        nested = set(run_jobs(threading.get_ident, [()] * 3, 3))
        pools = [own for own in threadpool_info() if own["user_api"] == "blas"]
        return len(nested) * max(pool["num_threads"] for pool in pools)

    with threadpool_limits(2):
        assert list(run_jobs(count, [()] * 4, 2)) == [1] * 4
        assert count() > 1


@pytest.mark.parametrize(
    "params",
    [
        {"alpha": 0.1},
        {"alpha": 0.1, "signed": True},
        {"method": "dipoles", "n_samples": 5000},
    ],
)
def test_ctrl_c(study, inv, quick_stcs, params, request):
    # A shell makes its background jobs ignore the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    evokeds = [[evoked] * 40 for evoked in study.evokeds]
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(50):
            mgi.apply_group_inverse(evokeds, inv, n_jobs=2, **params)
    # No thread goes on computing, and the operator is as good as before.
    for _ in range(20):
        before = time.process_time()
        time.sleep(0.1)
        if is_idle := time.process_time() - before < 0.02:
            break
    assert is_idle
    again = mgi.apply_group_inverse(study.evokeds, inv, **QUICK)
    assert np.array_equal(again[0].data, quick_stcs[0].data)
