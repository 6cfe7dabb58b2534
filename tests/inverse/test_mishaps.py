"""Wrong covariances must give the right map, and faulty subjects a warning."""

import copy
from functools import cache, partial

import mne
import numpy as np
import pytest
from helpers import (
    JOINT,
    METHODS,
    assert_same,
    make_inv,
    meg_forward,
    rms,
    template_positions,
    template_src,
)
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

BY_MNE = ["MNE", "dSPM", "sLORETA", "eLORETA", "lcmv"]
CORRECTED = [name for name in METHODS if name not in BY_MNE]
short_chains = pytest.mark.filterwarnings("ignore:.*did not converge.*Its chains")


@pytest.fixture(scope="module")
def heads(opm_heads):
    return opm_heads


@pytest.fixture(scope="module")
def clean(heads):
    return mgi.simulation.simulate_study(
        heads, n_sources=2, n_times=24, jitter=0, random_state=0
    )


@pytest.fixture
def study(clean):
    study = copy.copy(clean)
    study.evokeds, study.noise_covs = copy.deepcopy((clean.evokeds, clean.noise_covs))
    study.forwards = list(clean.forwards)
    return study


@pytest.fixture(scope="module")
def eeg(mixed_study):
    parts = mixed_study.src, mixed_study.infos[:1], mixed_study.forwards[:1]
    return mgi.simulation.simulate_study(
        mgi.simulation.Heads(*parts), n_sources=2, n_times=24, random_state=0
    )


def solve(study, method="mwe", **options):
    params = {"n_samples": 8, "random_state": 0} if method in ("dipoles", "lp") else {}
    if method == "roi_lasso":
        params["labels"] = [mne.Label(range(k, 162, 9), hemi="lh") for k in range(9)]
    inv = make_inv(study, **options)
    return mgi.fit_group_inverse(study.evokeds, inv, method, **params)


@pytest.fixture(scope="module")
def solve_clean(clean):
    return cache(partial(solve, clean))


def error(study, result, subjects=slice(None)):
    pairs = zip(study.true_stcs[subjects], result.stcs[subjects], strict=True)
    return np.mean([mgi.metrics.earth_movers_distance(*p, study.src) for p in pairs])


def assert_as_good(study, result, reference, subjects=slice(None)):
    found, expected = (error(study, r, subjects) for r in (result, reference))
    assert found < 1.25 * expected + 0.002


@short_chains
@pytest.mark.parametrize("method", CORRECTED)
def test_lost_trial_counts(solve_clean, study, method):
    for evoked, nave in zip(study.evokeds, (1, 2, 1e4, 100), strict=True):
        evoked.nave = nave
    result, reference = solve(study, method), solve_clean(method)
    assert_as_good(study, result, reference)
    ratios = result.noise_scale / reference.noise_scale
    assert_allclose(ratios, [0.1, 0.02**0.5, 10, 1], rtol=0.2)


def test_one_condition_lost_its_count(solve_clean, study):
    pairs = [[evoked, mne.grand_average([evoked] * 2)] for evoked in study.evokeds]
    result = mgi.fit_group_inverse(pairs, make_inv(study), "mwe")
    for first, second in result.stcs:
        assert_same([second], [first], 1e-6)
    result.stcs = [first for first, _ in result.stcs]
    assert_as_good(study, result, solve_clean())


def score(study, inv):
    stcs = mgi.apply_group_inverse(study.evokeds, inv, "champagne")
    return mgi.metrics.score_study(study, stcs)


@pytest.fixture(scope="module")
def clean_scores(epochs_study, epochs_inv):
    return score(epochs_study, epochs_inv)


@pytest.mark.parametrize("fault", ["nave", "empty room", "none"])
def test_whole_epochs(epochs_study, clean_scores, fault):
    study = copy.copy(epochs_study)
    if fault == "nave":
        study.evokeds = [mne.grand_average([e, e]) for e in study.evokeds]
    elif fault == "none":
        study.noise_covs = None
    else:
        study.noise_covs = mne.make_ad_hoc_cov(study.infos[0], std={"mag": 2.5e-14})
    found = score(study, make_inv(study, loose="auto"))
    for name in ("subject_peak_error", "earth_movers_distance"):
        assert found[name] < clean_scores[name] + 0.003


@pytest.mark.parametrize("method", ["mwe", "group_lasso", "hmne"])
def test_empty_room(heads, method):
    study = mgi.simulation.simulate_study(
        heads, n_sources=2, n_times=30, background=0.8, jitter=0, random_state=0
    )
    deviation = np.sqrt(0.2 * np.diag(study.noise_covs[0].data).mean())
    room = mne.make_ad_hoc_cov(study.infos[0], std={"mag": deviation})
    assert_as_good(study, solve(study, method, noise_covs=room), solve(study, method))


