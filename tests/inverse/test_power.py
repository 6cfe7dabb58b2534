import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv

import mne_group_inverse as mgi

SPANS = (0.15, 0.9), (-0.9, -0.15)


@pytest.fixture(scope="module")
def study(cohort):
    return mgi.simulation.simulate_induced_study(
        cohort, changes=[5, 0.2], n_trials=25, random_state=0
    )


@pytest.fixture(scope="module")
def inv(study):
    return make_inv(study, loose="auto")


@pytest.fixture(scope="module")
def covs(study):
    passed = [epochs.copy().filter(14, 26) for epochs in study.epochs]
    return [
        [mne.compute_covariance(e, tmin=a, tmax=b) for e in passed] for a, b in SPANS
    ]


@pytest.fixture(scope="module")
def changes(covs, inv):
    return mgi.apply_group_inverse_cov(covs[0], inv, baseline=covs[1])


def peak_errors(study, stcs, source, sign):
    points = np.vstack([space["rr"][space["vertno"]] for space in study.src])
    peaks = points[[(sign * stc.data).argmax() for stc in stcs]]
    return np.linalg.norm(peaks - study.positions[:, source], axis=1)


def test_power_that_rises_and_falls(study, changes):
    assert peak_errors(study, changes, 0, 1).mean() < 0.015
    assert peak_errors(study, changes, 1, -1).mean() < 0.015
    # A dipole's share of a patch's power is in A m squared.
    true = np.mean(study.time_courses[:, :, 0, 250:] ** 2)
    assert 1e-3 < np.mean([stc.data.max() for stc in changes]) / true < 1


def test_noise_covariances_stand_in_for_a_baseline(study, covs, changes):
    inv = make_inv(study, loose="auto", noise_covs=covs[1])
    powers = mgi.apply_group_inverse_cov(covs[0], inv)
    errors = (peak_errors(study, own, 0, 1).mean() for own in (powers, changes))
    assert next(errors) < next(errors) + 0.002


def test_swapping_negates_all_subjects(covs, inv, changes):
    options = {"baseline": covs[1], "device": "cpu"}
    pairs = mgi.apply_group_inverse_cov(list(zip(*covs, strict=True)), inv, **options)
    assert not any(second.data.any() for _, second in pairs)
    assert_same([first for first, _ in pairs], changes, 0.3)
    swapped = mgi.apply_group_inverse_cov(covs[1], inv, baseline=covs[0])
    assert_same([-stc for stc in swapped], changes, 1e-6)


def test_swapping_negates_one_subject(covs, inv, changes):
    active, rest = [covs[1][0], *covs[0][1:]], [covs[0][0], *covs[1][1:]]
    first, *others = mgi.apply_group_inverse_cov(active, inv, baseline=rest)
    assert_same([-first, *others], changes, 1e-6)


def test_cross_spectral_densities(study, inv):
    active, rest = (
        [mne.time_frequency.csd_fourier(e, 16, 24, *span) for e in study.epochs]
        for span in SPANS
    )
    stcs = mgi.apply_group_inverse_cov(active, inv, baseline=rest)
    assert peak_errors(study, stcs, 1, -1).mean() < 0.015
    with pytest.raises(ValueError, match="different units"):
        mgi.apply_group_inverse_cov(active, inv, baseline=study.noise_covs)
    first, second, *_, last = active[0].frequencies
    bands = [csd.mean([first, second], [first, last]) for csd in active]
    found, expected = (
        mgi.apply_group_inverse_cov(own, inv, "MNE")[0].data for own in (bands, active)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6 * expected.max())


def test_without_a_baseline(study, covs, inv):
    stcs = mgi.apply_group_inverse_cov(covs[0], inv)
    assert min(stc.data.min() for stc in stcs) == 0
    assert peak_errors(study, stcs, 0, 1).mean() < 0.015


@pytest.fixture(scope="module")
def unchanged(cohort):
    study = mgi.simulation.simulate_induced_study(
        cohort, changes=[1], moment=0, n_trials=25, random_state=1
    )
    return [
        [mne.compute_covariance(e, tmin=a, tmax=b) for e in study.epochs]
        for a, b in SPANS
    ]


def test_no_change_gives_nothing(unchanged, inv):
    with pytest.warns(RuntimeWarning, match="every subject: no source"):
        mgi.apply_group_inverse_cov(unchanged[0], inv, baseline=unchanged[1])


def test_a_result_of_power(covs, inv, changes, tmp_path):
    result = mgi.fit_group_inverse(covs[0], inv, "champagne", baseline=covs[1])
    result.save(tmp_path / "a-result.h5")
    result = mgi.read_group_result(tmp_path / "a-result.h5")
    assert_same(result.stcs, changes, 0)
    assert_same(
        [result.group_stc], [mgi.average_source_estimates(changes, inv, "signed")]
    )
    assert result.findings.empty and result.windows == [] and result.residuals is None
    with pytest.raises(ValueError, match="no times"):
        mgi.fit_group_inverse(covs[0], inv, "champagne", window=[(0, 0.5)])


def test_an_evoked_prior_does_not_depend_on_its_times(covs, inv, epochs_study):
    found = []
    for shift in (0, 10):
        evokeds = [
            e.copy().crop(0.05, 0.2).shift_time(shift) for e in epochs_study.evokeds
        ]
        prior = mgi.fit_group_inverse(evokeds, inv, "champagne", verbose="error")
        found.append(mgi.apply_group_inverse_cov(covs[0], inv, prior=prior))
    assert_same(*found)


