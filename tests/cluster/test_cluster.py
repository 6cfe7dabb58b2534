"""Operators and solves on two worker processes.

The workers want both cores, so this runs only if it is named: ``pytest tests/cluster``.
"""

import gc
import os
import pickle
import signal
import time

import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_same, make_inv, solve_in_jobs
from lab import LEFT, Lab, bump

import mne_group_inverse as mgi
from mne_group_inverse import _dask
from mne_group_inverse._operator.group_inverse import metadata_of, shards_of

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore:Sending large graph")


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as own:
        yield own


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def on_cluster(function, *arguments, **options):
    with joblib.parallel_config(backend="dask"):
        return function(*arguments, **options)


def test_independent_jobs(client, small):
    with distributed.get_task_stream(client) as stream:
        found = on_cluster(solve_in_jobs, small, None)
    assert len({task["worker"] for task in stream.data}) == 2
    # Reading and sLORETA for each subject, and two chains.
    assert len(stream.data) >= 2 * len(small.evokeds) + 2
    assert_same(found, solve_in_jobs(small, 1), 1e-4)


@pytest.mark.parametrize("method", ["champagne", "mwe"])
def test_the_same_result(client, epochs_study, epochs_inv, method):
    inv = on_cluster(make_inv, epochs_study, loose="auto")
    models = metadata_of(inv).subjects
    assert not any(
        model.known_gain.size + model.lead_field.gain.size for model in models
    )
    evokeds = [evoked.copy().crop(0.05, 0.18) for evoked in epochs_study.evokeds]
    evokeds[4].data *= 1e6
    results = []
    for operator in (inv, epochs_inv):
        with pytest.warns(RuntimeWarning, match=r"Subject 4 \(sub-05\): beside its"):
            results.append(mgi.fit_group_inverse(evokeds, operator, method))
    found, expected = results
    assert_same(
        [*found.stcs, found.group_stc], [*expected.stcs, expected.group_stc], 1e-6
    )
    assert found.params == expected.params and len(found.windows) > 1
    for name in ("noise_scale", "explained_variance", "n_iter"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-6)
    assert found.free_energy == pytest.approx(expected.free_energy)


def test_the_same_table(client, epochs_study, epochs_inv):
    evokeds = [evoked.copy().crop(0.07, 0.13) for evoked in epochs_study.evokeds]
    tables, waves = [], []
    for inv in (on_cluster(make_inv, epochs_study, loose="auto"), epochs_inv):
        result = mgi.fit_group_inverse(evokeds, inv, "champagne")
        tables.append(mgi.stats.find_peaks(result, inv))
        waves.append(mgi.extract_waveforms(result, inv, tables[0]).data)
    assert len(tables[0]) and "stability" in tables[0]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=0)
    np.testing.assert_allclose(*waves, atol=1e-14)


def test_the_same_widespread_sources(client):
    lab = Lab()
    evokeds, tables, waves = lab.record_slow_wave(), [], []
    solved = on_cluster(lab.solve, evokeds), lab.solve(evokeds)
    for result, inv in solved:
        tables.append(mgi.stats.find_peaks(result, inv))
        waves.append(mgi.extract_waveforms(result, inv, tables[0]).data)
    assert shards_of(solved[0][1]) and "widespread" in set(tables[0].kind)
    assert_same(*(result.stcs for result, _ in solved), 1e-5)
    pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=0)
    np.testing.assert_allclose(*waves, atol=1e-13)


def test_the_same_corrections_on_one_forward(client, tmp_path):
    lab = Lab()
    blink = lab.outside([[-0.032, 0.072, -0.01], [0.032, 0.072, -0.01]], [0, 1, 1])
    signal = np.outer(lab.dipole(LEFT), bump(0.1)) + np.outer(blink, bump(0.3, 0.04))
    evokeds = lab.record(signal, 8)
    evokeds[6].data[5] += 2e-5 * np.random.default_rng(0).normal(size=len(bump(0)))
    with pytest.warns(RuntimeWarning, match="Subject 6"):
        found, inv = on_cluster(lab.solve, evokeds)
        expected, here = lab.solve(evokeds)
    pd.testing.assert_frame_equal(found.findings, expected.findings)
    assert "eyes" in set(found.findings.kind)
    found.save(path := tmp_path / "a-result.h5")
    opened = mgi.read_group_result(path)
    assert_same(opened.stcs, expected.stcs, 1e-6)
    assert_same(opened.posterior_std, expected.posterior_std, 1e-6)
    options = {"prior": expected, "verbose": "error"}
    alone = (mgi.apply_group_inverse(evokeds, one, **options) for one in (inv, here))
    assert_same(*alone, 1e-6)


def test_the_same_power(client, cohort):
    study = mgi.simulation.simulate_induced_study(cohort, n_trials=20, random_state=0)
    after, before = (
        [mne.compute_covariance(epochs, tmin=a, tmax=b) for epochs in study.epochs]
        for a, b in ((0.15, 0.9), (-0.9, -0.15))
    )
    maps, tables = [], []
    for inv in (on_cluster(make_inv, study), make_inv(study)):
        result = mgi.fit_group_inverse(after, inv, baseline=before)
        maps.append(result.stcs)
        tables.append(mgi.stats.find_peaks(result, inv))
    assert len(tables[0])
    assert_same(*maps, 1e-6)
    pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=0)


def test_the_same_signed_samples(client, small):
    evokeds = [evoked.copy().crop(0.003, 0.004) for evoked in small.evokeds]
    found, expected = (
        mgi.fit_group_inverse(evokeds, inv, signed=True, **QUICK)
        for inv in (on_cluster(make_inv, small), make_inv(small))
    )
    assert_same(
        [*found.stcs, found.group_stc], [*expected.stcs, expected.group_stc], 1e-6
    )


