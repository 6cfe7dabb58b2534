"""Epochs that are not a quiet baseline and then responses of some tens of ms."""

from functools import partial

import mne
import numpy as np
import pytest
from helpers import assert_same
from scipy.ndimage import gaussian_filter1d

import mne_group_inverse as mgi

MNI = ["mni_x", "mni_y", "mni_z"]
PLACES = {"hand": [-40, -22, 55], "ear": [55, -20, 5], "eye": [-20, -92, 10]}


class Lab:
    """Six people with one cap. A trial has 5 uV of the brain's noise, and 1 more."""

    def __init__(self):
        self.names = mne.channels.make_standard_montage("biosemi32").ch_names
        info = mne.create_info(self.names, 100.0, "eeg")
        self.forward = mgi.make_template_forward(info, spacing="ico2", cache_dir=False)
        src, trans = self.forward["src"], self.forward["mri_head_t"]
        points, normals = (
            np.vstack([s[k][s["vertno"]] for s in src]) for k in ("rr", "nn")
        )
        points = mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), points) * 1e3
        gain = self.forward["sol"]["data"].reshape(32, -1, 3).astype(float)
        gain = np.einsum("csk,sk->cs", gain, normals)
        rows = {
            k: np.linalg.norm(points - p, axis=1).argmin() for k, p in PLACES.items()
        }
        self.places = {name: points[row] for name, row in rows.items()}
        self.fields = {name: gain[:, row] for name, row in rows.items()}
        brain = gain * 5e-6 / np.linalg.norm(gain - gain.mean(0), axis=1).mean()
        self.root = np.linalg.cholesky(brain @ brain.T + 1e-12 * np.eye(32))
        self.cov = mne.Covariance(self.root @ self.root.T, self.names, [], [], 1000)
        self.inv = mgi.make_group_inverse([info] * 6, self.forward, self.cov)

    def record(self, waves, tmin=-0.1, tmax=0.2, sfreq=200.0, nave=100, seed=0):
        rng, info = (
            np.random.default_rng(seed),
            mne.create_info(self.names, sfreq, "eeg"),
        )
        times = np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1) / sfreq
        signal = sum(np.outer(self.fields[k], wave(times)) for k, wave in waves.items())
        noise = gaussian_filter1d(rng.normal(size=(6, 32, len(times))), 0.6)
        noise = self.root @ noise / noise.std() / np.sqrt(nave)
        return [mne.EvokedArray(signal + own, info, tmin, nave=nave) for own in noise]

    def errors(self, table, name, tmin=-np.inf, tmax=np.inf):
        rows = table[table.time.between(tmin, tmax)]
        return np.linalg.norm(rows[MNI] - self.places[name], axis=1).min(initial=np.inf)

    def solve(self, evokeds, method="champagne", inv=None):
        result = mgi.fit_group_inverse(evokeds, inv or self.inv, method)
        return result, mgi.stats.find_peaks(result, inv or self.inv, n_splits=1)


@pytest.fixture(scope="module")
def lab():
    return Lab()


def bump(latency, width=0.015, moment=6e-8):
    return lambda times: moment * np.exp(-0.5 * ((times - latency) / width) ** 2)


@pytest.mark.parametrize("method", ["champagne", "sLORETA"])
def test_time_zero_is_not_special(lab, method):
    evokeds = lab.record({"hand": bump(-0.09, 0.05), "eye": bump(0.05)}, -0.3, 0.1, 100)
    table = lab.solve(evokeds, method)[1]
    assert lab.errors(table, "hand", tmax=0) < 10 > lab.errors(table, "eye", tmin=0)
    later = lab.solve([evoked.shift_time(0.3) for evoked in evokeds], method)[1]
    np.testing.assert_allclose(later[MNI], table[MNI], atol=1e-3)