@pytest.mark.parametrize(("method", "pick_ori"), [("dSPM", None), ("MNE", "normal")])
def test_mnes_methods_equal_apply_inverse_cov(study, covs, method, pick_ori):
    inputs = study.infos[0], study.forwards[0], study.noise_covs[0]
    operator = mne.minimum_norm.make_inverse_operator(*inputs)
    expected = mne.minimum_norm.apply_inverse_cov(
        covs[0][0], inputs[0], operator, method=method, pick_ori=pick_ori
    )
    inv = mgi.make_group_inverse(*inputs)
    found = mgi.apply_group_inverse_cov(covs[0][:1], inv, method, pick_ori=pick_ori)
    assert_same(found, [expected], 1e-4)


def test_comparison(covs, inv):
    table = mgi.compare_methods(
        covs[0], inv, ["champagne", "MNE"], baseline=covs[1], n_folds=2
    )
    assert table.held_out_error[0] < table.held_out_error[1] < 1
    assert table.n_sources[0] < table.n_sources[1] and table.converged.all()


def test_figures_and_report(changes, inv):
    mean = mgi.average_source_estimates(changes, inv, "signed")
    figure = mgi.viz.plot_group_map(mean, inv, show=False)
    assert "(nAm)²" in figure.axes[-1].get_ylabel() + figure.axes[-1].get_xlabel()
    report = mne.Report()
    mgi.viz.add_to_report(report, changes, None, inv)
    assert all(title in str(report.html) for title in ("Group map", "Foci"))


def test_bad_input(study, covs, inv):
    negative = covs[0][0].copy()
    negative["data"] -= covs[1][0].data
    for first, options, message in (
        (negative, {}, "Subject 0.*as baseline"),
        (study.epochs[0], {}, "a Covariance"),
        (covs[0][0], {"method": "mwe"}, "needs Evokeds"),
        (covs[0][0], {"pick_ori": "vector"}, "'normal'"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mgi.apply_group_inverse_cov([first, *covs[0][1:]], inv, **options)


def test_relative_change_table_and_effects(study, covs, inv):
    options = {"baseline": covs[1], "relative": True}
    result = mgi.fit_group_inverse(covs[0], inv, "champagne", **options)
    # The truth is 7 dB either way, less what the background hides.
    assert 4 < np.median([stc.data.max() for stc in result.stcs]) < 8
    assert -8 < np.median([stc.data.min() for stc in result.stcs]) < -3
    swapped = mgi.apply_group_inverse_cov(
        covs[1], inv, baseline=covs[0], **result.params
    )
    assert_same([-stc for stc in swapped], result.stcs, 1e-6)
    table = mgi.stats.find_peaks(result, inv, min_stability=0)
    table = table.sort_values("change", ascending=False)
    assert table.change.tolist() == ["rise", "fall"] and table.stability.iloc[0] == 1
    places = table[["mni_x", "mni_y", "mni_z"]] / 1e3 - study.positions.mean(axis=0)
    assert np.linalg.norm(places, axis=1).max() < 0.012
    waves = mgi.extract_waveforms(result, inv, table)
    assert waves.conditions == [0, "baseline"] and "power" in waves.measure()
    effects = mgi.stats.estimate_effects(waves)
    assert effects.measure.tolist() == ["power"] * 2
    assert 6 < effects.effect[0] < 8 and -8 < effects.effect[1] < -3
    assert (effects.p_uncorrected < 0.05).all()
    waves.nave[:, 1] *= 2
    with pytest.warns(RuntimeWarning, match="2.0 times the samples"):
        mgi.stats.estimate_effects(waves)
    figure = mgi.viz.plot_waveforms(waves, show=False)
    assert figure.axes[0].get_ylabel() == "Power (dB over baseline)"
    with pytest.raises(ValueError, match="needs covariances, and a baseline"):
        mgi.apply_group_inverse_cov(covs[0], inv, relative=True)


def test_a_change_may_be_a_rise_everywhere(covs, inv):
    louder = [cov.copy() for cov in covs[0]]
    for cov, quiet in zip(louder, covs[1], strict=True):
        cov["data"] += quiet.data
    result = mgi.fit_group_inverse(louder, inv, "champagne", baseline=covs[1])
    assert min(stc.data.min() for stc in result.stcs) == 0
    assert mgi.stats.permutation_test(result, inv).p_values[0] < 0.05


def test_several_bands_and_times(study, inv):
    bands = {"beta": (14, 26), "gamma": (60, 80)}
    times = {"before": (-0.5, -0.15), "after": SPANS[0]}
    with pytest.warns(RuntimeWarning, match="every subject: no source"):
        results = mgi.fit_group_power(
            study.epochs, inv, bands, times, baseline=(-0.9, -0.5)
        )
    assert not any(own["after"].data.any() for own in results["gamma"].stcs)
    before, after = ([own[name] for own in results["beta"].stcs] for name in times)
    assert peak_errors(study, after, 0, 1).mean() < 0.015
    ratios = [
        abs(b.data).max() / a.data.max() for a, b in zip(after, before, strict=True)
    ]
    assert np.median(ratios) < 0.15
    for bands, spans, message in (
        ({"beta": (26, 14)}, times, r"end of bands\['beta'\]"),
        ({"beta": (14, 26)}, {"late": (0.5, 2)}, "Subject 0.*do not hold"),
        ((14, 26), times, "a dict"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mgi.fit_group_power(study.epochs, inv, bands, spans)
