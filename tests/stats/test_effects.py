"""Effects and designs, on waveforms that are made by hand."""

from dataclasses import replace
from itertools import permutations, product

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from waves import NAMES, TIMES, make_waves

import mne_group_inverse as mgi
from mne_group_inverse.stats import estimate_effects, permutation_test


def draw(n_subjects, n_conditions=1):
    return np.random.default_rng(0).normal(10, 1, (n_subjects, n_conditions))


def amplitude(sizes, *groups, **options):
    return estimate_effects(make_waves(sizes), *groups, **options).iloc[0]


def test_paired_against_scipy():
    sizes = draw(9, 2) + np.array([1, 0])
    row, changes = amplitude(sizes), sizes[:, 0] - sizes[:, 1]
    assert row.effect == pytest.approx(changes.mean())
    assert row["size"] == pytest.approx(changes.mean() / changes.std(ddof=1))
    assert row.statistic == pytest.approx(stats.ttest_1samp(changes, 0)[0])

    def p_value(effect):
        options = {"permutation_type": "samples"}
        return stats.permutation_test([changes - effect], np.mean, **options).pvalue

    assert row.p_uncorrected == pytest.approx(p_value(0))
    for end, outwards in ((row.ci_low, -1e-3), (row.ci_high, 1e-3)):
        assert p_value(end + outwards) <= 0.05 < p_value(end - outwards)


def test_unequal_groups_against_scipy():
    sizes = draw(10) * np.repeat([1.2, 1], [4, 6])[:, None]
    row, parts = (
        amplitude(sizes, ["none"] * 4 + ["some"] * 6),
        np.split(sizes[:, 0], [4]),
    )

    def welch(a, b, axis=0):
        return abs(stats.ttest_ind(a, b, axis=axis, equal_var=False)[0])

    exact = stats.permutation_test(parts, welch, alternative="greater")
    assert row.effect == pytest.approx(parts[0].mean() - parts[1].mean())
    assert_allclose([row.statistic, row.p_uncorrected], [exact.statistic, exact.pvalue])


def test_freedman_and_lane_by_brute_force():
    values, (x, z) = draw(6)[:, 0], np.random.default_rng(1).normal(size=(2, 6))
    full = np.column_stack([np.ones(6), z, x + z])
    fitted = full[:, :2] @ np.linalg.lstsq(full[:, :2], values)[0]
    slope, hat = np.linalg.pinv(full)[2], full @ np.linalg.pinv(full)
    shuffled = fitted + np.array(list(permutations(values - fitted)))
    variances = (shuffled - shuffled @ hat) ** 2 @ (slope**2 / (1 - np.diag(hat)))
    t = shuffled @ slope / np.sqrt(variances)
    row = amplitude(values[:, None], covariate=x + z, confounds=1e6 * z)
    expected = slope @ values, t[0], np.mean(abs(t) >= abs(t[0]) - 1e-9)
    assert_allclose([row.effect, row.statistic, row.p_uncorrected], expected, 1e-6)


def test_three_against_three(wrap, opm_heads):
    sizes, groups = draw(6) * np.repeat([2, 1], 3)[:, None], list("aaabbb")
    inv = mgi.make_group_inverse([opm_heads.infos[0]] * 6, opm_heads.forwards[0], None)
    data = np.zeros((6, 324, 1))
    data[:, 7] = sizes
    with pytest.warns(RuntimeWarning, match="only 10 relabellings|origin"):
        row = amplitude(sizes, groups)
        of_maps = permutation_test(wrap(data), inv, groups)
        sampled = permutation_test(wrap(data), inv, groups, n_permutations=9)
    assert_allclose([row.p_uncorrected, of_maps.p_values[0]], 0.1)
    assert (row.ci_low, row.ci_high) == (-np.inf, np.inf)
    assert sampled.p_values[0] > 0.1


