import itertools

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, make_inv
from scipy import stats

import mne_group_inverse as mgi
from mne_group_inverse.stats import permutation_test

GROUPS, AGES = ["old"] * 5 + ["young"] * 7, np.linspace(80, 20, 12)
DESIGNS = {"zero": {}, "groups": {"groups": GROUPS}, "ages": {"covariate": AGES}}
# Most estimates here are made by hand.
pytestmark = pytest.mark.filterwarnings("ignore:.*origin cannot be checked")


def sparse_noise(seed, n_times=6):
    data = np.zeros((12, 324, n_times))
    data[:, :12] = np.random.default_rng(seed).normal(0, 1e-9, (12, 12, n_times))
    return data


@pytest.mark.parametrize("name", [*DESIGNS, "three"])
def test_against_scipy(name, wrap, twelve, points):
    data = sparse_noise(0)
    sizes = np.ones(12) if name == "zero" else AGES / 20
    data[:, 5, 2:5] -= 4e-9 * sizes[:, None]
    options = DESIGNS.get(name, {"groups": np.repeat([3, 1, 2], 4)})
    test = permutation_test(wrap(data), twelve, smooth=0, n_permutations=200, **options)
    values = data[:, 5, 3]
    slope, ages = stats.linregress(AGES, values), AGES - AGES.mean()
    left = values - slope.intercept - slope.slope * AGES
    free = 1 - 1 / 12 - ages**2 / (ages @ ages)
    error = np.sqrt((ages**2 * left**2 / free).sum()) / (ages @ ages)  # HC2
    means, weights = (
        values.reshape(3, 4).mean(1),
        4 / values.reshape(3, 4).var(1, ddof=1),
    )
    welch = weights @ (means - np.average(means, weights=weights)) ** 2 / 2
    statistic, effect = {
        "zero": (stats.ttest_1samp(values, 0)[0], values.mean()),
        "groups": (
            stats.ttest_ind(values[:5], values[5:], equal_var=False)[0],
            values[:5].mean() - values[5:].mean(),
        ),
        "ages": (slope.slope / error, slope.slope),
        "three": (
            welch,
            np.ptp(values.reshape(3, 4).mean(1)),
        ),
    }[name]
    assert test.statistic.data[5, 3] == pytest.approx(statistic, rel=0.03)
    assert test.effect.data[5, 3] / effect == pytest.approx(1, rel=1e-5)
    assert test.p_values[0] < 0.02 and test.p_values[1:].min() > 0.05
    assert not test.statistic.data[12:].any()
    assert np.argwhere(test.significant_effect().data).tolist() == [
        [5, 2],
        [5, 3],
        [5, 4],
    ]
    row = test.table.iloc[0]
    np.testing.assert_allclose(
        row[["tmin", "tmax", "mni_x"]], [-0.03, -0.01, 1e3 * points[5, 0]]
    )


def test_exact_p_value(wrap, twelve):
    data = np.zeros((12, 324, 1))
    data[:, 7, 0] = values = np.random.default_rng(1).normal(0.8, 1, 12)
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    exact = np.mean(np.abs(signs @ values) >= abs(values.sum()) - 1e-9)
    test = permutation_test(wrap(data), twelve, n_permutations=4096)
    assert test.p_values.tolist() == [pytest.approx(exact, abs=1e-3)]


@pytest.mark.parametrize("name", ["groups", "ages"])
def test_the_null_has_both_tails(name, wrap, twelve):
    data = sparse_noise(3)
    first, second = (
        permutation_test(wrap(sign * data), twelve, n_permutations=50, **DESIGNS[name])
        for sign in (1, -1)
    )
    assert len(first.null) == 50
    np.testing.assert_allclose(first.null, second.null)


def test_conditions_and_containers(wrap, opm_heads):
    keys = [f"s{index}" for index in range(12)]
    infos = dict.fromkeys(keys, opm_heads.infos[0])
    inv = mgi.make_group_inverse(infos, opm_heads.forwards[0], None, opm_heads.src)
    data = np.abs([sparse_noise(seed) for seed in range(3)]).swapaxes(0, 1)
    stcs = {
        k: dict(zip("abc", own, strict=True))
        for k, own in zip(keys, wrap(data), strict=True)
    }
    with pytest.raises(ValueError, match="Choose one of the conditions"):
        permutation_test(stcs, inv)
    options = {
        "conditions": ("c", "a"),
        "smooth": 0,
        "n_permutations": 2,
        "tmin": -0.03,
    }
    ages = pd.Series(AGES, keys)[::-1]
    test = permutation_test(stcs, inv, covariate=ages, **options)
    slope = np.polyfit(AGES, data[:, 2, 3, 2] - data[:, 0, 3, 2], 1)[0]
    assert test.effect.data[3, 0] / slope == pytest.approx(1, rel=1e-4)
    assert test.design == "condition c minus condition a, by a covariate"