def test_a_response_through_the_whole_epoch(lab):
    evokeds = lab.record({"eye": lambda t: 2e-7 * np.sin(2 * np.pi * 10 * t)}, tmax=0.1)
    result, table = lab.solve([evoked.apply_baseline() for evoked in evokeds])
    assert result.findings.empty and lab.errors(table, "eye", tmax=0) < 10
    with pytest.warns(RuntimeWarning, match="baselines have .* hold a response"):
        mgi.compute_baseline_covariances(evokeds)


def test_the_baseline_is_the_one_that_the_evoked_has(lab):
    evokeds = lab.record({"hand": bump(-0.05, moment=1e-6)}, tmin=-0.3)
    evokeds = [evoked.apply_baseline((None, -0.15)) for evoked in evokeds]
    found, given = (
        mgi.compute_baseline_covariances(evokeds, *span) for span in ((), (None, -0.15))
    )
    np.testing.assert_array_equal(found[0].data, given[0].data)


def test_a_baseline_is_not_judged_by_its_own_covariance(lab):
    evoked = lab.record({"ear": bump(0.1)}, tmin=-0.05)[0]
    fitted = lab.cov.copy()
    fitted["data"] = fitted.data + 3 * evoked.nave * np.cov(
        evoked.data[:, :10], bias=True
    )
    inv = mgi.make_group_inverse(evoked, lab.forward, fitted)
    assert mgi.fit_group_inverse([evoked], inv, "iid").findings.empty


def test_a_huge_response_is_no_artefact_and_hides_nothing(lab):
    waves = {"hand": bump(0.02, 0.004, 3e-6), "eye": bump(0.1, moment=4e-8)}
    result, table = lab.solve(lab.record(waves, -0.05, 0.15, 400))
    assert result.findings.empty
    assert lab.errors(table, "hand", 0.019, 0.021) < 10 > lab.errors(table, "eye")


def test_a_pulse_before_brief_responses(lab):
    waves = {"hand": bump(0.02, 0.001, 1e-7), "ear": bump(0.026, 0.001, 1e-7)}
    clean = lab.record(waves, -0.03, 0.05, 2000)
    evokeds, rng = [evoked.copy() for evoked in clean], np.random.default_rng(0)
    for evoked in evokeds:
        evoked.data[:, 60:63] += 3e-4 * np.outer(rng.normal(size=32), [1, -0.5, 0.1])
    with pytest.warns(
        RuntimeWarning, match="Every subject: .* artefact between 0 and 5"
    ):
        result, table = lab.solve(evokeds)
    np.testing.assert_allclose(table.time, [0.02, 0.026], atol=6e-4)
    assert lab.errors(table, "hand", tmax=0.022) < 10 > lab.errors(table, "ear", 0.024)
    assert sum(stop - start < 0.01 for start, stop in result.windows) == 2
    found, expected = (mgi.compute_baseline_covariances(e)[0] for e in (evokeds, clean))
    np.testing.assert_allclose(np.trace(found.data), np.trace(expected.data), 0.1)


def test_several_brief_sources_are_no_pulse(lab):
    waves = dict.fromkeys(PLACES, bump(0.02, 0.001, 3e-6))
    result = lab.solve(lab.record(waves, -0.03, 0.05, 2000))[0]
    assert "artefact" not in {*result.findings.kind}


def test_a_slow_response_gets_long_windows(lab):
    evokeds = lab.record({"hand": bump(0.1), "eye": bump(0.8, 0.2)}, 0, 1.2, 50)
    result = mgi.fit_group_inverse(evokeds, lab.inv, "champagne")
    lengths = {
        time: stop - start
        for start, stop in result.windows
        for time in (0.1, 0.8)
        if start <= time < stop
    }
    assert lengths[0.1] < 0.04 and lengths[0.8] > 0.1
    assert result.params["window"] == "auto"


def test_one_subjects_slow_wave_does_not_set_the_pace(lab):
    evokeds = lab.record({"hand": bump(0.3)}, 0, 0.6, 100)
    evokeds[0].data += np.outer(
        lab.fields["eye"], bump(0.3, 0.2, 4e-7)(evokeds[0].times)
    )
    result = mgi.fit_group_inverse(evokeds, lab.inv, correct=False, verbose="error")
    assert len(result.windows) == 20