def test_a_noisier_group_has_its_signs_flipped():
    waves, groups = make_waves(draw(8, 2)), list("aaabbbbb")
    waves.nave[:3] /= 4
    differences = draw(8, 2) @ [1, -1]
    left = differences - np.average(differences, weights=waves.nave[:, 0])
    flipped = left * np.array(list(product([1, -1], repeat=8)))
    t = stats.ttest_ind(
        flipped[:, :3], flipped[:, 3:], axis=1, equal_var=False
    ).statistic
    row = estimate_effects(waves, groups).iloc[0]
    assert_allclose(
        [row.statistic, row.p_uncorrected], [t[0], np.mean(abs(t) >= abs(t[0]) - 1e-9)]
    )


def test_weights_tags_and_f():
    sizes = draw(12, 4)
    for conditions, weights in (
        (("left", "right"), [0.5, -0.5, 0.5, -0.5]),
        (dict(zip(NAMES, [1, -1, -1, 1], strict=True)), [1, -1, -1, 1]),
        ({"seen/left": 1, "heard": -1}, [1, 0, -0.5, -0.5]),
    ):
        row = amplitude(sizes, conditions=conditions, n_permutations=50)
        assert row.effect == pytest.approx(sizes.mean(axis=0) @ weights)
    three = sizes[:, :3] - sizes[:, :3].mean(axis=1, keepdims=True)
    means = three.mean(axis=0)
    ratio = (12 * means @ means / 2) / (((three - means) ** 2).sum() / 22)
    for conditions in ((0, 1, 2), [{0: 1, 1: -1}, {0: 1, 2: -1}]):
        row = amplitude(sizes, conditions=conditions, n_permutations=50)
        assert_allclose([row.statistic, row.effect], [ratio, np.ptp(means)])
        assert row.ci_low is pd.NA


def test_factorial_and_mixed_designs_with_participants():
    sizes, options = draw(12, 2), {"n_permutations": 50}
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-{index:02}" for index in range(13)],
            "group": list("ppppccccccccc"),
            "sex": list("ffmmfffmmmmmm"),
            "age": [*range(30, 42), np.nan],
            "score": [*draw(12, 3)[:, 2], 0],
        }
    )
    options["participants"] = people[::-1]
    changes = people[:12].assign(y=sizes[:, 0] - sizes[:, 1])
    cells = changes.groupby(["group", "sex"]).y.mean()
    row = amplitude(sizes, ["group", "sex"], **options)
    assert row.effect == pytest.approx(cells[["p", "c"]] @ [1, -1, -1, 1])
    means = changes.groupby("group").y.mean()
    assert amplitude(sizes, "group", **options).effect == pytest.approx(
        means.p - means.c
    )
    row = amplitude(sizes, confounds="group", **options)
    assert row.effect == pytest.approx(means.mean())
    row = amplitude(sizes, covariate=["age", "score"], **options)
    full = np.column_stack([np.ones(12), changes.age, changes.score])
    left = np.linalg.lstsq(full, changes.y)[1][0]
    assert row["size"] ** 2 == pytest.approx(11 * changes.y.var() / left - 1)


def test_latencies_of_subjects_without_the_source_hardly_count():
    rng = np.random.default_rng(0)
    sizes = np.outer(np.arange(20) < 14, [1.5, 1])
    waves = make_waves(sizes, rng.normal(0.1, 0.005, (20, 1)) + np.array([0.012, 0]))
    waves.data += rng.normal(0, 0.05, waves.data.shape)
    row = estimate_effects(waves, n_permutations=200).iloc[1]
    assert 0.01 < row.ci_low < 0.012 < row.ci_high < 0.014
    test = permutation_test(waves, n_permutations=100, tmin=0.05)
    best = test.table.iloc[0]
    assert best.peak == 0 and best.p_value == 0.01 and 0.11 < best.time < 0.135
    sample = waves.data[..., np.abs(TIMES - best.time).argmin()]
    assert best.effect == pytest.approx(np.mean(sample[:, 0] - sample[:, 1]))


@pytest.mark.parametrize("latency", [0.1, 0.15])
def test_a_delay_near_the_end_and_with_a_narrow_span(latency):
    waves = make_waves(draw(6, 2), np.array([latency + 0.005, latency]))
    waves.spans[:] = latency
    assert estimate_effects(waves).effect[1] == pytest.approx(0.005, rel=0.03)


