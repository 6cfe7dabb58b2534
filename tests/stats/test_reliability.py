"""Tables of results: their rows are tested on the data."""

import io
from copy import deepcopy

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import make_inv, normal_gain, with_rate
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import cdist

import mne_group_inverse as mgi
from mne_group_inverse._methods import gaussian
from mne_group_inverse.stats import find_peaks

MNI = ["mni_x", "mni_y", "mni_z"]
SHARED, PRIVATE = [-0.055, -0.025, 0.01], [0.04, -0.02, 0.055]
HAS = np.array([1, 1, 0, 1, 1, 1, 1, 0, 1, 1, 0, 1], bool)


def simulate(opm_heads, sizes):
    """Twelve may share a source at 20 ms. The fourth has a strong one at 60 ms."""
    rng = np.random.default_rng(0)
    points = np.vstack([space["rr"][space["vertno"]] for space in opm_heads.src])
    rows = cdist([SHARED, PRIVATE], points).argmin(axis=1)
    waves = np.exp(-0.5 * ((np.arange(16) - np.array([[4], [12]])) / 1.5) ** 2)
    forwards, evokeds = opm_heads.forwards * 3, []
    info = with_rate(opm_heads.infos[0], 200)
    for index, forward in enumerate(forwards):
        fields = normal_gain(forward, rows)
        fields *= np.array([sizes[index], 30 * (index == 3)]) / np.linalg.norm(
            fields, axis=0
        )
        data = 2e-13 * (fields @ waves + rng.normal(size=(2, len(fields), 16)) / 2)
        evokeds.append([mne.EvokedArray(values, info, nave=4) for values in data])
    cov = mne.make_ad_hoc_cov(info, std={"mag": 2e-13})
    inv = mgi.make_group_inverse(info, forwards, cov, opm_heads.src)
    return evokeds, inv, 1e3 * points[rows]


@pytest.fixture(scope="module")
def study(opm_heads):
    return simulate(opm_heads, 8 * HAS)


def fit(study, method="champagne", **params):
    return mgi.fit_group_inverse(*study[:2], method, verbose="error", **params)


@pytest.fixture(scope="module")
def result(study):
    return fit(study)


@pytest.mark.parametrize(
    ("method", "options"),
    [(method, {}) for method in ("champagne", "mwe", "lasso", "roi_lasso")]
    + [("roi_lasso", {"weights": "norm", "alpha": 0.3})],
)
def test_only_the_shared_source_is_listed(study, method, options, opm_heads):
    _, inv, places = study
    params = {"window": 0.04}
    if method == "roi_lasso":  # each subject's own labels, which subsets must pick from
        labels = [
            mne.Label([vertex], hemi=hemi)
            for space, hemi, place in zip(
                opm_heads.src, ("lh", "rh"), places, strict=True
            )
            for vertex in cdist([place / 1e3], space["rr"][:162])[0].argsort()[:8]
        ]
        params = {"labels": [labels] * 12} | options
    result = fit(study, method, **params)
    table = find_peaks(result, inv)
    assert len(table) == 1 and table.p_value[0] < 1e-3 and table.n_subjects[0] == 9
    assert table.stability[0] > 0.95
    assert cdist(table[MNI], places)[0, 0] < table.radius_mm[0] < 15
    each = find_peaks(result, inv, by_subject=True)
    assert each.present.tolist() == HAS.repeat(2).tolist()


def test_doubtful_rows(study, result):
    _, inv, places = study
    with mne.utils.catch_logging() as log:
        find_peaks(result, inv, verbose=True)
    table = find_peaks(result, inv, min_stability=0)
    assert f"Left out {len(table) - 1} doubtful" in log.getvalue()
    private = table.iloc[cdist(table[MNI], places)[:, 1].argmin()]
    assert private.n_subjects == 1 and private.stability == 0
    assert private.radius_mm > table.radius_mm[table.p_value < 0.05].item()


def test_it_is_computed_once_and_survives_a_file(study, result, tmp_path, monkeypatch):
    table = find_peaks(result, study[1], min_stability=0)
    result.save(tmp_path / "a-result.h5")
    read = mgi.read_group_result(tmp_path / "a-result.h5")
    assert_frame_equal(
        find_peaks(read, study[1], min_stability=0), table, rtol=1e-7, atol=0
    )
    monkeypatch.delattr("mne_group_inverse._inverse.refit.run_with_gains")
    find_peaks(result, study[1], by_subject=True, min_stability=0)