@pytest.mark.parametrize("n_kept", [10, 30])
def test_averages_of_few_components(lab, n_kept):
    evokeds = lab.record({"ear": bump(0.1)})
    for evoked in evokeds:
        evoked.data -= evoked.data.mean(axis=0)
        axes = np.linalg.svd(evoked.data)[0][:, :n_kept]
        evoked.data = axes @ axes.T @ evoked.data
    covs = mgi.compute_baseline_covariances(evokeds)
    inv = mgi.make_group_inverse(evokeds, lab.forward, covs)
    assert inv.ranks == [{"eeg": n_kept}] * 6
    cropped = [evoked.copy().crop(0.08, 0.12) for evoked in evokeds]
    result, table = lab.solve(cropped, inv=inv)
    assert lab.errors(table, "ear") < 10
    assert "missing_dimensions" not in set(result.findings.kind)
    findings = mgi.fit_group_inverse(evokeds, lab.inv, "iid").findings
    assert findings.message.str.contains(f"lack {31 - n_kept} of").sum() == 6


def test_a_repeated_condition_lacks_no_dimension(lab):
    evokeds = lab.record({"ear": bump(0.05)}, tmax=0, sfreq=180)
    result = mgi.fit_group_inverse([[e, e] for e in evokeds], lab.inv, "iid")
    assert result.findings.empty


@pytest.mark.parametrize(("method", "is_lost"), [("champagne", True), ("dSPM", False)])
def test_unequal_trials_are_no_effect(lab, method, is_lost):
    def record(moment, nave, seed):
        evokeds = lab.record({"ear": bump(0.1, moment=moment)}, 0, nave=nave, seed=seed)
        for evoked in evokeds:
            evoked.nave = 1 if is_lost else nave
        return evokeds

    def p_value(moment):
        pairs = list(zip(record(moment, 200, 0), record(6e-8, 20, 1), strict=True))
        result = mgi.fit_group_inverse(pairs, lab.inv, method)
        test = mgi.stats.permutation_test(result, lab.inv, peaks=False)
        return result, test.p_values.min(initial=1)

    result, null = p_value(6e-8)
    assert null > 0.05 > p_value(1.2e-7)[1]
    nave = mgi.extract_waveforms(result, lab.inv, [lab.places["ear"]]).nave
    assert np.median(nave[:, 0] / nave[:, 1]) == pytest.approx(10, rel=0.2)
    with pytest.raises(ValueError, match="times the trials"):
        mgi.stats.permutation_test(result.stcs, lab.inv)


def test_the_mirror_of_cropped_vectors(lab):
    waves = [{"ear": bump(0.1, moment=moment)} for moment in (-1.2e-7, -6e-8)]
    both = (
        lab.record(w, 0.08, 0.12, nave=n, seed=n)
        for w, n in zip(waves, (99, 30), strict=True)
    )
    pairs = list(zip(*both, strict=True))
    inv = mgi.make_group_inverse(pairs, lab.forward, lab.cov, loose=0)
    result = mgi.fit_group_inverse(pairs, inv, "MNE", pick_ori="vector")
    first, second = np.mean(
        [[s.crop(0.1, 0.1).magnitude().data for s in own] for own in result.stcs],
        axis=0,
    )
    test = mgi.stats.permutation_test(result, inv, smooth=0, peaks=False)
    assert test.effect.data.max() == pytest.approx((first - second).max(), rel=0.05)