def test_a_label_and_the_rows_of_a_table(wrap, twelve, points):
    data = sparse_noise(0)
    data[:, [5, 9], 2:5] += 5e-9
    peaks = pd.DataFrame(
        1e3 * points[[9, 5, 5]], [4, 6, 8], ["mni_x", "mni_y", "mni_z"]
    )
    peaks = peaks.assign(radius_mm=10, tmin=[-0.03, -0.05, -0.03], tmax=[0, -0.04, 0])
    options = {"smooth": 0, "n_permutations": 50, "peaks": peaks}
    label = mne.Label([4, 5, 6], hemi="lh")
    test = permutation_test(wrap(data), twelve, label=label, **options)
    assert {*np.nonzero(test.statistic.data)[0]} == {4, 5, 6}
    assert test.table.query("p_value < 0.05").peak.tolist() == [8]
    assert test.table.statistic[0] == test.statistic.data.max()


def test_nothing_at_all(wrap, twelve):
    test = permutation_test(wrap(np.zeros((12, 2, 324, 3))), twelve)
    assert test.table.empty and not test.clusters and not test.statistic.data.any()


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "Magnitudes are positive"),
        ({"groups": AGES}, "use covariate"),
        ({"groups": GROUPS[1:]}, "each of the 12"),
        ({"groups": [None] * 2 + GROUPS[2:]}, "missing"),
        ({"groups": GROUPS, "covariate": AGES}, "not both"),
        ({"covariate": [np.nan, *AGES[1:]]}, "finite"),
        ({"groups": GROUPS, "tmin": 100}, "No sample"),
    ],
)
def test_bad_designs(options, message, wrap, twelve):
    with pytest.raises(ValueError, match=message):
        permutation_test(wrap(np.abs(sparse_noise(0))), twelve, **options)


@pytest.mark.filterwarnings("ignore:With . subjects")
def test_what_the_solve_makes_invalid(small, tmp_path):
    def solve(evokeds, **options):
        return mgi.apply_group_inverse(evokeds, inv, **QUICK | options)

    inv, first = make_inv(small), small.evokeds
    second = [mne.combine_evoked([evoked], [0.5]) for evoked in first]
    pairs = list(zip(first, second, strict=True))
    assert permutation_test(solve(pairs), inv).design == "condition 0 minus condition 1"
    a, b = solve(first), solve(second)
    with pytest.raises(ValueError, match="conditions were solved in separate calls"):
        permutation_test(
            [[x.copy().crop(0), y] for x, y in zip(a, b, strict=True)], inv
        )
    with pytest.raises(ValueError, match="subjects were solved in separate calls"):
        permutation_test(a[:2] + b[2:], inv, covariate=[1, 2, 3])
    with pytest.raises(ValueError, match=r"4\.0 times the trials"):
        permutation_test(solve(pairs, pick_ori="vector"), inv)
    mgi.fit_group_inverse(pairs, inv, **QUICK, signed=True).save(tmp_path / "r.h5")
    with pytest.raises(ValueError, match="agree in polarity"):
        permutation_test(mgi.read_group_result(tmp_path / "r.h5"), inv)


@pytest.mark.filterwarnings("error:.*origin", "ignore:With . subjects")
def test_estimates_of_unknown_origin(small, tmp_path):
    inv, first = make_inv(small), small.evokeds
    second = [evoked.copy() for evoked in first]
    for evoked in second:
        evoked.data *= 0.5
    result = mgi.fit_group_inverse(list(zip(first, second, strict=True)), inv, **QUICK)
    result.save(tmp_path / "r.h5")
    for known in (
        mgi.read_group_result(tmp_path / "r.h5"),
        [[stc.copy().crop(0.002) for stc in pair] for pair in result.stcs],
    ):
        permutation_test(known, inv)
    apart = (mgi.apply_group_inverse(data, inv, **QUICK) for data in (first, second))
    result.stcs[1][0].data[5] += 1e-9
    for unknown in ([a - b for a, b in zip(*apart, strict=True)], result):
        with pytest.warns(RuntimeWarning, match="origin cannot be checked"):
            permutation_test(unknown, inv)


def test_figure(wrap, twelve):
    data = sparse_noise(0)
    data[:, 5, 2:5] += 5e-9
    test = permutation_test(wrap(data), twelve, n_permutations=100, smooth=0)
    figure = mgi.viz.plot_clusters(test, twelve, show=False)
    np.testing.assert_allclose(
        figure.axes[-1].lines[0].get_ydata(), 1e9 * data[:, 5].mean(0), 1e-4
    )
    drawn = figure.axes[-1].lines[0].get_ydata().max()
    assert 1e9 * test.table.effect[0] == pytest.approx(drawn)
    plt.close(figure)
