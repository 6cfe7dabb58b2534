import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, recovered, rms
from numpy.testing import assert_allclose, assert_array_equal

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods.convex import Design
from mne_group_inverse._methods.lasso import solver
from mne_group_inverse._methods.lasso.solver import CoordinateSolver, individual_groups
from mne_group_inverse._operator.group_inverse import group_of

METHODS = pytest.mark.parametrize("method", ["lasso", "group_lasso", "dirty"])


@METHODS
@pytest.mark.parametrize("q", [1, 0.5])
def test_finds_known_sources(study, inv, method, q):
    result = mgi.fit_group_inverse(study.evokeds, inv, method, q=q)
    assert result.converged and result.gap <= 1e-6
    for stc, true, forward in zip(
        result.stcs, study.true_stcs, study.forwards, strict=True
    ):
        assert_allclose(recovered(stc, true, forward), 1, atol=0.4)
        assert mgi.metrics.earth_movers_distance(true, stc, study.src) < 0.02
    again = mgi.apply_group_inverse(study.evokeds, inv, method, **result.params)
    assert_same(again, result.stcs, 1e-9)


@METHODS
def test_loose_orientations_conditions_and_sign_flips(mixed_study, method):
    inv = make_inv(mixed_study, loose=0.2)
    pairs = [[evoked, evoked.copy().crop(0.001)] for evoked in mixed_study.evokeds]
    before = mgi.apply_group_inverse(pairs, inv, method, pick_ori="vector")
    for index, (first, second) in enumerate(before):
        peaks = [rms(stc).argmax() for stc in (first, mixed_study.true_stcs[index])]
        found, true = mixed_study.forwards[index]["source_rr"][peaks]
        assert np.linalg.norm(found - true) < 0.02
        assert_allclose(second.data, first.data[..., 1:], atol=1e-18)
    pairs[1] = [mne.combine_evoked([evoked], [-1]) for evoked in pairs[1]]
    after = mgi.apply_group_inverse(pairs, inv, method, pick_ori="vector")
    for index, (own, expected) in enumerate(zip(after, before, strict=True)):
        assert_same(own, [stc * (-1 if index == 1 else 1) for stc in expected])


@METHODS
def test_n_sources_and_silence(study, inv, method):
    stcs = mgi.apply_group_inverse(study.evokeds, inv, method, n_sources=3)
    assert abs(np.mean([np.count_nonzero(rms(stc)) for stc in stcs]) - 3) <= 1
    rng, noise = np.random.default_rng(0), []
    for info, cov in zip(study.infos, study.noise_covs, strict=True):
        noise.append(
            mne.EvokedArray(np.sqrt(cov.data) @ rng.normal(size=(204, 3)), info)
        )
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        stcs = mgi.apply_group_inverse(noise, inv, method)
    assert not any(stc.data.any() for stc in stcs)


def test_dirty_lies_between_the_other_two(study, inv):
    def solve(method, **params):
        return mgi.apply_group_inverse(study.evokeds, inv, method, alpha=0.3, **params)

    shared = solve("group_lasso")
    assert_same(solve("dirty", beta=1), shared)
    supports = np.array([rms(stc) > 0 for stc in solve("dirty", beta=0.3)])
    assert supports.sum() < 0.7 * sum(np.count_nonzero(rms(stc)) for stc in shared)
    with pytest.raises(ValueError, match="beta must be above 0 and at most 1"):
        solve("dirty", beta=30)


@pytest.mark.parametrize("loose", [0, 0.2])
def test_lasso_equals_mixed_norm(study, loose):
    evoked, forward, cov = study.evokeds[0], study.forwards[0], study.noise_covs[0]
    options = {"loose": loose, "depth": None}
    sparse = mne.inverse_sparse.mixed_norm(
        evoked,
        forward,
        cov,
        30,
        debias=False,
        time_pca=False,
        tol=1e-7,
        **options,
    )
    expected = np.zeros(1284)
    expected[np.r_[sparse.vertices[0], 642 + sparse.vertices[1]]] = rms(sparse)

    inv = mgi.make_group_inverse(evoked.info, forward, cov, **options)
    (model,) = group_of(inv).subjects
    design = Design(NumbaBackend(), [model.gain], model.n_orient)
    descent = CoordinateSolver(design, individual_groups(np.ones(1), design.n_sources))
    data = design.pad_fields(
        [(model.whitener @ model.sensors.read(evoked)).T / model.sensitivity]
    )
    lam = 0.3 * descent.silencing_penalty(data, np.ones(1))
    support = descent.solve(data / lam, np.ones(1), tol=1e-10).state
    currents = model.to_currents(support.entries, lam * support.values)
    assert_array_equal(support.entries, np.flatnonzero(expected))
    assert_allclose(
        np.sqrt((currents**2).sum(1).mean(1)), expected[support.entries], 1e-3
    )

    # The method then takes away the shrinkage, on the same sources.
    (stc,) = mgi.apply_group_inverse([evoked], inv, "lasso", alpha=0.3)
    assert set(np.flatnonzero(expected > 0.05 * expected.max())) <= set(
        np.flatnonzero(rms(stc))
    )
    assert rms(stc).sum() > 1.2 * expected.sum()


def test_not_converging_warns(study, inv, monkeypatch):
    monkeypatch.setattr(solver, "_MAX_ITER", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = mgi.fit_group_inverse(study.evokeds, inv, "lasso", alpha=0.02)
    assert not result.converged and result.gap > 1e-6
