"""A solve may leave each subject's gains in another process, or leave subjects out."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import make_inv
from numpy.testing import assert_allclose

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._dask import ClusterBackend, serve
from mne_group_inverse._data.subjects import read_evokeds
from mne_group_inverse._inverse.convert import convert_evoked
from mne_group_inverse._inverse.fit import fit_subjects, make_request
from mne_group_inverse._methods import METHODS
from mne_group_inverse._methods.method import run_method
from mne_group_inverse._methods.problem import pose_problem
from mne_group_inverse._operator.group_inverse import group_of
from mne_group_inverse._operator.shards import list_shared


class Workers:
    """Two shards in this process, which get only bytes. The caller has no gains."""

    def __init__(self, group):
        light = [replace(model, **model.summary()) for model in group.subjects]
        self.group, self.sent = replace(group, subjects=light), []
        whole = pickle.loads(pickle.dumps(group.subjects))
        self.held = [dict(enumerate(list_shared(p))) for p in (whole[:1], whole[1:])]
        known = list_shared(light[:1]), list_shared(light[1:])
        self.backend = ClusterBackend(1, known, self.send)

    def send(self, requests):
        self.sent.append(sorted(requests))
        cpu = NumbaBackend(1)
        return {k: serve(self.held[k], cpu, *given) for k, given in requests.items()}


@pytest.mark.parametrize("method", ["champagne", "mwe"])
def test_the_gains_stay_on_the_workers(small, method):
    group = group_of(make_inv(small))
    workers, request = Workers(group), make_request(method, {}, window=0.004)

    def solve(group, backend):
        data = read_evokeds(small.evokeds, group)[1]
        outputs = fit_subjects(data, backend, request, convert_evoked)[1]
        return np.vstack([output.stcs[0].data for output in outputs])

    found, expected = (
        solve(workers.group, workers.backend),
        solve(group, NumbaBackend(1)),
    )
    assert expected.any() and [0, 1] in workers.sent
    assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_workers_forget_what_the_caller_lets_go(small):
    workers = Workers(group_of(make_inv(small)))
    before = list(map(len, workers.held))
    derived = workers.group.on_strong_axes(workers.backend).subjects
    assert list(map(len, workers.held)) == [before[0] + 1, before[1] + 2]
    for new, old in zip(derived, workers.group.subjects, strict=True):
        assert new.sources is old.sources and not new.known_gain.size
    del derived, new
    assert workers.backend.sum(count_gains, workers.group.subjects) == 3
    assert list(map(len, workers.held)) == before


def count_gains(model):
    return int(model.gain.any())


def test_a_call_cannot_reach_two_workers(small):
    workers = Workers(group_of(make_inv(small)))
    with pytest.raises(RuntimeError, match="another worker's gains"):
        workers.backend.map(len, [workers.group.subjects])


@pytest.mark.parametrize("method", ["champagne", "mwe", "hmne"])
def test_a_subset_of_a_problem_is_solved_as_if_alone(unlike, method):
    (study, inv), subset = unlike, [0, 2]
    data = read_evokeds(study.evokeds, group_of(inv))[1]
    problem = pose_problem(data, NumbaBackend(1)).pick(subset)
    fit = run_method(METHODS[method], problem, "auto", {})
    infos, forwards, covs, evokeds = (
        [items[k] for k in subset]
        for items in (study.infos, study.forwards, study.noise_covs, study.evokeds)
    )
    alone = mgi.make_group_inverse(infos, forwards, covs, study.src, loose=0)
    stcs = mgi.apply_group_inverse(evokeds, alone, method, correct=False)
    for estimate, stc in zip(fit.subjects, stcs, strict=True):
        estimate = estimate() if callable(estimate) else estimate
        summed = np.abs(estimate.currents).sum(axis=(0, 1))
        assert_allclose(summed, np.abs(stc.data).sum(axis=0), 1e-7)
