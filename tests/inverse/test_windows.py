"""Time windows, in the layer that all methods share."""

import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, rms
from numpy.testing import assert_allclose

import mne_group_inverse as mgi
from mne_group_inverse._methods import sparse

FAST = {"method": "mtw", "q": 1}


@pytest.fixture(scope="module")
def default(epochs_study, epochs_inv):
    return mgi.fit_group_inverse(epochs_study.evokeds, epochs_inv, "mwe")


def total(stcs):
    return np.sum([np.abs(stc.data).sum(axis=0) for stc in stcs], axis=0)


def test_each_response_has_its_own_sources(epochs_study, default):
    assert_allclose(default.windows, np.arange(-0.1, 0.49, 0.06)[:, None] + [0, 0.06])
    scores = mgi.metrics.score_study(epochs_study, default.stcs)
    assert scores["group_peak_error"] < 0.012
    assert scores["time_course_correlation"] > 0.9
    times = default.stcs[0].times
    assert not total(default.stcs)[times < 0].any()
    early, late = (
        default.group_stc.copy().crop(time, time).data[:, 0] for time in (0.1, 0.3)
    )
    assert np.corrcoef(early, late)[0, 1] < 0.1
    assert isinstance(default.params["alpha"], float)
    assert default.noise_scale.shape == default.explained_variance.shape == (6,)
    assert default.converged and default.gap <= 1e-6


def test_params_repeat_the_solve(epochs_study, epochs_inv):
    evokeds = [evoked.copy().crop(0.06, 0.2) for evoked in epochs_study.evokeds]
    first = mgi.fit_group_inverse(evokeds, epochs_inv, **FAST)
    assert len(first.windows) == 2
    again = mgi.apply_group_inverse(evokeds, epochs_inv, "mtw", **first.params)
    assert_same(again, first.stcs, 1e-9)
    listed = mgi.apply_group_inverse(evokeds, epochs_inv, window=first.windows, **FAST)
    assert_same(listed, first.stcs, 1e-9)
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        mgi.apply_group_inverse(evokeds, epochs_inv, alpha=1, **FAST)


def test_what_auto_leaves_whole(epochs_study, epochs_inv):
    crop = [evoked.copy().crop(0.05, 0.15) for evoked in epochs_study.evokeds]
    auto, whole = (
        mgi.fit_group_inverse(crop, epochs_inv, "group_lasso", window=window)
        for window in ("auto", None)
    )
    assert auto.windows == whole.windows == [(0.05, 0.15)]
    assert_same(auto.stcs, whole.stcs, 0)
    counted = mgi.fit_group_inverse(
        epochs_study.evokeds, epochs_inv, "lasso", n_sources=4
    )
    assert counted.windows == [(-0.1, 0.5)]


@pytest.mark.parametrize("method", ["lasso", "iid", "champagne"])
def test_no_steps_at_the_seams(study, inv, method):
    """A source that grows steadily is estimated differently in each window."""
    rng, times, evokeds = np.random.default_rng(0), np.arange(200), []
    for evoked, cov in zip(study.evokeds, study.noise_covs, strict=True):
        field = evoked.data[:, [np.abs(evoked.data).max(axis=0).argmax()]]
        other = np.sqrt(np.diag(cov.data))[:, None] * rng.normal(size=field.shape) / 10
        data = field * (0.5 + times / 200) + other * np.cos(times / 30)
        evokeds.append(mne.EvokedArray(data, evoked.info, nave=evoked.nave))
    for stc in mgi.apply_group_inverse(evokeds, inv, method, window=0.05):
        bends = np.abs(np.diff(stc.data, 2)).max()
        assert 0 < bends < 0.03 * np.abs(stc.data).max()


@pytest.mark.parametrize("params", [FAST, {"method": "champagne"}], ids=str)
def test_sign_flips_are_exact(epochs_study, epochs_inv, noise_study, params):
    def solve(pairs):
        return mgi.apply_group_inverse(pairs, epochs_inv, pick_ori="vector", **params)

    pairs = [
        [own.copy().crop(0.02, 0.16) for own in pair]
        for pair in zip(epochs_study.evokeds, noise_study.evokeds, strict=True)
    ]
    expected = solve(pairs)
    pairs[1].reverse()
    for evoked in pairs[2]:
        evoked.data *= -1
    found = solve(pairs)
    found[1].reverse()
    found[2] = [-stc for stc in found[2]]
    for own, other in zip(found, expected, strict=True):
        assert_same(own, other, 1e-7)
        assert rms(own[1]).max() < 0.3 * rms(own[0]).max()


