import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, recovered, rms
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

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