def test_a_window_that_a_worker_has_nobody_in(client, small):
    evokeds = [evoked.copy() for evoked in small.evokeds]
    evokeds[0].crop(0, 0.002)
    options = QUICK | {"window": [(0, 0.002), (0.006, 0.007)]}
    found = mgi.apply_group_inverse(evokeds, on_cluster(make_inv, small), **options)
    assert_same(
        found, mgi.apply_group_inverse(evokeds, make_inv(small), **options), 1e-6
    )


def test_saving_and_reading(client, small, tmp_path):
    options = {"exclude": mne.Label([0, 1], hemi="lh"), "forwards": small.forwards[0]}
    expected = mgi.apply_group_inverse(
        small.evokeds, make_inv(small, **options), **QUICK
    )
    inv = on_cluster(make_inv, small, **options)
    inv.save(path := tmp_path / "a-inv.h5")
    sharded = on_cluster(mgi.read_group_inverse, path)
    assert shards_of(sharded) and not metadata_of(sharded).subjects[0].known_gain.size
    for copy in (
        mgi.read_group_inverse(path),
        sharded,
        pickle.loads(pickle.dumps(inv)),
    ):
        assert_same(
            mgi.apply_group_inverse(small.evokeds, copy, **QUICK), expected, 1e-6
        )


def test_the_operator_outlives_the_cluster(cluster, small):
    forwards = [forward.copy() for forward in small.forwards]
    with distributed.Client(cluster):
        inv = on_cluster(make_inv, small, forwards=forwards)
    expected = mgi.apply_group_inverse(small.evokeds, make_inv(small), **QUICK)
    assert_same(mgi.apply_group_inverse(small.evokeds, inv, **QUICK), expected, 1e-6)
    forwards[1]["sol"]["data"] *= 2
    with pytest.raises(ValueError, match="forwards have changed"):
        mgi.apply_group_inverse(small.evokeds, inv, **QUICK)


def test_errors_come_back_and_nothing_is_left(client, small):
    def count():
        from mne_group_inverse import _dask

        return len(_dask._parts), len(_dask._running)

    gc.collect()
    time.sleep(0.2)
    before, inv = client.run(count), on_cluster(make_inv, small)
    with pytest.raises(ValueError, match=r"Subject 0 .* no sample lies in any window"):
        evokeds = [small.evokeds[0].copy().crop(0, 0.001), *small.evokeds[1:]]
        mgi.apply_group_inverse(evokeds, inv, "mwe", window=[(0.005, 0.007)])
    assert client.run(count) != before
    del inv
    gc.collect()
    for _ in range(50):
        time.sleep(0.1)
        if is_clean := client.run(count) == before:
            break
    assert is_clean


def test_a_worker_is_lost_while_the_operator_is_made(client, small, monkeypatch):
    def lose(*arguments):
        raise _dask.LostWorkerError("A worker was lost")

    monkeypatch.setattr("mne_group_inverse._operator.shards.run_on_parts", lose)
    with pytest.raises(RuntimeError, match=r"lost while it made .* memory.* adaptive"):
        on_cluster(make_inv, small)


def test_a_worker_restarts_at_its_old_address(client, small, monkeypatch):
    def forget():
        from mne_group_inverse import _dask

        _dask._running.clear()
        _dask._parts.clear()

    def restart_once(client, function, requests):
        calls.append(function)
        if calls.count(_dask._advance) == 3 and function is _dask._advance:
            client.run(forget, workers=requests[0][0])
        return ask(client, function, requests)

    inv, ask, calls = on_cluster(make_inv, small), _dask._ask, []
    monkeypatch.setattr(_dask, "_ask", restart_once)
    with pytest.warns(RuntimeWarning, match="has restarted.*starts again"):
        assert len(mgi.apply_group_inverse(small.evokeds, inv, "champagne")) == 3


def test_a_workers_folder_and_memory(client, small, tmp_path, monkeypatch):
    def limit(n_bytes, dask_worker):
        manager = dask_worker.memory_manager
        manager.memory_pause_fraction = manager.memory_spill_fraction = False
        old, manager.memory_limit = manager.memory_limit, n_bytes
        return old

    monkeypatch.chdir(tmp_path)  # the workers stay where they were
    mne.write_forward_solution("a-fwd.fif", small.forwards[0])
    assert len(on_cluster(make_inv, small, forwards="a-fwd.fif")) == 3
    inv = on_cluster(make_inv, small)
    old = max(client.run(limit, 10**5).values())
    try:
        with pytest.raises(MemoryError, match='"champagne" on 3 subjects needs'):
            mgi.apply_group_inverse(small.evokeds, inv)
        with pytest.raises(MemoryError, match="higher memory_limit"):
            on_cluster(make_inv, small)
    finally:
        client.run(limit, old)


def test_a_worker_is_killed(client, small, monkeypatch):
    ask, calls = _dask._ask, []

    def kill_one(client, function, requests):
        calls.append(function)
        if calls.count(_dask._advance) == 30 and function is _dask._advance:
            os.kill(victim, signal.SIGKILL)
        return ask(client, function, requests)

    inv, victim = on_cluster(make_inv, small), max(client.run(os.getpid).values())
    expected = mgi.apply_group_inverse(small.evokeds, make_inv(small), **QUICK)
    monkeypatch.setattr(_dask, "_ask", kill_one)
    with pytest.warns(RuntimeWarning, match="was lost.*starts again"):
        assert_same(
            mgi.apply_group_inverse(small.evokeds, inv, **QUICK), expected, 1e-6
        )