@pytest.mark.parametrize("method", ["group_lasso", "champagne"])
def test_epochs_may_differ(epochs_study, epochs_inv, method):
    evokeds = [evoked.copy() for evoked in epochs_study.evokeds]
    expected = mgi.apply_group_inverse(evokeds, epochs_inv, method, window=0.06)
    evokeds[0].crop(None, 0.2)
    evokeds[1].crop(0.22, None)
    with pytest.warns(RuntimeWarning, match="aliasing"):
        evokeds[2].decimate(2)
    result = mgi.fit_group_inverse(evokeds, epochs_inv, method, window=0.06)
    for stc, evoked, other in zip(result.stcs, evokeds, expected, strict=True):
        assert_allclose(stc.times, evoked.times, atol=1e-9)
        shared = other.data[:, other.time_as_index(stc.times, use_rounding=True)]
        assert np.corrcoef(total([stc]), shared.sum(axis=0))[0, 1] > 0.95
        assert rms(stc)[shared.max(axis=1).argmax()] > 0.3 * rms(stc).max()


@pytest.mark.parametrize("method", ["dSPM", "hmne", "dipoles", "roi_lasso"])
def test_listed_windows(small, method):
    inv, params = make_inv(small), {}
    if method == "roi_lasso":
        halves = zip(small.src, ("lh", "rh"), strict=True)
        params["labels"] = [mne.Label(own["vertno"], hemi=hemi) for own, hemi in halves]
    if method == "dipoles":
        params = {"random_state": 0, "n_chains": 1}
    windows = [(0.002, 0.003), (0.003, 0.005)]
    result = mgi.fit_group_inverse(small.evokeds, inv, method, window=windows, **params)
    whole = mgi.fit_group_inverse(small.evokeds, inv, method, **params)
    assert result.windows == result.params["window"] == windows
    assert np.flatnonzero(total(result.stcs)).tolist() == [2, 3, 4, 5]
    assert result.group_stc.shape == whole.group_stc.shape
    found, expected = (total(own.stcs)[2:6].max() for own in (result, whole))
    assert_allclose(found, expected, rtol=1e-9 if method == "dSPM" else 0.5)
    if whole.posterior_std:
        assert np.flatnonzero(total(result.posterior_std)).tolist() == [2, 3, 4, 5]
    if whole.probability:
        assert 0.5 < max(own.data.max() for own in result.probability) <= 1
        assert len(result.diagnostics["modes"]) == len(windows)
    if whole.label_time_courses:
        assert result.label_time_courses[0].shape == (2, 8)


@pytest.mark.parametrize(
    ("method", "window"),
    [("mwe", "auto"), ("mwe", None), ("group_lasso", "auto"), ("champagne", "auto")],
)
def test_filtered_noise_gives_nothing(noise_study, epochs_inv, method, window):
    evokeds = noise_study.evokeds
    with pytest.warns(RuntimeWarning, match="empty for every subject") as record:
        mgi.apply_group_inverse(evokeds, epochs_inv, method, window=window)
    assert "covariance" not in str(record[0].message)


def test_windows_beside_a_response_need_less(
    epochs_study, noise_study, epochs_inv, monkeypatch
):
    """With no further test, the baseline is solved too; noise alone still is not."""
    monkeypatch.setattr(sparse, "DRAWN_NOISE_SLACK", 0.1)
    monkeypatch.setattr(sparse, "FURTHER_NOISE_SLACK", 0.1)
    options = FAST | {"window": [(-0.1, -0.04), (0.08, 0.14)]}
    stcs = mgi.apply_group_inverse(epochs_study.evokeds, epochs_inv, **options)
    assert total(stcs)[0] > 0
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        mgi.apply_group_inverse(noise_study.evokeds, epochs_inv, **options)


def test_evidence_counts_independent_samples(epochs_study, epochs_inv):
    """The same data, interpolated, hold no more information."""
    evokeds = [evoked.copy().crop(0, 0.2) for evoked in epochs_study.evokeds]
    stcs = mgi.apply_group_inverse(evokeds, epochs_inv, "lasso")
    finer = [evoked.copy().resample(600) for evoked in evokeds]
    first, second = (
        mgi.fit_group_inverse(own, epochs_inv, "iid") for own in (evokeds, finer)
    )
    assert_allclose(second.free_energy, first.free_energy, rtol=0.1)
    assert_allclose(second.noise_scale, first.noise_scale, rtol=0.1)
    assert_allclose(
        *(mgi.metrics.free_energy(stcs, own, epochs_inv) for own in (evokeds, finer)),
        rtol=0.1,
    )


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ("short", "a length in seconds"),
        (50, "50 ms is 0.05"),
        (0, "above 0"),
        ([], "pairs"),
        ([(0, 0.1, 0.2)], "pairs"),
        ([(0.005, 0.001)], "ends before it begins"),
        ([(0, np.nan)], "window's time"),
        ([(0, 0.005), (80, 120)], r"\(80, 120\) holds no sample"),
        ([(0.008, 0.01)], "Subject 1 .*no sample lies in any window"),
    ],
    ids=str,
)
def test_bad_windows(study, inv, window, message):
    evokeds = list(study.evokeds)
    evokeds[1] = evokeds[1].copy().crop(None, 0.004)
    with pytest.raises(ValueError, match=message):
        mgi.apply_group_inverse(evokeds, inv, "mwe", window=window)