def test_neither_the_seed_nor_the_order_matters(study, result, opm_heads):
    evokeds, inv, _ = study
    order, info = np.random.default_rng(0).permutation(12), evokeds[0][0].info
    cov = mne.make_ad_hoc_cov(info, std={"mag": 2e-13})
    forwards = [(opm_heads.forwards * 3)[k] for k in order]
    other = mgi.make_group_inverse(info, forwards, cov, opm_heads.src)
    turned = fit(([evokeds[k] for k in order], other))
    table = find_peaks(result, inv, min_stability=0)
    assert_frame_equal(
        find_peaks(turned, other, min_stability=0), table, rtol=1e-5, atol=0
    )
    seeded = find_peaks(result, inv, min_stability=0, random_state=1)
    assert_frame_equal(
        *(own.drop(columns="stability") for own in (seeded, table)), check_exact=True
    )


@pytest.mark.parametrize("size", [8, 40, 40_000])
def test_single_precision_only_where_it_holds(opm_heads, monkeypatch, size):
    evokeds, inv, _ = simulate(opm_heads, [size] * 12)
    result = fit((evokeds, inv))

    def analyse():
        fresh = deepcopy(result)
        table = find_peaks(fresh, inv, min_stability=0)
        return table, mgi.extract_waveforms(fresh, inv, table[:1]).data

    table, waves = analyse()
    monkeypatch.setattr(gaussian, "SINGLE_POWER", 0)
    exact_table, exact_waves = analyse()
    assert table.p_value[0] < 1e-3
    assert_frame_equal(table, exact_table, rtol=1e-4, atol=0)
    assert np.abs(waves - exact_waves).max() < 1e-4 * exact_waves.max()
    assert table.p_value.equals(exact_table.p_value) == (size > 100)


def test_tests_know_the_table(study, result):
    test = mgi.stats.permutation_test(result, study[1], HAS, conditions=0)
    assert test.table.peak[0] == 0
    table = find_peaks(result, study[1], condition=1, n_splits=1)
    table = pd.read_csv(io.StringIO(table[:1].to_csv()), index_col="peak")
    assert mgi.extract_waveforms(result, study[1], table).favours_a_condition


def test_the_order_of_conditions_does_not_matter(study, result):
    evokeds, inv, _ = study
    swapped = [[b, a] if index % 2 else [a, b] for index, (a, b) in enumerate(evokeds)]
    tables = (
        find_peaks(fitted, inv, min_stability=0)
        for fitted in (fit((swapped, inv)), result)
    )
    assert_frame_equal(*tables, rtol=1e-5, atol=0)


def test_the_radius_grows_with_what_is_unknown(study, result, opm_heads):
    evokeds, inv, _ = study
    few = [[e.copy().pick(e.ch_names[::4]) for e in pair] for pair in evokeds]
    cov = mne.make_ad_hoc_cov(evokeds[0][0].info, std={"mag": 2e-13})
    radii = [find_peaks(result, inv).radius_mm[0]]
    for data, forwards in (
        (few, opm_heads.forwards * 3),
        (evokeds, opm_heads.forwards[0]),
    ):
        other = mgi.make_group_inverse(
            [data[0][0].info] * 12, forwards, cov, opm_heads.src
        )
        table = find_peaks(fit((data, other)), other, min_stability=0)
        radii.append(table.radius_mm[table.n_subjects.idxmax()])
    assert radii[0] < min(radii[1:])


def test_power(study):
    evokeds, inv, places = study
    rng, covs = np.random.default_rng(1), [[], []]
    for first, _ in evokeds:
        noise = 2e-13 * rng.normal(size=(2, len(first.data), 600))
        noise[0] += np.outer(first.data[:, 3:6].mean(axis=1), rng.normal(size=600))
        for kept, samples in zip(covs, noise, strict=True):
            kept.append(mne.Covariance(np.cov(samples), first.ch_names, [], [], 599))
    result = fit((covs[0], inv), baseline=covs[1])
    table = find_peaks(result, inv)
    assert len(table) == 1 and table.n_subjects[0] == 9
    assert cdist(table[MNI], places)[0, 0] < table.radius_mm[0]


def test_untested_tables_say_so(study, result, small):
    with pytest.warns(RuntimeWarning, match="untested.*needs the data"):
        assert "stability" not in find_peaks(result.stcs, study[1])
    inv = make_inv(small)
    few = mgi.fit_group_inverse(small.evokeds, inv, "mwe")
    with pytest.warns(RuntimeWarning, match="untested.*6 subjects"):
        assert len(find_peaks(few, inv))


def test_another_operator_is_refused(study, result, opm_heads):
    infos = [first.info for first, _ in study[0]]
    other = mgi.make_group_inverse(infos, opm_heads.forwards * 3, None, opm_heads.src)
    with pytest.raises(ValueError, match="another operator"):
        find_peaks(result, other)