@pytest.mark.parametrize("method", ["champagne", "MNE"])
def test_a_condition_of_zeros(lab, method):
    evokeds = lab.record({"ear": bump(0.1)}, 0.08, 0.12)
    pairs = [[evoked, evoked.copy()] for evoked in evokeds]
    pairs[2][1].data[:] = 0
    with pytest.warns(RuntimeWarning, match=r"Subject 2: its conditions \[1\] are all"):
        result = mgi.fit_group_inverse(pairs, lab.inv, method)
    first, second = (stc.data.max() for stc in result.group_stc)
    assert second == pytest.approx(first, rel=0.05)
    each = mgi.stats.find_peaks(result, lab.inv, by_subject=True, n_splits=1)
    assert set(each[each.amplitude.isna()].subject) == {"Subject 2"}
    waves = mgi.extract_waveforms(result, lab.inv, [lab.places["ear"]])
    assert waves.to_evoked(1).nave == 5
    figure = mgi.viz.plot_waveforms(waves, show=False)
    drawn = 1e-9 * figure.axes[0].lines[-1].get_ydata()
    np.testing.assert_allclose(drawn, waves.to_evoked(1).data[0])
    for test in (mgi.stats.estimate_effects, mgi.stats.permutation_test):
        with pytest.raises(ValueError, match="no trials in Subject 2"):
            test(waves)


def test_the_one_at_fault_is_named(lab):
    evokeds = lab.record({"ear": bump(0.1)})
    for hold in (list, lambda pair: dict(zip("ab", pair, strict=False))):
        groups = [hold([e, e][: 1 + (s > 0)]) for s, e in enumerate(evokeds)]
        with pytest.raises(ValueError, match=r"^Subject 0: (there are 1|its cond)"):
            mgi.apply_group_inverse(groups, lab.inv, "MNE")
    groups = [{"a": evoked, "b": evoked.copy()} for evoked in evokeds]
    groups[3]["b"].data[:] = np.nan
    with pytest.raises(ValueError, match=r"^Subject 3: in condition 'b', .* no trials"):
        mgi.apply_group_inverse(groups, lab.inv, "MNE")


def test_every_call_takes_conditions_in_any_container(lab, tmp_path):
    evokeds = lab.record({"ear": bump(0.1)})[:3]
    other = evokeds[0].copy()
    other.info["bads"] = ["Cz"]
    mne.write_evokeds(path := tmp_path / "a-ave.fif", [evokeds[2]] * 2)
    given = {"x": {"a": evokeds[0], "b": other}, "y": (evokeds[1],) * 2, "z": path}
    covs = mgi.compute_baseline_covariances(given)
    inv = mgi.make_group_inverse(given, lab.forward, covs)
    assert [rank["eeg"] for rank in inv.ranks] == [30, 31, 31]
    assert list(mgi.apply_group_inverse(given, inv, "MNE")["x"]) == ["a", "b"]
    assert not evokeds[0].info["bads"]


@pytest.mark.parametrize("loose", [0, 0.2])
def test_an_exported_operator_has_the_forwards_vertices(lab, tmp_path, loose):
    evoked = lab.record({"ear": bump(0.1)}, 0.09, 0.11)[0]
    evoked.set_eeg_reference(projection=True)
    inv = mgi.make_group_inverse(evoked, lab.forward, lab.cov, loose=loose)
    result = mgi.fit_group_inverse([evoked], inv, "champagne")
    (operator,) = mgi.make_inverse_operators(result, inv)
    mne.minimum_norm.write_inverse_operator(path := tmp_path / "a-inv.fif", operator)
    read = mne.minimum_norm.read_inverse_operator(path)
    apply = partial(mne.minimum_norm.apply_inverse, evoked, read, 1 / 9)
    assert_same([apply("MNE")], result.stcs, 1e-5)
    assert np.isfinite(apply("dSPM").data).all()
    found, true = (x["src"][0] for x in (operator, lab.forward))
    np.testing.assert_allclose(
        *(x["rr"][true["vertno"]] for x in (found, true)), atol=1e-6
    )


@pytest.mark.parametrize("name", PLACES)
def test_the_radius_holds_with_few_electrodes(lab, name):
    evokeds = [
        e.pick(lab.names[::3]) for e in lab.record({name: bump(0.1)}, 0.05, 0.15)
    ]
    inv = mgi.make_group_inverse(evokeds, lab.forward, lab.cov)
    table = lab.solve(evokeds, inv=inv)[1]
    assert len(table) == 1 and lab.errors(table, name) < table.radius_mm[0] < 50