def add_noise(waves, deviation, seed=0):
    noise = np.random.default_rng(seed).normal(size=waves.data.shape)
    return replace(waves, data=waves.data + deviation * gaussian_filter1d(noise, 1))


@pytest.mark.parametrize("delay", [0.01, 0.04, 0.08])
def test_a_delay_is_no_change_of_amplitude(delay):
    waves = make_waves(draw(10, 1).repeat(2, axis=1), np.array([0.06 + delay, 0.06]))
    waves = add_noise(waves, np.array([2, 0.5])[:, None, None])
    waves.spans[:] = 0.04, 0.08
    size, latency = estimate_effects(waves, search=False).itertuples()
    assert size.ci_low < 0 < size.ci_high and abs(size.effect) < 0.5
    assert latency.effect == pytest.approx(delay, abs=0.002)


def test_noise_does_not_raise_amplitudes():
    waves = make_waves(np.ones((600, 2)))
    measures = add_noise(waves, np.array([1.2, 0.2])[:, None, None]).measure()
    assert_allclose(measures.groupby("condition").amplitude.mean(), 1, atol=0.05)


def test_an_earlier_response_is_not_the_one_that_is_missing():
    waves = make_waves(draw(10, 2) * [1, 0], 0.15)
    waves.data += make_waves(draw(10, 2) / 2, 0.04).data
    waves.spans[:] = 0.13, 0.17
    size, latency = estimate_effects(add_noise(waves, 0.5), search=False).itertuples()
    assert size.effect == pytest.approx(draw(10, 2)[:, 0].mean(), abs=0.5)
    assert np.isnan(latency.effect)


def test_a_reversed_response_is_no_delay():
    waves = add_noise(make_waves(draw(10, 1) * [1, -0.8]), 0.5)
    size, latency = estimate_effects(waves, search=False).itertuples()
    assert size.effect == pytest.approx(1.8 * draw(10, 1).mean(), rel=0.03)
    assert abs(latency.effect) < 0.001


def test_a_later_slow_wave_is_no_delay():
    """As an N400 follows a P2, which is the same in both conditions."""
    times, rng = np.arange(-25, 128) / 128, np.random.default_rng(0)
    centres, widths = np.array([[0.26, 0.3, 0.72, 0.5], [0.03, 0.13, 0.09, 0.1]])
    parts = np.exp(-0.5 * ((times[:, None] - centres) / widths) ** 2)
    data = np.array([[1, 2, -2.4, 3], [1, 2, -2.4, 0]]) @ parts.T
    data = data * rng.lognormal(0, 0.4, (26, 1, 1))
    data += gaussian_filter1d(rng.normal(0, 1.5, data.shape), 1.5)
    waves = make_waves(draw(26, 2))
    waves = replace(waves, data=data[:, :, None], times=times, sfreq=128.0)
    waves.spans[:] = 0.23, 0.31
    assert not estimate_effects(waves, search=False).p_uncorrected[1] < 0.05


@pytest.mark.parametrize("case", ["condition", "group", "plateau", "ramp"])
def test_no_latency_where_there_is_none(case):
    waves, groups = make_waves(draw(12, 2)), None
    if case == "condition":
        waves.data[:, 1] = 0
    elif case == "group":
        waves.data[6:], groups = 0, list("aaaaaabbbbbb")
    else:
        stop = 0.16 if case == "plateau" else 1
        waves.data[:] = 10 * gaussian_filter1d(1.0 * (TIMES > 0.05) * (stop > TIMES), 1)
    waves = add_noise(waves, 0.5)
    size, latency = estimate_effects(waves, groups, search=False).itertuples()
    assert (
        np.isfinite(size.p_value) and np.isnan([latency.effect, latency.p_value]).all()
    )
    if case != "group":
        assert waves.measure().query("condition == 'seen/right'").latency.isna().all()


