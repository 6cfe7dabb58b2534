import copy

import mne
import numpy as np
import pytest
from helpers import METHODS, QUICK, assert_same, make_inv, recovered, rms
from numpy.testing import assert_allclose

import mne_group_inverse as mgi


def test_pick_ori(study, inv, loose_inv, quick_stcs):
    def solve(inv, pick_ori):
        return mgi.apply_group_inverse(study.evokeds, inv, pick_ori=pick_ori, **QUICK)[
            0
        ]

    src = study.forwards[0]["src"]
    vector = solve(loose_inv, "vector")
    assert_same([solve(loose_inv, None)], [vector.magnitude()], 1e-9)
    assert_same([solve(loose_inv, "normal")], [vector.project("normal", src)[0]], 1e-6)
    assert_same([solve(inv, "vector").project("normal", src)[0]], quick_stcs[:1], 1e-6)


@pytest.mark.parametrize("method", ["mwe", "champagne", "MNE"])
@pytest.mark.parametrize("loose", [0, 0.2, 1])
def test_prediction_and_residual_make_the_data(mixed_study, method, loose):
    inv = make_inv(mixed_study, loose=loose)
    params = {"alpha": 0.3, "q": 1} if method == "mwe" else {}
    result = mgi.fit_group_inverse(
        mixed_study.evokeds, inv, method, pick_ori="vector", **params
    )
    for index, evoked in enumerate(mixed_study.evokeds):
        stc, residual = result.stcs[index], result.residuals[index]
        predicted = evoked.copy()
        gain = mixed_study.forwards[index]["sol"]["data"]
        predicted.data = gain @ stc.data.reshape(-1, len(stc.times))
        data = evoked.copy().apply_proj().data
        noise = np.sqrt(np.diag(mixed_study.noise_covs[index].data))[:, None]
        total = predicted.apply_proj().data + residual.data
        assert_allclose(total / noise, data / noise, atol=1e-5)
        unexplained = ((residual.data / noise) ** 2).sum() / ((data / noise) ** 2).sum()
        assert_allclose(result.explained_variance[index], 1 - unexplained, 1e-4)
        assert unexplained < 0.5


def test_time_windows_may_differ(study, inv):
    evokeds = [evoked.copy() for evoked in study.evokeds]
    evokeds[0].shift_time(-0.1)
    evokeds[1].crop(0.004, 0.004)
    with pytest.warns(RuntimeWarning, match="aliasing"):
        evokeds[2].decimate(2)
    result = mgi.fit_group_inverse(evokeds, inv, "mwe")
    for stc, evoked in zip(result.stcs, evokeds, strict=True):
        assert_allclose(stc.times, evoked.times, atol=1e-9)
    for index in (0, 2, 3):
        found = recovered(
            result.stcs[index], study.true_stcs[index], study.forwards[index]
        )
        assert_allclose(found, 1, atol=0.3)
    assert result.group_stc.data.shape[1] == 1


def test_one_subject_and_one_sample(study):
    evoked = study.evokeds[0]
    peak = int(np.argmax(np.abs(study.true_stcs[0].data).max(axis=0)))
    inv = mgi.make_group_inverse(
        evoked.info, study.forwards[0], study.noise_covs[0], loose=0
    )
    (stc,) = mgi.apply_group_inverse(
        [evoked.copy().crop(*evoked.times[[peak, peak]])], inv, "mwe"
    )
    true = study.true_stcs[0].data[:, peak]
    row = np.abs(true).argmax()
    assert_allclose(stc.data[row, 0], true[row], rtol=0.2)


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("n_times", [1, 40])
def test_noise_or_zeros_give_nothing(study, inv, size, n_times):
    rng, evokeds = np.random.default_rng(n_times), []
    for info, cov in zip(study.infos, study.noise_covs, strict=True):
        noise = np.sqrt(np.diag(cov.data))[:, None] * rng.normal(size=(204, n_times))
        evokeds.append(mne.EvokedArray(size * noise, info))
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        result = mgi.fit_group_inverse(evokeds, inv, "mwe")
    assert not any(stc.data.any() for stc in [*result.stcs, result.group_stc])
    assert_allclose(result.explained_variance, 0)
    assert_allclose(result.noise_scale, size, atol=0.15)


