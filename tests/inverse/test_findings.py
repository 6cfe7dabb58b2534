"""Every correction is on record, and can be turned off."""

import copy

import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv

import mne_group_inverse as mgi

COLUMNS = ["subject", "kind", "channels", "action", "message"]


@pytest.fixture(scope="module")
def clean(opm_heads):
    return mgi.simulation.simulate_study(
        opm_heads, n_sources=2, n_times=24, jitter=0, random_state=0
    )


@pytest.fixture(scope="module")
def inv(clean):
    return make_inv(clean)


@pytest.fixture(scope="module")
def spoiled(clean):
    evokeds = copy.deepcopy(clean.evokeds)
    evokeds[0].nave = 1
    evokeds[1].data[50] = 0
    evokeds[2].data *= 14
    evokeds[2].nave /= 14**2
    return evokeds


def rows(result):
    return result.findings[COLUMNS[:4]].values.tolist()


def fit(*arguments, **options):
    with pytest.warns(RuntimeWarning) as record:
        result = mgi.fit_group_inverse(*arguments, **options)
    return result, [str(warning.message) for warning in record]


def test_clean_data_have_none(clean, inv):
    findings = mgi.fit_group_inverse(clean.evokeds, inv, "mwe").findings
    assert findings.empty and list(findings) == COLUMNS


def test_the_record_the_warnings_and_the_log_agree(spoiled, inv, tmp_path):
    with mne.utils.catch_logging("info") as log:
        result, warned = fit(spoiled, inv)
    result.save(tmp_path / "a-result.h5")
    assert rows(mgi.read_group_result(tmp_path / "a-result.h5")) == [
        ["sub-01", "noise_level", (), "rescaled the noise"],
        ["sub-02", "flat_channels", ("OPM50",), "left out"],
        ["sub-03", "large_subject", (), "scaled to the others for the solve"],
    ]
    logged, *others = result.findings.message
    assert logged in log.getvalue()
    assert all(text in warning for text, warning in zip(others, warned, strict=True))


def test_corrections_can_be_turned_off(spoiled, inv):
    corrected, plain = (fit(spoiled, inv, "iid", correct=c)[0] for c in (True, False))
    same = ["subject", "kind", "channels", "message"]
    assert plain.findings[same].equals(corrected.findings[same])
    assert set(plain.findings.action) == {"none"} and plain.params["correct"] is False
    # The methods learn their noise, but believe no less than a tenth of the given one.
    assert corrected.noise_scale[0] != plain.noise_scale[0]
    # Only an estimate that ignores a channel is the same whatever that holds.
    other = copy.deepcopy(spoiled)
    other[1].data[50] = 1e-11
    assert_same(fit(other, inv, "iid")[0].stcs[1:2], corrected.stcs[1:2], 1e-6)
    with pytest.raises(AssertionError):
        assert_same(fit(other, inv, "iid", correct=False)[0].stcs[1:2], plain.stcs[1:2])


@pytest.mark.parametrize("method", ["dSPM", "eLORETA"])
def test_mnes_methods_leave_out_a_bad_channel(spoiled, inv, clean, method):
    result, plain = (fit(spoiled, inv, method, correct=c)[0] for c in (True, False))
    assert result.findings.action.tolist()[:2] == ["none", "left out"]
    assert set(plain.findings.action) == {"none"}
    assert_same(result.stcs[:1], plain.stcs[:1], 0)
    evoked = spoiled[1].copy()
    evoked.info["bads"] = list(result.findings.channels[1])
    parts = evoked.info, clean.forwards[1], clean.noise_covs[1]
    operator = mne.minimum_norm.make_inverse_operator(*parts, fixed=True)
    expected = mne.minimum_norm.apply_inverse(evoked, operator, 1 / 9, method).data
    errors = [np.abs(own.stcs[1].data - expected).max() for own in (result, plain)]
    assert errors[0] < 0.02 * np.abs(expected).max() < errors[1]


def test_the_operators_findings_reach_the_result(clean, tmp_path):
    covs = copy.deepcopy(clean.noise_covs)
    covs[3] = mne.pick_channels_cov(covs[3], exclude=["OPM07"])
    with pytest.warns(RuntimeWarning, match="OPM07"):
        make_inv(clean, noise_covs=covs).save(tmp_path / "a-inv.h5")
    inv = mgi.read_group_inverse(tmp_path / "a-inv.h5")
    result = mgi.fit_group_inverse(clean.evokeds, inv, "mwe")
    assert rows(result) == [["sub-04", "missing_channels", ("OPM07",), "left out"]]


@pytest.mark.parametrize(
    ("factor", "kind"), [(0, "flat_channels"), (100, "noisy_channels")]
)
def test_covariances_get_the_same_checks(clean, inv, factor, kind):
    covs = copy.deepcopy(clean.data_covs)
    covs[1]["data"][50], covs[1]["data"][:, 50] = 0, 0
    covs[1]["data"][50, 50] = factor**2 * np.diag(covs[1].data).mean()
    result = fit(covs, inv, "champagne")[0]
    assert rows(result) == [["sub-02", kind, ("OPM50",), "left out"]]
    expected = mgi.apply_group_inverse_cov(clean.data_covs, inv)
    assert result.stcs[1].data.argmax() == expected[1].data.argmax()


def test_a_comparison_tells_each_finding_once(spoiled, inv):
    with pytest.warns(RuntimeWarning) as record:
        mgi.compare_methods(spoiled, inv, ["iid", "ebb"], n_folds=2)
    assert len(record) == 2