def test_windows_and_the_search_away_from_the_peak():
    waves = make_waves(draw(12, 1).repeat(2, axis=1), 0.06)
    waves.spans[:] = 0.04, 0.08
    is_late = (TIMES > 0.149) & (TIMES < 0.191)
    waves.data[:, 0, 0] += is_late
    waves = add_noise(waves, 0.5)
    table = estimate_effects(waves, windows={"late": (0.15, 0.19)}).set_index("measure")
    means = waves.data[:, :, 0, is_late].mean(axis=-1)
    assert table.effect["late"] == pytest.approx(np.mean(means @ [1, -1]))
    assert table.statistic["late"] == pytest.approx(stats.ttest_rel(*means.T)[0])
    assert table.query("p_value < 0.05").index.tolist() == ["late", "cluster"]
    assert_allclose(table.loc["cluster", ["tmin", "tmax"]].tolist(), [0.15, 0.19], 0.04)
    assert (table.p_value >= table.p_uncorrected).all()
    assert {*table.contrast} == {"condition seen/left minus condition seen/right"}
    figure = mgi.viz.plot_differences(waves, effects=table.reset_index(), show=False)
    band = figure.axes[0].collections[0].get_paths()[0].vertices
    ends = stats.ttest_rel(*waves.data[:, :, 0, 32].T).confidence_interval()
    assert_allclose(np.sort(band[np.isclose(band[:, 0], 160), 1]), 1e9 * np.array(ends))
    plt.close(figure)


def test_stretches_against_mne():
    waves = add_noise(make_waves(draw(8, 2) / 20 + [1, 0]), 1)
    test = permutation_test(waves)
    found = mne.stats.permutation_cluster_1samp_test(
        waves.data[:, 0, 0] - waves.data[:, 1, 0], n_permutations="all"
    )
    # MNE has 127 of the 128 ways to flip.
    assert_allclose(128 * test.p_values, len(found[3]) * np.sort(found[2]))


@pytest.mark.parametrize("design", ["zero", "groups"])
def test_noise_is_rejected_as_often_as_it_should(design):
    """The groups are of 6, 12 and 18, and the smallest scatters three times as much."""
    groups, rejections = np.repeat([0, 1, 2], [6, 12, 18]), 0
    waves = replace(
        make_waves(np.zeros((36, 1))), times=TIMES[:1], spans=np.zeros((1, 2))
    )
    for seed in range(400):
        values = np.random.default_rng(seed).normal(size=36) * np.where(groups, 1, 3)
        waves.data = values[:, None, None, None]
        options = {"n_permutations": 60, "random_state": seed, "confidence": 0.5}
        table = estimate_effects(waves, None if design == "zero" else groups, **options)
        rejections += table.p_value[0] <= 0.05
    assert 12 <= rejections <= 28


def test_left_against_right():
    sizes = draw(10, 2)
    parts = [make_waves(factor * sizes).data for factor in (1.5, 7, -1)]
    waves = replace(
        make_waves(sizes),
        data=np.concatenate(parts, axis=2),
        sources=[4, 5, 6],
        names=["4", "5", "6"],
        spans=np.tile([0.08, 0.12], (3, 1)),
        likeness=np.eye(3),
        positions=np.array([[-50, -20, 10], [20, -90, 0], [54, -18, 6]]) / 1e3,
    )
    paired = waves.pair_hemispheres()
    row = estimate_effects(paired, conditions=("lh", "rh")).iloc[0]
    assert paired.names == ["4 and 6"] and row.source == 4
    assert row.effect == pytest.approx(0.5 * sizes.mean())
    with pytest.raises(ValueError, match="mirror each other"):
        make_waves(sizes).pair_hemispheres()


def test_the_scatter_plot_has_the_tested_slope():
    ages, sites = np.arange(20.0, 32), list("aabbaabbabab")
    waves = make_waves(1e-9 * (draw(12) + ages[:, None] / 2))
    row = estimate_effects(waves, covariate=ages, confounds=sites).iloc[0]
    figure = mgi.viz.plot_covariate(waves, ages, confounds=sites, show=False)
    (ax,) = figure.axes
    assert np.polyfit(*ax.lines[0].get_data(), 1)[0] == pytest.approx(1e9 * row.effect)
    assert_allclose(ax.collections[0].get_offsets()[:, 0], ages)
    plt.close(figure)


