"""Joint methods must gain from the group, and the others must not notice it."""

import copy

import mne
import numpy as np
import pytest
from helpers import JOINT, METHODS, assert_same, make_inv, rms
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

SHORT = {"n_samples": 4, "random_state": 0}
SEPARATE = [(name, {}) for name in METHODS if name not in (*JOINT, "lp")] + [
    ("lp", SHORT),
    ("lasso", {"alpha": 0.3}),
    ("cmem", {"window": 0.012}),
    ("lasso", {"window": [(0, 0.012), (0.02, 0.04)]}),
    ("hmne", {"shared": False}),
    ("hmne", {"shared": False, "inference": "gibbs"} | SHORT),
    ("msp", {"shared": False, "n_patches": 20}),
]


def make_inv_alone(study, index):
    inputs = study.infos[index], study.forwards[index], study.noise_covs[index]
    return mgi.make_group_inverse(*inputs, study.src, loose=0)


@pytest.fixture(scope="module")
def heads(opm_heads):
    return opm_heads


@pytest.fixture(scope="module")
def blind(heads):
    """One source in all subjects, of whom the first has only three sensors."""
    study = mgi.simulation.simulate_study(
        heads, n_sources=1, n_times=6, snr=5, jitter=0, random_state=2
    )
    first = study.evokeds[0]
    first.pick(np.argsort(-np.abs(first.data).max(axis=1))[[0, 3, 6]])
    return study, make_inv(study), make_inv_alone(study, 0)


@pytest.mark.parametrize("method", JOINT)
def test_the_group_places_what_three_sensors_cannot(blind, method):
    study, *operators = blind
    params = {"n_chains": 2, "n_samples": 12, "random_state": 0}
    params = (params if method == "dipoles" else {}) | {"verbose": "error"}
    if method == "roi_lasso":
        params["labels"] = [
            mne.Label([vertex], hemi=hemi)
            for space, hemi in zip(study.src, ("lh", "rh"), strict=True)
            for vertex in space["vertno"]
        ]
    row, shares = rms(study.true_stcs[0]).argmax(), []
    for inv in operators:
        stcs = mgi.apply_group_inverse(study.evokeds[: len(inv)], inv, method, **params)
        shares.append(rms(stcs[0])[row] ** 2 / ((rms(stcs[0]) ** 2).sum() or 1))
    # The share of the power at the true vertex; two of the methods are smooth.
    bound = {"msp": 0.015, "gala": 0.004}.get(method, 0.7)
    assert shares[0] > bound > shares[1]


@pytest.fixture(scope="module")
def alone(unlike):
    return make_inv_alone(unlike[0], 0)


@pytest.mark.filterwarnings("ignore:.*did not converge.*Its chains")
@pytest.mark.parametrize(("method", "params"), SEPARATE, ids=str)
def test_a_separate_subject_does_not_depend_on_the_others(
    unlike, alone, method, params
):
    (study, together), results = unlike, []
    for inv in (together, alone):
        covs = {"data_covs": study.data_covs[: len(inv)]} if method == "lcmv" else {}
        evokeds = study.evokeds[: len(inv)]
        results.append(mgi.fit_group_inverse(evokeds, inv, method, **params, **covs))
    assert_same(results[0].stcs[:1], results[1].stcs, 1e-9)
    assert_allclose(results[0].noise_scale[0], results[1].noise_scale[0])


def test_each_subjects_alpha_is_reported(unlike, alone):
    study, inv = unlike
    result = mgi.fit_group_inverse(study.evokeds, inv, "lasso")
    alpha = copy.deepcopy(result.params["alpha"])
    first = mgi.fit_group_inverse(study.evokeds[:1], alone, "lasso").params["alpha"]
    assert alpha[0] == first and len(set(alpha)) > 1
    again = mgi.apply_group_inverse(study.evokeds, inv, "lasso", alpha=alpha)
    assert_same(again, result.stcs, 1e-9)


def test_subjects_do_not_share_random_numbers(small):
    """Their sampling errors would agree, and pass for a consistent source."""
    inv = mgi.make_group_inverse(
        [small.infos[0]] * 2, small.forwards[0], small.noise_covs[0], loose=0
    )
    evokeds = [small.evokeds[0], small.evokeds[0].copy()]
    evokeds[1].data *= 1.01
    other = SHORT | {"random_state": 1}
    maps = [
        [stc.data.ravel() for stc in stcs]
        for stcs in (
            mgi.apply_group_inverse(evokeds, inv, "lp", verbose="error", **params)
            for params in (SHORT, other)
        )
    ]
    assert np.corrcoef(np.subtract(*maps))[0, 1] < 0.8
