from dataclasses import fields
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv

import mne_group_inverse as mgi

DATA = Path(__file__).parents[1] / "data"
CACHES = "_times", "tree", "estimates"
HALVES = [mne.Label(range(80), hemi=hemi, name="<b>é") for hemi in ("lh", "rh")]


def assert_equal(found, expected):
    assert type(found) is type(expected) or np.isscalar(expected)
    if isinstance(expected, mne.Evoked):
        for name in ("data", "ch_names", "nave", "comment"):
            assert_equal(getattr(found, name), getattr(expected, name))
        np.testing.assert_allclose(found.times, expected.times, atol=1e-9)
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_equal(list(found.values()), list(expected.values()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_equal(*pair)
    elif hasattr(expected, "toarray"):
        assert_equal(found.toarray(), expected.toarray())
    elif hasattr(expected, "__dict__") and not np.isscalar(expected):
        assert_equal(
            *(
                {k: v for k, v in sorted(vars(x).items()) if k not in CACHES}
                for x in (found, expected)
            )
        )
    else:
        np.testing.assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore:.*did not converge.*Its chains")
@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("champagne", {"window": 0.004}),
        ("lasso", {"pick_ori": "vector"}),
        ("roi_lasso", {"labels": [HALVES[0], HALVES[0] + HALVES[1]], "alpha": 0.5}),
        ("dipoles", {"n_samples": 4, "n_chains": 2}),
        ("lcmv", {}),
    ],
)
def test_everything_comes_back(small, tmp_path, method, params):
    inv = make_inv(small)
    params = params | ({"data_covs": small.data_covs} if method == "lcmv" else {})
    evokeds = {
        name: {"a/b": evoked, ("c", 1): evoked.copy().shift_time(-0.0013)}
        for name, evoked in zip(inv.subjects, small.evokeds, strict=True)
    }
    result = mgi.fit_group_inverse(evokeds, inv, method, **params)
    result.save(tmp_path / "a-result.h5")
    read = mgi.read_group_result(tmp_path / "a-result.h5")
    for field in fields(result):
        assert_equal(getattr(read, field.name), getattr(result, field.name))
    again = mgi.apply_group_inverse(
        evokeds, inv, method, pick_ori=params.get("pick_ori"), **read.params
    )
    assert_same([again["sub-02"]["a/b"]], [result.stcs["sub-02"]["a/b"]], 1e-9)


def test_sparse_estimates_stay_small(study, inv, tmp_path):
    long = [[evoked] * 5 for evoked in study.evokeds]
    result = mgi.fit_group_inverse(long, inv, "mwe", pick_ori="vector")
    result.save(tmp_path / "a-result.h5")
    dense = sum(stc.data.nbytes for stcs in result.stcs for stc in stcs)
    assert (tmp_path / "a-result.h5").stat().st_size < 0.1 * dense


@pytest.mark.parametrize("pick_ori", [None, "normal", "vector"])
def test_posteriors_give_the_estimates(epochs_study, tmp_path, pick_ori):
    study, path = epochs_study, tmp_path / "a-result.h5"
    inv = mgi.make_group_inverse(study.infos, study.forwards[0], study.noise_covs)
    pairs = [[evoked, evoked.copy().crop(0)] for evoked in study.evokeds]
    options = {"pick_ori": pick_ori, "verbose": "error"}
    result = mgi.fit_group_inverse(pairs, inv, **options)
    result.save(path)
    read = mgi.read_group_result(path)
    expected = mgi.apply_group_inverse(pairs, inv, **options)
    for pair in zip(read.stcs, expected, strict=True):
        assert_same(*pair, 1e-12)
    assert_equal(read.posterior_std, result.posterior_std)
    read.save(path, overwrite=True)  # reading them has not made the file grow
    dense = sum(stc.data.nbytes for stcs in expected for stc in stcs)
    assert path.stat().st_size < dense


def test_what_a_user_changed_is_saved(small, tmp_path):
    result = mgi.fit_group_inverse(small.evokeds, make_inv(small))
    result.stcs[1].data[3] = 7
    result.group_stc.tmin = -1.0
    result.posterior_std = result.posterior_std[1:]
    result.save(tmp_path / "a-result.h5")
    read = mgi.read_group_result(tmp_path / "a-result.h5")
    assert (read.stcs[1].data[3] == 7).all() and read.group_stc.tmin == -1
    assert len(read.posterior_std) == len(small.evokeds) - 1


def test_the_tested_table_is_saved(epochs_study, epochs_inv, tmp_path, monkeypatch):
    result = mgi.fit_group_inverse(epochs_study.evokeds, epochs_inv)
    table = mgi.stats.find_peaks(result, epochs_inv)
    result.save(tmp_path / "a-result.h5")
    for module in ("_table", "_filters"):
        monkeypatch.setattr(f"mne_group_inverse.stats.{module}.run_on_data", None)
    read = mgi.read_group_result(tmp_path / "a-result.h5")
    assert len(table) and table.equals(mgi.stats.find_peaks(read, epochs_inv))


def test_files_are_told_apart_and_kept(result, inv, tmp_path):
    result.save(tmp_path / "a.h5")
    inv.save(tmp_path / "b.h5")
    with pytest.raises(FileExistsError):
        result.save(tmp_path / "b.h5")
    with pytest.raises(ValueError, match="not a group inverse operator"):
        mgi.read_group_inverse(tmp_path / "a.h5")
    with pytest.raises(ValueError, match="not a group inverse result"):
        mgi.read_group_result(tmp_path / "b.h5")


def test_version_1_opens():
    # A dipole of 200 nA m at the third source of the stored operator, with "champagne".
    result = mgi.read_group_result(DATA / "version-1-result.h5")
    inv = mgi.read_group_inverse(DATA / "version-2-inv.h5")
    assert result.method == "champagne" and result.stcs[0].data.max(1).argmax() == 2
    np.testing.assert_allclose(result.stcs[0].data.max(), 2e-7, 0.1)
    with pytest.warns(RuntimeWarning, match="average reference as a projector"):
        assert len(mgi.make_inverse_operators(result, inv)) == 2
    assert result._group_prior.variances.argmax() == 2
    assert result.findings.kind.tolist() == ["not_recorded"]


def test_version_2_opens():
    # The same dipole in two conditions, at half of its height on either side.
    result = mgi.read_group_result(DATA / "version-2-result.h5")
    inv = mgi.read_group_inverse(DATA / "version-3-inv.h5")
    np.testing.assert_allclose(result.stcs[1]["b"].data[2], [1e-7, 2e-7, 1e-7], 0.1)
    assert result.findings.kind.tolist() == ["noise_level"] * 2
    assert "2 conditions" in str(mgi.describe_analysis(result, inv))
    with pytest.warns(RuntimeWarning, match="average reference as a projector"):
        assert len(mgi.make_inverse_operators(result, inv)) == 2


def test_version_4_gives_the_arrays_that_it_gave():
    # It holds posteriors with patches and widespread sources; two share a lead field.
    result = mgi.read_group_result(DATA / "version-4-result.h5")
    arrays = *result.stcs, *result.posterior_std, result.group_stc
    sums = [
        1.0529808e-06,
        1.1158632e-06,
        1.5142544e-06,
        4.9862026e-06,
        3.3112756e-06,
        1.4652469e-06,
        1.2276995e-06,
    ]
    np.testing.assert_allclose([stc.data.sum() for stc in arrays], sums, 1e-6)