def test_one_subject_of_zeros(study, inv):
    evokeds = [evoked.copy() for evoked in study.evokeds]
    evokeds[1].data[:] = 0
    with pytest.warns(RuntimeWarning, match=r"empty for subjects \[1\]"):
        stcs = mgi.apply_group_inverse(evokeds, inv, "mwe")
    assert_allclose(
        recovered(stcs[0], study.true_stcs[0], study.forwards[0]), 1, atol=0.3
    )


@pytest.mark.parametrize("signed", [False, True])
def test_a_missing_source_is_not_invented(heads, signed):
    study = mgi.simulation.simulate_study(heads, n_sources=2, random_state=1)
    true, forward = study.true_stcs[0], study.forwards[0]
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    row = np.flatnonzero(rms(true))[0]
    study.evokeds[0].data -= fixed["sol"]["data"][:, [row]] * true.data[row]
    stcs = mgi.apply_group_inverse(study.evokeds, make_inv(study), "mwe", signed=signed)
    missing, present = recovered(stcs[0], true, forward)
    assert missing < 0.2 and present > 0.7


def test_unequal_nave_and_noise(study):
    rng, evokeds, covs = np.random.default_rng(0), [], []
    for index, (nave, loudness) in enumerate([(10, 1), (1000, 1), (33.3, 1), (100, 4)]):
        cov = study.noise_covs[index].copy()
        cov["data"] *= loudness**2
        fixed = mne.convert_forward_solution(study.forwards[index], force_fixed=True)
        data = fixed["sol"]["data"] @ study.true_stcs[index].data
        data += np.sqrt(np.diag(cov.data) / nave)[:, None] * rng.normal(size=data.shape)
        evokeds.append(mne.EvokedArray(data, study.infos[index], nave=nave))
        covs.append(cov)
    stcs = mgi.apply_group_inverse(evokeds, make_inv(study, noise_covs=covs), "mwe")
    for stc, true, forward in zip(stcs, study.true_stcs, study.forwards, strict=True):
        assert_allclose(recovered(stc, true, forward), 1, atol=0.4)


def test_estimates_work_in_mne(study, result, tmp_path):
    stc, true, src = result.stcs[0], study.true_stcs[0], study.forwards[0]["src"]
    stc.save(tmp_path / "estimate")
    assert_same([mne.read_source_estimate(tmp_path / "estimate")], [stc], 1e-6)
    assert stc.get_peak() == true.get_peak()
    row = int(rms(true).argmax())
    hemi = int(row >= len(true.vertices[0]))
    vertex = np.concatenate(true.vertices)[row]
    label = mne.Label([vertex], hemi=("lh", "rh")[hemi], subject=stc.subject)
    course = stc.extract_label_time_course(label, src, mode="mean")[0]
    assert np.corrcoef(course, true.data[row])[0, 1] > 0.95


def test_inputs_are_neither_changed_nor_kept(mixed_study):
    study = copy.deepcopy(mixed_study)
    parts = ("evokeds", "forwards", "noise_covs", "src")
    inv = make_inv(study, loose=0.3)
    before = mgi.fit_group_inverse(study.evokeds, inv, **QUICK).stcs
    mgi.fit_group_inverse(study.evokeds, inv, "dSPM")
    for name in parts:
        for own, original in zip(
            getattr(study, name), getattr(mixed_study, name), strict=True
        ):
            if name == "evokeds":
                own, original = ([x.data, x.info] for x in (own, original))
            assert not mne.utils.object_diff(own, original)
    for forward, cov in zip(study.forwards, study.noise_covs, strict=True):
        forward["sol"]["data"][:] = cov["data"][:] = np.nan
        forward["src"][0]["vertno"][:] = 0
    assert_same(mgi.apply_group_inverse(study.evokeds, inv, **QUICK), before, 1e-9)