@pytest.mark.parametrize("n_bads", [1, 12])
def test_interpolated_and_then_shrunk(eeg, n_bads):
    study = copy.deepcopy(eeg)
    probe = mne.EvokedArray(np.eye(128), study.infos[0]).del_proj()
    probe.info["bads"] = probe.ch_names[5::10][:n_bads]
    matrix = probe.interpolate_bads(origin=(0, 0, 0.04)).data
    study.evokeds[0].data = matrix @ study.evokeds[0].data
    cov = study.noise_covs[0]
    cov["data"] = 0.9 * matrix @ cov.data @ matrix.T + 0.1 * cov.data
    with mne.utils.catch_logging("info") as log:
        result = solve(study)
    assert f"lack {n_bads} of the covariance's dimensions" in log.getvalue()
    assert_same(result.stcs, solve(study, rank={"eeg": 127 - n_bads}).stcs, 0.05)


def test_a_type_of_channel_is_misjudged(mixed_study):
    inputs = mixed_study.evokeds[1].copy(), mixed_study.forwards[1]
    right = mixed_study.noise_covs[1]
    is_mag = np.array(inputs[0].get_channel_types()) == "mag"
    wrong = right.copy()
    wrong["data"] = right.data * np.where(is_mag, 1e-3, 1)
    found, expected = (
        mgi.apply_group_inverse(inputs[:1], mgi.make_group_inverse(*inputs, cov), "mwe")
        for cov in (wrong, right)
    )
    assert_same(found, expected, 0.15)
    inputs[0].data[is_mag] *= 1e15
    with pytest.warns(RuntimeWarning, match="mag channels are in other units"):
        found = mgi.apply_group_inverse(
            inputs[:1], mgi.make_group_inverse(*inputs, right), "mwe"
        )
    assert rms(found[0]).argmax() == rms(expected[0]).argmax()
    wrong["data"] = right.data * np.where(is_mag, 1e8, 1)
    with pytest.warns(RuntimeWarning, match="mag channels.*SI units"):
        mgi.make_group_inverse(*inputs, wrong)


@short_chains
@pytest.mark.parametrize("method", JOINT)
def test_one_subject_in_other_units(solve_clean, study, method):
    study.evokeds[0].data *= 1e15
    with pytest.warns(RuntimeWarning, match=r"Subject 0 .*e\+1[45] times.*units"):
        result = solve(study, method)
    assert_as_good(study, result, solve_clean(method))
    assert np.abs(result.group_stc.data).max() < 1.01


@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_data_and_covariance_in_other_units(solve_clean, study, factor):
    for index in (1, 2):
        study.evokeds[index].data *= factor
        study.noise_covs[index]["data"] *= factor**2
    with pytest.warns(RuntimeWarning, match="Subject [12] .*units") as record:
        assert_as_good(study, solve(study), solve_clean())
    assert not any(f"Subject {k}" in str(w.message) for w in record for k in (0, 3))


def _noisy(data):
    data[50] += 30 * data.std() * np.random.default_rng(0).normal(size=data.shape[1])


def _flat(data):
    data[50] = 0


def _offsets(data):
    data += 10 * data.std() * np.random.default_rng(0).normal(size=(len(data), 1))


