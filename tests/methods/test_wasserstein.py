import mne
import numpy as np
import pytest
from helpers import CENTRE, QUICK, assert_same, make_inv, recovered, rms
from numpy.testing import assert_allclose, assert_array_equal

import mne_group_inverse as mgi


def assert_recovers(stcs, study, tol=0.3):
    for stc, true, forward in zip(stcs, study.true_stcs, study.forwards, strict=True):
        assert_allclose(recovered(stc, true, forward), 1, atol=tol)


def test_finds_known_sources(study, result):
    assert result.converged and result.gap <= 1e-6
    assert_recovers(result.stcs, study)
    assert_allclose(result.noise_scale, 1, atol=0.1)
    for stc, true in zip(result.stcs, study.true_stcs, strict=True):
        assert mgi.metrics.earth_movers_distance(true, stc, study.src) < 0.005
        for row in np.flatnonzero(rms(true)):
            assert np.corrcoef(stc.data[row], true.data[row])[0, 1] > 0.95


@pytest.mark.parametrize("loose", [0.2, 1])
def test_loose_and_free_orientations(study, loose):
    stcs = mgi.apply_group_inverse(study.evokeds, make_inv(study, loose=loose), "mwe")
    for stc, true, forward in zip(stcs, study.true_stcs, study.forwards, strict=True):
        assert stc.data.min() == 0
        rows = np.flatnonzero(rms(true))
        for row in rows:
            assert np.corrcoef(stc.data[row], np.abs(true.data[row]))[0, 1] > 0.95
        # MEG misses the radial part of a free current; loose restores some of it.
        normals = np.vstack([s["nn"][s["vertno"]] for s in forward["src"]])[rows]
        radii = forward["source_rr"][rows] - np.array(CENTRE)
        seen = np.linalg.norm(np.cross(normals, radii), axis=1)
        seen /= np.linalg.norm(radii, axis=1)
        found = recovered(stc, true, forward)
        assert (seen - 0.1 < found).all()
        assert (found < (seen + 0.1 if loose == 1 else 1.1)).all()


@pytest.mark.parametrize(("method", "q"), [("mwe", 0.5), ("mtw", 1)])
def test_signed(heads, method, q):
    study = mgi.simulation.simulate_study(heads, n_sources=2, snr=6, random_state=1)
    evokeds = []
    for evoked in study.evokeds:
        data = evoked.data * [1, 0, -0.9]
        evokeds.append(mne.EvokedArray(data, evoked.info, nave=evoked.nave))
    inv = make_inv(study)
    result = mgi.fit_group_inverse(evokeds, inv, method, signed=True, q=q)
    alone = mgi.apply_group_inverse(study.evokeds, inv, method, **result.params)
    assert_recovers(alone, study, 0.4)
    for stc, first, true in zip(result.stcs, alone, study.true_stcs, strict=True):
        assert_allclose(stc.data[:, :1], first.data, atol=1e-15)
        assert not stc.data[:, 1].any()
        assert (first.data * true.data).sum() > 0 > stc.data[:, 2] @ true.data[:, 0]
    totals = np.mean([stc.data.sum(axis=0) for stc in result.stcs], axis=0)
    assert_allclose(result.group_stc.data.sum(axis=0), totals, atol=1e-15)


def test_params_repeat_the_solve(study, inv, result):
    again = mgi.apply_group_inverse(study.evokeds, inv, "mwe", **result.params)
    assert_same(again, result.stcs, 1e-9)


def test_barycenter_gathers_the_subjects_currents(study, inv, result):
    mean = mgi.average_source_estimates(result.stcs, inv)
    assert_allclose(result.group_stc.data.sum(axis=0), mean.data.sum(axis=0))
    truth = mgi.average_source_estimates(study.true_stcs, inv, "wasserstein")
    assert mgi.metrics.earth_movers_distance(truth, result.group_stc, study.src) < 0.005


