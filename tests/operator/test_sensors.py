import copy

import mne
import numpy as np
import pytest
from helpers import (
    QUICK,
    assert_same,
    make_inv,
    meg_forward,
    recovered,
    simulate_dipole,
)
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

BOTH = pytest.mark.parametrize(
    "params", [QUICK, {"method": "sLORETA"}], ids=["mtw", "linear"]
)


def solve_one(evoked, forward, cov, params, **options):
    inv = mgi.make_group_inverse(evoked.info, forward, cov, **{"loose": 0} | options)
    return mgi.apply_group_inverse([evoked], inv, **params), inv


def transformed(cov, matrix):
    data = matrix @ cov.data @ matrix.T
    return mne.Covariance(data, cov.ch_names, [], [], cov["nfree"])


def test_files_equal_objects(study, quick_stcs, tmp_path):
    names = {
        kind: [tmp_path / f"{k}-{kind}.fif" for k in range(4)]
        for kind in ("ave", "fwd", "cov")
    }
    for index in range(4):
        study.evokeds[index].save(names["ave"][index])
        study.forwards[index].save(names["fwd"][index])
        study.noise_covs[index].save(names["cov"][index])
    study.src.save(tmp_path / "template-src.fif")
    inv = mgi.make_group_inverse(
        names["ave"],
        list(map(str, names["fwd"])),
        names["cov"],
        tmp_path / "template-src.fif",
        loose=0,
        n_jobs=2,
    )
    evokeds = [mne.read_evokeds(name, 0) for name in names["ave"]]
    assert_same(mgi.apply_group_inverse(evokeds, inv, **QUICK), quick_stcs)


@BOTH
def test_each_subject_keeps_its_good_channels(study, params):
    marked, clean = copy.deepcopy(study), copy.deepcopy(study)
    names = study.infos[0].ch_names
    marked.evokeds[0].info["bads"] = [names[0]]
    marked.noise_covs[1]["bads"] = [names[1]]
    marked.forwards[2] = mne.pick_channels_forward(
        study.forwards[2], exclude=[names[2]]
    )
    marked.noise_covs[3] = mne.pick_channels_cov(
        study.noise_covs[3], exclude=[names[3]]
    )
    for index in range(4):
        marked.evokeds[index].data[index] = np.nan
        clean.evokeds[index].drop_channels([names[index]])
    with pytest.warns(RuntimeWarning, match="has no such name") as record:
        inv = make_inv(marked)
    assert [str(w.message)[:9] for w in record] == ["Subject 2", "Subject 3"]
    assert inv.ranks == [{"meg": 203}] * 4
    stcs, residuals = mgi.apply_group_inverse(
        marked.evokeds, inv, return_residual=True, **params
    )
    assert_same(
        stcs, mgi.apply_group_inverse(clean.evokeds, make_inv(clean), **params), 1e-9
    )
    assert [r.ch_names for r in residuals] == [e.ch_names for e in clean.evokeds]


def test_mixed_group_recovers_the_source_in_everyone(mixed_study):
    study = copy.deepcopy(mixed_study)
    study.evokeds[3].add_proj(
        mne.preprocessing.compute_proj_hfc(study.infos[3], order=1)
    )
    study.evokeds[3].apply_proj()
    inv = make_inv(study)
    assert inv.ranks == [{"eeg": 127}, {"meg": 306}, {"meg": 151}, {"meg": 82}]
    stcs = mgi.apply_group_inverse(study.evokeds, inv, "mwe")
    for stc, true, forward in zip(stcs, study.true_stcs, study.forwards, strict=True):
        assert stc.get_peak()[0] == true.get_peak()[0]
        assert_allclose(recovered(stc, true, forward), 1, atol=0.2)


def test_thirty_opms(mixed_study):
    evoked = mixed_study.evokeds[3].copy().pick(np.arange(30))
    evoked.add_proj(mne.preprocessing.compute_proj_hfc(evoked.info, order=1))
    study = copy.copy(mixed_study)
    study.evokeds = [*study.evokeds[:3], evoked]
    stc = mgi.apply_group_inverse(study.evokeds, make_inv(study), "mwe")[3]
    assert_allclose(recovered(stc, study.true_stcs[3], study.forwards[3]), 1, atol=0.3)


@BOTH
@pytest.mark.parametrize("reference", ["average", ["A1"], ["D24", "B14"]], ids=str)
def test_any_eeg_reference(mixed_study, reference, params):
    evoked, forward = mixed_study.evokeds[0], mixed_study.forwards[0]
    cov = mixed_study.noise_covs[0]
    expected, _ = solve_one(evoked, forward, cov, params)
    weights = np.isin(evoked.ch_names, reference) | (reference == "average")
    matrix = np.eye(128) - weights / weights.sum()
    other = evoked.copy().del_proj().set_eeg_reference(reference)
    stcs, inv = solve_one(other, forward, transformed(cov, matrix), params)
    assert inv.ranks == [{"eeg": 127}]
    assert_same(stcs, expected)


@BOTH
def test_diagonal_covariance(mixed_study, params):
    evoked, forward = mixed_study.evokeds[1], mixed_study.forwards[1]
    cov = mixed_study.noise_covs[1]
    expected, _ = solve_one(evoked, forward, cov, params)
    assert_same(
        solve_one(evoked, forward, cov.copy().as_diag(), params)[0], expected, 1e-9
    )