@pytest.mark.parametrize("method", ["mwe", "champagne", "hmne"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [(_noisy, "noisier.*OPM50"), (_flat, "flat: OPM50"), (_offsets, "baseline")],
)
def test_a_faulty_recording(solve_clean, study, method, spoil, message):
    spoil(study.evokeds[1].data)
    before = study.evokeds[1].data.copy()
    with pytest.warns(RuntimeWarning, match=rf"^Subject 1 \(sub-02\): .*{message}"):
        result = solve(study, method)
    assert_as_good(study, result, solve_clean(method))
    assert np.array_equal(study.evokeds[1].data, before)


def test_a_dead_channel_in_the_covariance(solve_clean, study):
    study.evokeds[1].data[50] *= 1e-3
    study.noise_covs[1]["data"][50, 50] *= 1e-6
    with pytest.warns(RuntimeWarning, match="Subject 1 .*flat.*OPM50"):
        assert_as_good(study, solve(study), solve_clean())


def test_the_reference_is_not_a_flat_channel(eeg):
    study = copy.deepcopy(eeg)
    study.evokeds[0].del_proj().set_eeg_reference(["A5"])
    assert_same(solve(study).stcs, solve(eeg).stcs)
    study.evokeds[0].set_eeg_reference("average").data[7] = 0
    with pytest.warns(RuntimeWarning, match="flat: A8"):
        solve(study)


def test_two_references(eeg):
    study, halves = copy.deepcopy(eeg), np.kron(np.eye(2), np.full((64, 64), 1 / 64))
    matrix, cov = np.eye(128) - halves, study.noise_covs[0]
    cov["data"] = matrix @ cov.data @ matrix.T
    with pytest.raises(ValueError, match="2 different references"):
        make_inv(study)


def test_the_head_has_moved(study):
    inv, pose = make_inv(study), study.infos[2]["dev_head_t"]["trans"]
    pose[0, 3] = 0.003
    mgi.apply_group_inverse(study.evokeds, inv, "MNE")
    pose[:3, :3] = mne.transforms.rotation(z=0.2)[:3, :3]
    with pytest.warns(RuntimeWarning, match="Subject 2 .*head position is 1. mm"):
        mgi.apply_group_inverse(study.evokeds, inv, "MNE")
    with pytest.warns(RuntimeWarning, match="Subject 2 .*head position is 1. mm"):
        make_inv(study)


@pytest.mark.parametrize("method", ["mwe", "champagne"])
def test_a_wrong_coregistration(study, method):
    info, forward = study.infos[3].copy(), study.forwards[3]
    info["dev_head_t"]["trans"][1, 3] += 0.03
    study.forwards[3] = mne.make_forward_solution(
        info,
        forward["mri_head_t"],
        forward["src"],
        mne.make_sphere_model(head_radius=None),
        on_inside="ignore",
    )
    study.forwards[3]["info"]["dev_head_t"] = study.infos[3]["dev_head_t"]
    with pytest.warns(RuntimeWarning, match="Subject 3 .*coregistration"):
        result = solve(study, method)
    scores = result.diagnostics["subject_disagreement"]
    assert scores[3] > 0.5 and scores[:3].max() < 0.2


def test_conditions_in_another_order(study):
    pairs = [[evoked, evoked.copy()] for evoked in study.evokeds]
    for loud, soft in pairs:
        loud.comment, soft.comment = "Loud", "soft"
    pairs[0][0].comment = "another name"
    pairs[3].reverse()
    pairs[3][1].comment = "odd"
    with pytest.raises(ValueError, match=r"^Subject 3 .*\['soft', 'odd'\]"):
        mgi.apply_group_inverse(pairs, make_inv(study), "MNE")


def _set(key, value):
    return lambda evoked: evoked.info["chs"][4].update({key: value})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (mne.preprocessing.compute_current_source_density, "CSD"),
        (lambda e: e.set_channel_types({"A5": "ecog"}), "types differ.*A5"),
        (_set("unit", mne.io.constants.FIFF.FIFF_UNIT_NONE), "units differ.*A5"),
        (_set("coil_type", mne.io.constants.FIFF.FIFFV_COIL_EEG_BIPOLAR), "coils"),
        (lambda e: setattr(e, "kind", "standard_error"), "standard error"),
    ],
)
def test_other_quantities_are_refused(eeg, spoil, message):
    evoked = eeg.evokeds[0].copy().del_proj()
    evoked = spoil(evoked) or evoked
    with pytest.raises(ValueError, match=f"Subject 0.*{message}"):
        mgi.apply_group_inverse([evoked], make_inv(eeg), "mwe")


@pytest.mark.parametrize("method", BY_MNE)
def test_a_source_at_the_centre_of_a_sphere(clean, method):
    info, sphere = clean.infos[0], mne.make_sphere_model(head_radius=None)
    points = sphere["r0"] + 0.03 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": points[:, ::-1] + 1})
    forward = mne.make_forward_solution(info, None, src, sphere)
    evoked = mne.EvokedArray(5e-8 * forward["sol"]["data"][:, [4]], info, nave=100)
    cov = mne.make_ad_hoc_cov(info)
    params = {"data_covs": clean.noise_covs[0]} if method == "lcmv" else {}
    inv = mgi.make_group_inverse(info, forward, cov)
    (stc,) = mgi.apply_group_inverse([evoked], inv, method, **params)
    assert stc.data[0] == 0 and stc.data.argmax() == 1


def test_a_forwards_own_src_as_the_template(clean):
    forward = meg_forward(clean.infos[0], clean.src)
    found, expected = (
        template_positions(make_inv(clean, forwards=forward, src=src))
        for src in (forward["src"], clean.src)
    )
    assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(ValueError, match="head coordinates"):
        make_inv(clean, src=forward["src"])


def test_morphing_keeps_a_thresholded_maps_values():
    """Four of the subject's sources fall on each of the template's."""
    heads = mgi.simulation.make_heads(1, sensors="opm", spacing="ico3", random_state=0)
    study = mgi.simulation.simulate_study(heads, n_sources=1, random_state=0)
    inv = make_inv(study, src=template_src("ico2"), loose=0.2)
    (smooth,), (sparse,) = (
        mgi.apply_group_inverse(study.evokeds, inv, method) for method in ("MNE", "mwe")
    )
    smooth.data[smooth.data < np.quantile(smooth.data, 0.9)] = 0
    moved = mgi.morph_to_template([smooth], inv)[0].data.max()
    assert 0.4 < moved / smooth.data.max() <= 1
    for stc, options in ((sparse, {}), (smooth, {"preserve": "sum"})):
        (moved,) = mgi.morph_to_template([stc], inv, **options)
        assert_allclose(moved.data.sum(), stc.data.sum())
