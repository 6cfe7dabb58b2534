"""Responses that are widespread, bilateral or of one person; the eyes and the heart."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import REAL_DATA, needs_real_data
from lab import LEFT, RIGHT, TIMES, Lab, bump
from nibabel.freesurfer import read_annot
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

MNI = ["mni_x", "mni_y", "mni_z"]


@pytest.fixture(scope="module")
def lab():
    return Lab()


@pytest.fixture(scope="module")
def slow(lab):
    evokeds = lab.record_slow_wave()
    return evokeds, *lab.solve(evokeds, pick_ori="normal")


def mean_left(evokeds, residuals, tmin, tmax):
    """Find the share of the grand average's power that is left."""
    total, left = (
        mne.grand_average(own).crop(tmin, tmax).data for own in (evokeds, residuals)
    )
    return (left.var(axis=0)).sum() / total.var(axis=0).sum()


def test_the_estimates_account_for_a_slow_wave(lab, slow):
    evokeds, result, _ = slow
    compact = lab.solve(evokeds, widespread=False)[0]
    assert mean_left(evokeds, compact.residuals, 0.27, 0.33) > 0.4
    assert mean_left(evokeds, result.residuals, 0.27, 0.33) < 0.1
    assert "widespread" in str(mgi.describe_analysis(*slow[1:]))


def test_own_anatomies_and_mixed_sensors(mixed_study):
    """Currents of one direction in a whole lobe, under four kinds of sensors."""
    rng, evokeds, signals = np.random.default_rng(0), [], []
    forwards, covs = mixed_study.forwards * 3, mixed_study.noise_covs * 3
    for info, forward, cov in zip(mixed_study.infos * 3, forwards, covs, strict=True):
        gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
        field = 2e-11 * gain[:, forward["source_rr"][:, 2] > 0.07, 1].sum(axis=1)
        variances = cov.data if cov["diag"] else np.diag(cov.data)
        noise = np.sqrt(variances)[:, None] * rng.normal(size=(len(field), len(TIMES)))
        signals.append(np.outer(field, bump(0.3, 0.05)))
        evokeds.append(mne.EvokedArray(signals[-1] + noise / 10, info, nave=100))
    inv = mgi.make_group_inverse(evokeds, forwards, covs, mixed_study.src)
    result = mgi.fit_group_inverse(evokeds, inv)
    for evoked, residual, signal in zip(
        evokeds, result.residuals, signals, strict=True
    ):
        predicted, true = (evoked.data - residual.data)[:, 40], signal[:, 40]
        assert np.corrcoef(predicted, true)[0, 1] > 0.9
    times = mgi.stats.find_peaks(result, inv).time
    assert len(times) and np.abs(times * info["sfreq"] - 40).max() < 2.1


def test_exported_operators_hold_them(slow, tmp_path):
    evokeds, result, inv = slow
    result.save(tmp_path / "a-result.h5")
    read = mgi.read_group_result(tmp_path / "a-result.h5")
    tmin, tmax = next(span for span in result.windows if span[1] > 0.3)
    with pytest.warns(RuntimeWarning, match="as a projector"):
        operator = mgi.make_inverse_operators(read, inv, tmin + 0.012, tmax - 0.012)[0]
    evoked = evokeds[0].copy().set_eeg_reference(projection=True)
    stc = mne.minimum_norm.apply_inverse(evoked, operator, 1 / 9, "MNE", "normal")
    sample = np.abs(TIMES - (tmin + tmax) / 2).argmin()
    found, expected = stc.data[:, sample], result.stcs[0].data[:, sample]
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["champagne", "mwe"])
def test_a_slow_wave_has_a_row(lab, slow, method):
    result, inv = slow[1:] if method == "champagne" else lab.solve(slow[0], method)
    table = mgi.stats.find_peaks(result, inv)
    assert table.kind.tolist() == ["compact", "widespread"]
    assert_allclose(table.time, [0.1, 0.3], atol=0.021)
    assert table.stability.min() > 0.5
    assert table.loc[1, [*MNI, "radius_mm"]].isna().all()
    means = mgi.extract_waveforms(result, inv, table).data.mean(axis=(0, 1))
    samples = np.abs(TIMES[:, None] - table.time.to_numpy()).argmin(axis=0)
    assert_allclose(means[[0, 1], samples], table.amplitude)
    assert np.corrcoef(means[1], bump(0.3, 0.05))[0, 1] > 0.9