def test_ad_hoc_covariance(study):
    inv = make_inv(study, noise_covs=mne.make_ad_hoc_cov(study.infos[0]))
    stc = mgi.apply_group_inverse(study.evokeds, inv, "mwe")[0]
    assert_allclose(recovered(stc, study.true_stcs[0], study.forwards[0]), 1, atol=0.3)


@pytest.mark.parametrize("cleaning", ["ica", "interpolation", "ssp"])
def test_reduced_rank_in_single_precision(study, cleaning):
    study, rng = copy.deepcopy(study), np.random.default_rng(0)
    evoked, n_lost = study.evokeds[1], 3
    if cleaning == "ica":
        mixing = np.eye(204) + rng.normal(size=(204, 204)) / 50
        matrix = mixing[:, n_lost:] @ np.linalg.inv(mixing)[n_lost:]
    else:
        probe = mne.EvokedArray(np.eye(204), evoked.info)
        if cleaning == "ssp":
            noise = mne.EvokedArray(rng.normal(size=(204, 9)), evoked.info)
            projs = mne.compute_proj_evoked(noise, n_grad=n_lost)
            evoked.add_proj(projs)
            matrix = probe.add_proj(projs).apply_proj().data
        else:
            probe.info["bads"] = evoked.ch_names[10:100:30]
            matrix = probe.interpolate_bads(origin=(0, 0, 0.04), mode="fast").data
    evoked.data = (matrix @ evoked.data).astype("f4").astype(float)
    cov = transformed(study.noise_covs[1], matrix)
    cov["data"] = (cov.data * 1e24).astype("f4").astype(float) / 1e24
    study.noise_covs[1] = cov
    inv = make_inv(study)
    assert inv.ranks[1] == {"meg": 204 - n_lost}
    result = mgi.fit_group_inverse(study.evokeds, inv, "mwe")
    assert result.noise_scale.max() < 1.5
    for stc, true, forward in zip(
        result.stcs, study.true_stcs, study.forwards, strict=True
    ):
        assert_allclose(recovered(stc, true, forward), 1, atol=0.3)
    with pytest.raises(ValueError, match=r"Subject 1.*has 201.*lower rank"):
        make_inv(study, rank={"meg": 204})


def test_strong_interference_does_not_hide_the_rank(study):
    cov = study.noise_covs[0].copy()
    cov["data"] += 1e6 * cov.data[0, 0]
    inv = mgi.make_group_inverse(study.infos[0], study.forwards[0], cov, loose=0)
    assert inv.ranks == [{"meg": 204}]


def test_given_ranks(study):
    inv = make_inv(study, rank=[{"grad": 60}, "full", "info", {"meg": 70, "eeg": 5}])
    assert [rank["meg"] for rank in inv.ranks] == [60, 204, 204, 70]


def test_other_channels_are_ignored(study, heads):
    forward = meg_forward(study.infos[0], heads.src)
    evoked, cov = simulate_dipole(study.infos[0], forward, 30)
    expected, _ = solve_one(evoked, forward, cov, QUICK)
    info = mne.create_info(["STI", "EOG", "ECG"], 1000.0, ["stim", "eog", "ecg"])
    evoked.add_channels(
        [mne.EvokedArray(np.ones((3, 3)), info)], force_update_info=True
    )
    assert_same(solve_one(evoked, forward, cov, QUICK)[0], expected, 1e-9)


def _spoil_gain(study):
    study.forwards[1]["sol"]["data"][5, 7] = np.inf


def _spoil_covariance(study):
    study.noise_covs[1]["data"][5, 5] = np.nan


def _make_indefinite(study):
    study.noise_covs[1]["data"][5, 5] *= -1


def _rename(study):
    study.evokeds[1].rename_channels(lambda name: name + "x")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_spoil_gain, "forward holds NaN or infinite"),
        (_spoil_covariance, "covariance holds NaN"),
        (_make_indefinite, "positive semi-definite"),
        (lambda study: study.noise_covs[1]["data"].fill(0), "covariance is zero"),
        (lambda study: study.forwards[1]["sol"]["data"].fill(0), "forward is zero"),
        (_rename, "no good MEG or EEG channel in common"),
    ],
)
def test_broken_inputs(study, spoil, message):
    study = copy.deepcopy(study)
    spoil(study)
    with pytest.raises(ValueError, match=rf"Subject 1 \(sub-02\): .*{message}"):
        make_inv(study)


def test_bad_arguments(study):
    with pytest.raises(ValueError, match="4 in infos, 3 in forwards"):
        make_inv(study, forwards=study.forwards[:3])
    with pytest.raises(TypeError, match=r"Subject 0.*mne.Info"):
        make_inv(study, infos=study.forwards)
    for options in (
        {"loose": 2},
        {"depth": -1},
        {"rank": "auto"},
        {"loose": {"volume": 1}},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            make_inv(study, **options)


@pytest.mark.parametrize(
    "params", [{"method": "dipoles", "random_state": 0}, {"method": "hmne"}]
)
def test_bayesian_methods_on_different_sensors(mixed_study, params):
    stcs = mgi.apply_group_inverse(mixed_study.evokeds, make_inv(mixed_study), **params)
    for stc, true in zip(stcs, mixed_study.true_stcs, strict=True):
        assert mgi.metrics.dipole_localization_error(true, stc, mixed_study.src) < 0.025
