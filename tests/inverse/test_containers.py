"""Spelling and containers never matter."""

import copy

import mne
import numpy as np
import pytest
from helpers import QUICK, assert_same, make_inv

import mne_group_inverse as mgi

NAMES = ["ann", "bo", "cy"]


@pytest.fixture(scope="module")
def expected(small):
    return mgi.apply_group_inverse(small.evokeds, make_inv(small), **QUICK)


@pytest.mark.parametrize(
    ("wanted", "available", "index"),
    [
        ("MEG0113", ["MEG 0112", "MEG 0113"], 1),
        ("FP1", ["Fp1"], 0),
        ("T3", ["T8", "T7"], 1),
        ("t7", ["T3", "T7"], 1),
        ("T3", ["T3", "T7"], 0),
        ("Fc5.", ["FC5"], 0),
        ("EEG Cz-REF", ["Cz"], 0),
        ("MLC11-2622", ["MLC11-2908"], 0),
        ("Fp1-F7", ["Fp1", "F7"], None),
        ("EEG 001", ["MEG 001"], None),
        ("cz", ["Cz", "CZ"], None),
    ],
)
def test_spelling(small, wanted, available, index):
    """The data's first channel must get that row of the forward, or else none."""
    forward, others = small.forwards[0].copy(), small.infos[0].ch_names[2:]
    renamed = dict(zip(forward.ch_names, available, strict=False))
    mne.rename_channels(forward["info"], renamed)
    forward["sol"]["row_names"] = list(forward["info"]["ch_names"])

    def solve(name, forward):
        evoked = small.evokeds[0].copy()
        evoked.pick([evoked.ch_names[0], *others] if name else others)
        evoked.rename_channels({evoked.ch_names[0]: name} if name else {})
        inv = mgi.make_group_inverse(evoked, forward, None, loose=0, verbose="error")
        return mgi.apply_group_inverse(
            evoked, inv, "MNE", correct=False, verbose="error"
        )

    exact = None if index is None else small.forwards[0].ch_names[index]
    assert_same(solve(wanted, forward), solve(exact, small.forwards[0]), 1e-6)


def test_each_object_may_spell_differently(small, expected):
    study = copy.deepcopy(small)
    study.evokeds[0].rename_channels(str.lower)
    study.noise_covs[1]["names"] = [f"{n[:3]} {n[3:]}" for n in small.infos[0].ch_names]
    inv = make_inv(study)
    study.evokeds[2].rename_channels(lambda name: f" {name}.")
    result = mgi.fit_group_inverse(study.evokeds, inv, **QUICK)
    assert_same(result.stcs, expected, 1e-9)
    assert [r.ch_names for r in result.residuals] == [e.ch_names for e in study.evokeds]


def test_a_type_that_the_forward_lacks_is_logged(mixed_study):
    forward = mne.pick_types_forward(mixed_study.forwards[1], meg="grad")
    with mne.utils.catch_logging("info") as log:
        mgi.make_group_inverse(mixed_study.infos[1], forward, None)
    assert "102 channels (MEG 0111" in log.getvalue()


def test_dicts_are_matched_by_key(small, expected, tmp_path):
    def keyed(items, order):
        return {NAMES[k]: items[k] for k in order}

    inv = mgi.make_group_inverse(
        keyed(small.evokeds, [0, 1, 2]),
        keyed(small.forwards, [2, 0, 1]),
        keyed(small.noise_covs, [1, 0, 2]),
        small.src,
        loose=0,
        rank=keyed([None, {"meg": 76}, "full"], [2, 1, 0]),
    )
    inv.save(tmp_path / "inv.h5")
    inv = mgi.read_group_inverse(tmp_path / "inv.h5")
    stcs = mgi.apply_group_inverse(keyed(small.evokeds, [2, 0, 1]), inv, **QUICK)
    assert list(stcs) == ["cy", "ann", "bo"]
    assert_same([stcs[name] for name in NAMES], expected, 1e-9)
    means = (mgi.average_source_estimates(x, inv) for x in (stcs, expected))
    assert_same(*([mean] for mean in means), 1e-9)
    covs = keyed(small.data_covs, [1, 2, 0]), small.data_covs
    maps = (
        mgi.apply_group_inverse(small.evokeds, inv, "lcmv", data_covs=c) for c in covs
    )
    assert_same(*maps, 0)
    with pytest.raises(ValueError, match="not in both: bo, dee"):
        mgi.apply_group_inverse(
            dict(zip(["ann", "dee", "cy"], small.evokeds, strict=True)), inv, "mwe"
        )


def test_dicts_of_conditions(small):
    given = {
        f"sub-0{k + 1}": {"a": evoked, "b": mne.combine_evoked([evoked], [-1])}
        for k, evoked in reversed(list(enumerate(small.evokeds)))
    }
    given["sub-02"] = dict(reversed(given["sub-02"].items()))
    result = mgi.fit_group_inverse(given, make_inv(small), **QUICK)
    assert list(result.stcs["sub-02"]) == ["b", "a"]
    for name, stcs in result.stcs.items():
        true = small.true_stcs[int(name[-1]) - 1].data
        assert (stcs["a"].data * true).sum() > 0 > (stcs["b"].data * true).sum()
    assert list(result.group_stc) == ["a", "b"]


def test_files_and_other_iterables(small, expected, tmp_path):
    for index, evoked in enumerate(small.evokeds):
        error = evoked.copy()
        error.kind = "standard_error"
        mne.write_evokeds(tmp_path / f"{index}-ave.fif", [evoked, error])
    paths = sorted(tmp_path.glob("*-ave.fif"))
    forwards = dict(enumerate(small.forwards)).values()
    inv = make_inv(small, infos=iter(paths), forwards=forwards, n_jobs=np.int64(1))
    assert_same(mgi.apply_group_inverse(map(str, paths), inv, **QUICK), expected)