def test_tests_against_zero_leave_them_out(lab, slow):
    evokeds, result, inv = slow
    compact = lab.solve(evokeds, widespread=False, pick_ori="normal")[0]
    options = {"n_permutations": 20, "peaks": False, "tmin": 0.25}
    first, second = (
        mgi.stats.permutation_test(own, inv, **options) for own in (result, compact)
    )
    assert_allclose(first.statistic.data, second.statistic.data, atol=1e-6)
    with pytest.raises(ValueError, match="widespread=False"):
        mgi.stats.permutation_test(result.stcs, inv)


def test_a_change_of_sign_is_found_by_the_field(lab):
    """The conditions have one size everywhere, so magnitudes cannot tell them apart."""
    field = np.outer(lab.broad(), bump(0.3, 0.05))
    halves = (lab.record(sign * field, seed=2 + sign, drift=0.5) for sign in (1, -1))
    result, inv = lab.solve(list(zip(*halves, strict=True)), "MNE")
    test = mgi.stats.permutation_test(result, inv, peaks=False, n_permutations=200)
    found = test.table.query("p_value < 0.05")
    assert found.kind.tolist() == ["field"] and found.tmin[0] < 0.3 < found.tmax[0]
    assert lab.points[test.significant_effect().data.max(axis=1).argmax(), 2] > 20
    assert mgi.stats.permutation_test(result.stcs, inv).p_values.min() > 0.05
    figure = mgi.viz.plot_contrast(result, inv, tmin=0.25, tmax=0.35, show=False)
    assert figure.get_suptitle() == "condition 0 minus condition 1, 250 to 350 ms"
    estimates, signed = (ax.get_ylim()[1] for ax in figure.axes[-2:])
    assert signed > 2 * estimates
    plt.close(figure)


def test_groups_with_unequal_trials(lab):
    signal, groups = np.outer(lab.dipole(LEFT), bump(0.1)), ["many"] * 6 + ["few"] * 6
    evokeds = lab.record(0.0, 12)
    for index, evoked in enumerate(evokeds):
        evoked.nave = 200 if index < 6 else 25
        evoked.data = signal + evoked.data * np.sqrt(100 / evoked.nave)
    result, inv = lab.solve(evokeds, "MNE")
    test = mgi.stats.permutation_test(result, inv, groups, peaks=False)
    assert test.p_values.min(initial=1) > 0.05 and not test.statistic.data.any()
    with pytest.raises(ValueError, match="trials or the noise differ"):
        mgi.stats.permutation_test(result.stcs, inv, groups)
    against_zero = mgi.stats.permutation_test(result, inv, peaks=False).table.iloc[0]
    assert against_zero.p_value < 0.01 and against_zero.tmin < 0.1 < against_zero.tmax


@needs_real_data("fsaverage")
def test_a_response_stays_near_its_label(lab):
    place, labels = np.array([-42, -24, 56]), []
    result, inv = lab.solve(lab.record(np.outer(lab.dipole(place), bump(0.2))), "MNE")
    codes = read_annot(REAL_DATA / "fsaverage/label/lh.aparc.annot")[0][:642]
    for code in np.unique(codes):
        labels.append(mne.Label(np.flatnonzero(codes == code), hemi="lh"))
    labels = [label for label in labels if len(label) > 5]
    gaps = np.array([lab.gaps(place)[label.vertices].min() for label in labels])
    waves = mgi.extract_waveforms(result, inv, labels, verbose="error")
    sizes = np.abs(waves.data[..., 30].mean(axis=(0, 1)))
    assert sizes[gaps.argmin()] > 3e-8 and sizes[gaps > 20].max() < sizes.max() / 3


def test_swapping_conditions_changes_nothing_else(lab, slow):
    pairs = list(zip(slow[0], lab.record(0.0, 16, seed=1), strict=True))[:8]
    first, second = (
        lab.solve([pairs[0][::step], *pairs[1:]])[0].stcs for step in (1, -1)
    )
    for found, expected in zip([second[0][::-1], *second[1:]], first, strict=True):
        assert_allclose(found[0].data, expected[0].data, atol=1e-16)