def test_alpha_is_a_fraction_of_the_silencing_penalty(study, inv):
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        stcs = mgi.apply_group_inverse(study.evokeds, inv, "mwe", alpha=1)
    assert not any(stc.data.any() for stc in stcs)
    stcs = mgi.apply_group_inverse(study.evokeds, inv, "mwe", alpha=0.95)
    assert all(stc.data.any() for stc in stcs)


@pytest.mark.parametrize("n_sources", [2, 6])
def test_n_sources(study, inv, n_sources):
    result = mgi.fit_group_inverse(study.evokeds, inv, "mtw", n_sources=n_sources)
    counts = [np.count_nonzero(rms(stc)) for stc in result.stcs]
    assert abs(np.mean(counts) - n_sources) <= 0.75


def test_unreachable_n_sources_warns(study, inv):
    with pytest.warns(RuntimeWarning, match="No alpha was found"):
        mgi.apply_group_inverse(study.evokeds, inv, "mtw", n_sources=5000, q=1)


def test_conditions_share_their_sources(study, inv):
    halved = [evoked.copy().crop(0.002) for evoked in study.evokeds]
    for evoked in halved:
        evoked.data /= -2
        evoked.nave = 12.5
    result = mgi.fit_group_inverse(
        list(zip(study.evokeds, halved, strict=True)), inv, "mwe"
    )
    assert_recovers([first for first, _ in result.stcs], study)
    for first, second in result.stcs:
        assert second.tmin == 0.002
        assert_allclose(second.data, first.data[:, 2:] / -2, atol=1e-16)
    assert [len(stc.times) for stc in result.group_stc] == [12, 10]


def test_wrong_covariance_is_found_and_made_up_for(study):
    covs = [cov.copy() for cov in study.noise_covs]
    covs[1]["data"] /= 16
    result = mgi.fit_group_inverse(
        study.evokeds, make_inv(study, noise_covs=covs), "mwe"
    )
    assert_allclose(result.noise_scale, [1, 4, 1, 1], rtol=0.1)
    assert_recovers(result.stcs, study, 0.5)


def test_data_without_noise(heads):
    study = mgi.simulation.simulate_study(heads, n_sources=2, snr=1e6, random_state=1)
    result = mgi.fit_group_inverse(study.evokeds, make_inv(study), "mwe")
    assert result.converged
    assert_recovers(result.stcs, study, 0.1)


@pytest.mark.parametrize("method", ["mwe", "mtw"])
def test_negating_a_subject_negates_only_its_estimate(study, inv, method):
    evokeds = [evoked.copy() for evoked in study.evokeds]
    evokeds[2].data *= -1
    before, after = (
        mgi.apply_group_inverse(e, inv, method) for e in (study.evokeds, evokeds)
    )
    assert_same(after, [before[0], before[1], -before[2], before[3]], 1e-6)


def test_swapping_a_subjects_conditions_swaps_only_its_estimates(study, loose_inv):
    pairs = [[e.copy().crop(None, 0.005), e.copy().crop(0.006)] for e in study.evokeds]
    for _, second in pairs:
        second.nave = 60
    before = mgi.apply_group_inverse(pairs, loose_inv, "mwe")
    pairs[1].reverse()
    after = mgi.apply_group_inverse(pairs, loose_inv, "mwe")
    after[1].reverse()
    for own, expected in zip(after, before, strict=True):
        assert_same(own, expected, 1e-6)


def test_threads_do_not_change_the_result(study, inv, quick_stcs):
    assert_same(
        mgi.apply_group_inverse(study.evokeds, inv, n_jobs=3, **QUICK), quick_stcs
    )


def test_log(study, inv):
    with mne.utils.catch_logging() as log:
        result = mgi.fit_group_inverse(study.evokeds, inv, verbose=True, **QUICK)
        text = log.getvalue()
    assert "alpha=0.2, spread=0.02" in text
    median = 100 * np.median(result.explained_variance)
    assert f"Explained variance: {median:.1f}%" in text
    assert_array_equal(result.noise_scale, 1)