def test_tables_for_people():
    waves = make_waves(1e-9 * draw(8, 1) * [3, 1], np.array([0.11, 0.1]))
    text = mgi.stats.format_table(estimate_effects(waves, search=False))
    numbers, units = zip(*text["Effect"].str.split(), strict=True)
    assert_allclose(np.array(numbers, float), [2 * draw(8).mean(), 10], rtol=0.005)
    assert units == ("nAm", "ms")
    assert text["From (ms)"].tolist() == ["80", "80"]


@pytest.mark.parametrize(
    "hold",
    [
        lambda people: {"groups": "sex", "participants": people},
        lambda people: {"groups": "sex", "participants": people.set_index("who")},
        lambda people: {"groups": people.set_index("who").sex},
        lambda people: {"groups": people.set_index(people.who.str[4:].astype(int)).sex},
        lambda people: {"groups": dict(zip(people.who, people.sex, strict=True))},
        lambda people: {"groups": people[["who", "sex"]]},
    ],
)
def test_subjects_are_matched_by_name(hold):
    """The first row is of somebody who was left out, and the table is sorted by age."""
    sexes = ["F", "m", "M ", "M", "m", "f", "F", "F", "f"]
    people = pd.DataFrame({"who": [f"sub-{k}" for k in range(100, 109)], "sex": sexes})
    waves = make_waves(draw(8) * np.repeat([1, 2], 4)[:, None])
    waves.subjects = people.who[1:].tolist()
    options = hold(people.iloc[[3, 8, 1, 0, 5, 2, 7, 4, 6]].reset_index(drop=True))
    row = estimate_effects(waves, **options, search=False).iloc[0]
    assert row.effect == pytest.approx((2 * draw(8)[4:] - draw(8)[:4]).mean())
    assert row.contrast.lower().endswith(("sex f minus sex m", "group f minus group m"))


def test_tables_that_cannot_be_matched():
    people = pd.DataFrame({"sex": ["M", "male", "F", "female"] * 2, "age": range(8)})
    waves = make_waves(draw(8))
    for groups in (people.sex, people.sort_values("sex").sex):
        with pytest.raises(ValueError, match="no names for its rows"):
            estimate_effects(waves, groups)
    people["subject"] = waves.subjects
    assert estimate_effects(waves, "sex", participants=people).ci_low.notna()[0]
    people.loc[:1, "sex"] = "NA"
    with pytest.raises(ValueError, match="missing value for sub-00, sub-01"):
        estimate_effects(waves, "sex", participants=people)
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        estimate_effects(waves, n_permutations=10**9)


def test_silent_waveforms():
    table = estimate_effects(make_waves(np.zeros((8, 2))))
    assert not table.loc[0, ["effect", "size", "statistic"]].any()
    assert table.p_value[0] == 1 and table.loc[1, "effect":].isna().all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"windows": {"N400": (350, 600)}}, "in seconds"),
        ({"windows": {"late": (0.2, 0.1)}}, "tmin, tmax"),
        ({"windows": {"latency": (0.1, 0.2)}}, "other than"),
        ({"conditions": (0, 0)}, "different ones"),
        ({"conditions": ("left", "seen")}, "different ones"),
        ({"conditions": {0: 0}}, "all zero"),
        ({"groups": list("aabbbbbb"), "confounds": [1] * 2 + [0] * 6}, "told apart"),
        ({"confounds": list("abcdefgh")}, "too few"),
        ({"covariate": {f"sub-{k:02}": k for k in range(1, 9)}}, "sub-00"),
        ({"confounds": ["n/a", *"aaabbbb"]}, "missing value for sub-00"),
        ({"groups": "sex", "participants": pd.DataFrame({"a": [1]})}, "columns"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(ValueError, match=message):
        amplitude(draw(8, 2), **options)


def test_sources_from_one_condition_cannot_compare_conditions():
    waves = replace(make_waves(draw(8, 2)), favours_a_condition=True)
    with pytest.raises(ValueError, match="searched for in one condition"):
        estimate_effects(waves)
