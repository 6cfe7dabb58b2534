"""Independent work under joblib, and Ctrl-C."""

import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from helpers import QUICK, assert_same, solve_in_jobs
from threadpoolctl import threadpool_info, threadpool_limits

import mne_group_inverse as mgi
from mne_group_inverse._utils.parallel import run_jobs


@pytest.fixture(scope="module")
def expected(small):
    return solve_in_jobs(small, 1)


def test_threads(small, expected):
    assert_same(solve_in_jobs(small, 2), expected, 1e-4)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_other_ways_to_ask_for_workers():
    assert list(run_jobs(abs, [(-1,), (-2,)], np.int64(2))) == [1, 2]
    with joblib.parallel_config(backend="multiprocessing"):
        assert list(run_jobs(abs, [(-1,), (-2,)], 2)) == [1, 2]


def test_workers_that_come_late_are_waited_for():
    distributed = pytest.importorskip("distributed")
    options = {
        "processes": False,
        "protocol": "inproc",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.1),
    ):
        threading.Timer(1, cluster.scale, (1,)).start()
        assert list(run_jobs(abs, [(-1,), (-2,)], 2)) == [1, 2]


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
            mgi.apply_group_inverse(
                evokeds, inv, n_jobs=2, **{"method": "mwe"} | params
            )
    # No thread goes on computing, and the operator is as good as before.
    for _ in range(20):
        before = time.process_time()
        time.sleep(0.1)
        if is_idle := time.process_time() - before < 0.02:
            break
    assert is_idle
    again = mgi.apply_group_inverse(study.evokeds, inv, **QUICK)
    assert np.array_equal(again[0].data, quick_stcs[0].data)
