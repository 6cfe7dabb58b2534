"""A joint solve may be cut by subjects, and its parts exchange only sums."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from helpers import make_inv
from numpy.testing import assert_allclose

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._backends.interface import Peers
from mne_group_inverse._data.subjects import read_evokeds
from mne_group_inverse._methods import METHODS
from mne_group_inverse._methods.method import run_method
from mne_group_inverse._methods.problem import pose_problem
from mne_group_inverse._operator.group_inverse import group_of


def pose(study, inv):
    data = read_evokeds(study.evokeds, group_of(inv))[1]
    return pose_problem(data, NumbaBackend(1))


class ThreadPeers(Peers):
    size = 2

    def __init__(self, index, barrier, values):
        self.index, self.barrier, self.values = index, barrier, values

    def exchange(self, reduction, value):
        self.values[self.index] = value
        self.barrier.wait()
        combined = reduction(self.values)
        self.barrier.wait()
        return combined


@pytest.mark.parametrize(("method", "tol"), [("champagne", 1e-9), ("mwe", 1e-2)])
def test_only_sums_pass_between_subjects(small, method, tol):
    group = group_of(make_inv(small))
    data = read_evokeds(small.evokeds, group)[1]

    def solve(subjects, peers):
        problem = pose_problem(data.pick(subjects), NumbaBackend(1, peers))
        fit = run_method(METHODS[method], problem, 0.004, {})
        return [(estimate.currents**2).sum(axis=(0, 1)) for estimate in fit.subjects]

    shared = Barrier(2, timeout=60), [None, None]
    with ThreadPoolExecutor(2) as pool:
        peers = [ThreadPeers(index, *shared) for index in range(2)]
        jobs = list(map(pool.submit, [solve] * 2, ([0], [1, 2]), peers))
    assert [job.exception() for job in jobs] == [None, None]
    first, second = (job.result() for job in jobs)
    expected = np.array(solve([0, 1, 2], Peers()))
    assert_allclose(first + second, expected, atol=tol * expected.max())


@pytest.mark.parametrize("method", ["champagne", "mwe", "hmne"])
def test_a_subset_of_a_problem_is_solved_as_if_alone(unlike, method):
    (study, inv), subset = unlike, [0, 2]
    problem = pose(study, inv).pick(subset)
    fit = run_method(METHODS[method], problem, "auto", {})
    infos, forwards, covs, evokeds = (
        [items[k] for k in subset]
        for items in (study.infos, study.forwards, study.noise_covs, study.evokeds)
    )
    alone = mgi.make_group_inverse(infos, forwards, covs, study.src, loose=0)
    stcs = mgi.apply_group_inverse(evokeds, alone, method, correct=False)
    for estimate, stc in zip(fit.subjects, stcs, strict=True):
        summed = np.abs(estimate.currents).sum(axis=(0, 1))
        assert_allclose(summed, np.abs(stc.data).sum(axis=0), 1e-7)