def test_subjects_in_the_wrong_order_are_refused(study, inv):
    swapped = [study.evokeds[index] for index in (0, 2, 1, 3)]
    with pytest.raises(
        ValueError, match=r"Subject 1 \(sub-02\).*dev_head_t of subject 2"
    ):
        mgi.apply_group_inverse(swapped, inv, "MNE")
    with pytest.raises(ValueError, match=r"Subject 1 .*forward 2"):
        make_inv(study, infos=[evoked.info for evoked in swapped])

    people = [study.evokeds[0].copy(), study.evokeds[0].copy()]
    for evoked, name in zip(people, "ab", strict=True):
        evoked.info["subject_info"] = {"his_id": name}
    shared = mgi.make_group_inverse(
        [e.info for e in people], study.forwards[0], study.noise_covs[0]
    )
    with pytest.raises(ValueError, match="subject_info of subject 1"):
        mgi.apply_group_inverse(people[::-1], shared, "MNE")


def _newly_bad(evoked):
    evoked.info["bads"] = [evoked.ch_names[0]]


def _with_nan(evoked):
    evoked.data[3, 1] = np.nan


def _with_projector(evoked):
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_grad=1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_newly_bad, "now marked bad: MEG.*make_group_inverse again"),
        (_with_nan, "NaN or infinite values for MEG"),
        (_with_projector, "projectors differ.*make_group_inverse again"),
        (lambda evoked: evoked.drop_channels(evoked.ch_names[:1]), "lacks channels"),
        (lambda evoked: setattr(evoked, "nave", 0), "nave must be above 0"),
    ],
)
def test_evokeds_that_contradict_the_operator(study, inv, method, spoil, message):
    evokeds = list(study.evokeds)
    evokeds[2] = evokeds[2].copy()
    spoil(evokeds[2])
    with pytest.raises(ValueError, match=rf"Subject 2 \(sub-03\): .*{message}"):
        mgi.apply_group_inverse(evokeds, inv, method)


def test_wrong_containers(study, inv):
    evoked = study.evokeds[0]
    for wrong in (
        mne.io.RawArray(evoked.data, evoked.info),
        mne.EpochsArray(evoked.data[None], evoked.info),
    ):
        with pytest.raises(TypeError, match=r"Subject 0.*epochs.average\(\)"):
            mgi.apply_group_inverse([wrong, *study.evokeds[1:]], inv, "mwe")
    with pytest.raises(ValueError, match="4 subjects, but the length of evokeds is 3"):
        mgi.apply_group_inverse(study.evokeds[:3], inv, "mwe")
    with pytest.raises(ValueError, match=r"Subject 0.*same number of conditions"):
        mgi.apply_group_inverse([[evoked, evoked], *study.evokeds[1:]], inv, "mwe")
    with pytest.raises(TypeError, match="make_group_inverse"):
        mgi.apply_group_inverse(study.evokeds, study.forwards[0], "mwe")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 30}, "not a percentage"),
        ({"alpha": 0}, "above 0"),
        ({"alpha": np.nan}, "above 0"),
        ({"alpha": "sure"}, "'auto'"),
        ({"alpha": 0.1, "n_sources": 2}, "only one"),
        ({"n_sources": 0}, "at least 1"),
        ({"spread": 20}, "metres"),
        ({"q": 2}, "1, 0.5"),
        ({"signed": True}, "loose=0"),
        ({"method": "music"}, "'mwe', 'mtw'"),
        ({"lambda2": 0.1}, "alpha, n_sources, spread, q, signed"),
        ({"method": "MNE", "lambda2": -1}, "above 0"),
        ({"pick_ori": "max-power"}, "'normal', 'vector'"),
        ({"device": "gpu"}, "'cuda'"),
    ],
    ids=str,
)
def test_bad_parameters(study, loose_inv, options, message):
    with pytest.raises(ValueError, match=message):
        mgi.apply_group_inverse(study.evokeds, loose_inv, **{"method": "mwe"} | options)


def test_too_large_for_memory(study, inv, monkeypatch):
    monkeypatch.setattr("mne_group_inverse._utils.parallel.memory_limit", lambda: 1e5)
    with pytest.raises(ValueError, match=r"needs about .* GB.*Crop"):
        mgi.apply_group_inverse(study.evokeds, inv, "mwe")
    with pytest.raises(ValueError, match=r"needs about .* GB.*coarser"):
        make_inv(study)