def test_three_responses_on_two_sides(lab):
    course = 0.5 * bump(0.05, 0.012) - bump(0.1, 0.015) + 0.8 * bump(0.18)
    field = lab.dipole(LEFT, 6e-8) + lab.dipole(RIGHT, 6e-8)
    table = mgi.stats.find_peaks(*lab.solve(lab.record(np.outer(field, course))))
    assert_allclose(table.time, [0.05, 0.05, 0.1, 0.1, 0.18, 0.18], atol=0.011)
    assert table.groupby("source").size().tolist() == [3, 3]
    assert table.n_subjects.min() >= 9


def test_a_lone_source_gains_no_mirror_image(lab):
    """The two sides respond together at first, which teaches the prior to expect it."""
    both = lab.dipole(LEFT) + lab.dipole(RIGHT)
    signal = np.outer(both, bump(0.1) - bump(0.18)) + np.outer(
        lab.dipole(LEFT), bump(0.3)
    )
    result, inv = lab.solve(lab.record(signal))
    values = result.group_stc.copy().crop(0.3, 0.3).data[:, 0]
    assert values[lab.gaps(RIGHT) < 30].sum() < 0.05 * values[lab.gaps(LEFT) < 30].sum()
    assert (mgi.stats.find_peaks(result, inv).query("time > 0.25").mni_x < 0).all()


@pytest.mark.parametrize("crop", [(None, None), (0.09, 0.11)])
def test_one_person(lab, crop):
    (evoked,) = lab.record(np.outer(lab.dipole(LEFT, 1.5e-7), bump(0.1)), 1)
    (stc,) = lab.solve([evoked.crop(*crop)])[0].stcs
    assert lab.gaps(LEFT)[stc.data.max(axis=1).argmax()] < 20


@pytest.mark.parametrize("n_subjects", [1, 8])
def test_noise_is_empty(lab, n_subjects):
    evokeds = [evoked.apply_baseline() for evoked in lab.record(0.0, n_subjects)]
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        result, inv = lab.solve(evokeds)
    assert mgi.stats.find_peaks(result, inv).empty


@pytest.mark.parametrize("method", ["champagne", "mwe"])
@pytest.mark.parametrize(
    ("kind", "places", "moment"),
    [
        ("eyes", [[-0.03, 0.077, -0.004], [0.03, 0.077, -0.004]], [0, 0.5, 1]),
        ("eyes", [[-0.03, 0.077, -0.004], [0.03, 0.077, -0.004]], [1, 0, 0]),
        ("heart", [[-0.04, 0.05, -0.25]], [-0.7, 0.3, -0.6]),
    ],
)
def test_outside_the_brain(lab, kind, places, moment, method):
    signal = np.outer(lab.dipole(LEFT), bump(0.1))
    signal += np.outer(lab.outside(places, moment), bump(0.3, 0.03))
    evokeds = lab.record(signal, 6)
    result, inv = lab.solve(evokeds, method)
    assert result.findings[["subject", "kind"]].values.tolist() == [["all", kind]]
    table = mgi.stats.find_peaks(result, inv)
    pd.testing.assert_series_equal(
        table.time, pd.Series([0.1]), check_index=False, check_names=False
    )
    assert mean_left(evokeds, result.residuals, 0.28, 0.32) < 0.05


@pytest.mark.parametrize("is_restricted", [False, True])
def test_a_constrained_forward_makes_no_organ_of_a_source(lab, is_restricted):
    """Fixed orientations, or a part of the cortex, leave a response unexplained."""
    forward, options = lab.forward, dict(loose=0)
    if is_restricted:
        back = mne.Label(np.flatnonzero(lab.points[:642, 1] < -70), hemi="lh")
        forward, options = mne.forward.restrict_forward_to_label(forward, back), {}
    inv = mgi.make_group_inverse([lab.info] * 6, forward, lab.cov, **options)
    for place in ([10, 62, -15], [-25, -5, -35], [-12, -76, 4], [5, 20, -20]):
        evokeds = lab.record(np.outer(lab.dipole(place, 2e-7), bump(0.1)), 6)
        result = mgi.fit_group_inverse(evokeds, inv, "MNE")
        assert not result.findings.kind.isin(["eyes", "heart"]).any(), place


def test_a_blink_is_found_with_fixed_orientations(lab):
    blink = lab.outside([[-0.03, 0.077, -0.004], [0.03, 0.077, -0.004]], [0, 0.5, 1])
    evokeds = lab.record(np.outer(blink, bump(0.3, 0.03)), 6)
    inv = mgi.make_group_inverse([lab.info] * 6, lab.forward, lab.cov, loose=0)
    assert list(mgi.fit_group_inverse(evokeds, inv, "MNE").findings.kind) == ["eyes"]


def test_the_frontal_pole_is_no_eye(lab):
    field = lab.dipole([10, 62, -15], 2e-7) + lab.dipole([-10, 62, -15], 2e-7)
    assert lab.solve(lab.record(np.outer(field, bump(0.1)), 6))[0].findings.empty


@pytest.mark.parametrize("mishap", ["order", "one order", "laplacian"])
def test_data_that_no_brain_gives(lab, mishap):
    evokeds = lab.record(np.outer(lab.dipole(LEFT), bump(0.1)), 6)
    for evoked in evokeds[2:3] if mishap == "one order" else evokeds:
        if mishap == "laplacian":
            placed = evoked.copy().set_montage("biosemi32")
            density = mne.preprocessing.compute_current_source_density(placed)
            evoked.data = 1e-3 * density.data
        else:
            evoked.data = evoked.data[np.argsort(evoked.ch_names)]
    who = "Subject 2" if mishap == "one order" else "Subject .*|Every subject"
    with pytest.raises(ValueError, match=f"^({who}): no currents in the brain"):
        lab.solve(evokeds)
    with pytest.warns(RuntimeWarning, match="no currents in the brain"):
        lab.solve(evokeds, "MNE", correct=False)


@pytest.mark.parametrize("is_reference", [False, True])
def test_a_flat_electrode_may_be_the_reference(lab, is_reference):
    evokeds = lab.record(np.outer(lab.dipole(LEFT), bump(0.1)), 4)
    row = lab.info.ch_names.index("CP1")
    evokeds[1].data -= is_reference * evokeds[1].data[row]
    evokeds[1].data[row] = 0
    findings = lab.solve(evokeds, "MNE", verbose="error")[0].findings
    assert findings.channels.tolist() == ([] if is_reference else [("CP1",)])


def test_conditions_are_matched_by_their_comments(lab):
    halves = (
        lab.record(np.outer(lab.dipole(LEFT, m), bump(0.1)), 6) for m in (8e-8, 0)
    )
    pairs = [list(pair) for pair in zip(*halves, strict=True)]
    for first, second in pairs:
        first.comment, second.comment = "cz&#281;sty", "rzadki"
    mixed = [pair[:: -1 if k in (1, 4) else 1] for k, pair in enumerate(pairs)]
    (ordered, inv), (result, _) = lab.solve(pairs, "MNE"), lab.solve(mixed, "MNE")
    assert_allclose(result.stcs[1][1].data, ordered.stcs[1][0].data)
    assert_allclose(result.group_stc[0].data, ordered.group_stc[0].data)
    waves = [mgi.extract_waveforms(own, inv, [LEFT]) for own in (result, ordered)]
    assert_allclose(waves[0].data, waves[1].data)
    assert waves[0].conditions == ["częsty", "rzadki"]
    means = (mgi.average_source_estimates(own.stcs, inv) for own in (result, ordered))
    assert_allclose(*(mean[1].data for mean in means))


def test_limits(lab):
    (evoked,) = lab.record(0.0, 1)
    long = mne.EvokedArray(np.zeros((32, 60_000)), lab.info)
    for entry, what in (([evoked] * 2000, "2,000 conditions"), (long, "600 seconds")):
        for call in (lab.solve, mgi.compute_baseline_covariances):
            with pytest.raises(ValueError, match=f"there are {what}.*the limit is"):
                call([entry])


def test_a_parameter_of_the_former_default(lab):
    with pytest.raises(TypeError, match='add method="mwe"'):
        lab.solve(lab.record(0.0, 1), alpha=0.3)
