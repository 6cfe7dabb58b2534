"""MNE's own functions, on the operators that a group's fit gives."""

import copy

import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, meg_forward, simulate_dipole
from mne import minimum_norm as mn
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

LABELS = [mne.Label(range(k, 120, 5), hemi=h) for h in ("lh", "rh") for k in range(5)]


def export(study, method, loose, pick_ori=None, **params):
    inv = make_inv(study, loose=loose)
    result = mgi.fit_group_inverse(
        study.evokeds, inv, method, pick_ori=pick_ori, **params
    )
    return result, mgi.make_inverse_operators(result, inv)


@pytest.mark.parametrize(
    ("loose", "pick_ori"), [(0, None), (0.2, "normal"), (0.2, "vector"), (1, None)]
)
def test_champagne_comes_back(small, loose, pick_ori):
    result, operators = export(small, "champagne", loose, pick_ori)
    for s, evoked in enumerate(small.evokeds):
        stc = mn.apply_inverse(evoked, operators[s], 1 / 9, "MNE", pick_ori)
        assert_same([stc], [result.stcs[s]], 1e-6)
        assert stc.subject == result.stcs[s].subject


@pytest.mark.parametrize(
    ("method", "params", "tol"),
    [
        *((name, {}, 0.1) for name in ("mwe", "mtw", "lasso", "group_lasso", "dirty")),
        *((name, {}, 1e-4) for name in ("hmne", "msp", "iid", "coh", "ebb", "cmem")),
        ("roi_lasso", {"labels": LABELS, "alpha": 0.2}, 1e-2),
        ("roi_lasso", {"labels": LABELS, "alpha": 0.2, "l1_ratio": 0.5}, 1e-2),
        *((name, {"lambda2": 0.5}, 1e-4) for name in ("MNE", "dSPM", "sLORETA")),
        ("eLORETA", {}, 1e-3),
    ],
)
def test_other_methods_come_back(small, method, params, tol):
    if tol < 0.1:  # beyond one sample, they shrink the rest of a window further
        small = copy.copy(small)
        small.evokeds = [evoked.copy().crop(0.003, 0.003) for evoked in small.evokeds]
    result, operators = export(small, method, 0.2, "vector", **params)
    name = method if method.endswith(("SPM", "LORETA")) else "MNE"
    stc = mn.apply_inverse(small.evokeds[1], operators[1], 1 / 9, name, "vector")
    expected = result.stcs[1].data
    assert np.linalg.norm(stc.data - expected) < tol * np.linalg.norm(expected)


def test_every_kind_of_sensor_and_a_corrected_covariance(mixed_study, tmp_path):
    evokeds = [mne.grand_average([e, e]) for e in mixed_study.evokeds]
    evokeds[3].rename_channels(str.lower).data[7] = 0
    inv = make_inv(mixed_study, loose=0.2)
    with pytest.warns(RuntimeWarning, match="flat"):
        result = mgi.fit_group_inverse(evokeds, inv, "champagne")
    operators = mgi.make_inverse_operators(result, inv)
    stcs = [
        mn.apply_inverse(*p, 1 / 9, "MNE") for p in zip(evokeds, operators, strict=True)
    ]
    assert_same(stcs, result.stcs, 1e-6)
    parts = evokeds[0], operators[0], 1 / 9, "MNE"
    left, true = mn.apply_inverse(*parts, return_residual=True)[1], result.residuals[0]
    assert_allclose(left.apply_proj().data, true.data, atol=1e-4 * true.data.max())
    for evoked, operator, stc, residual in zip(
        evokeds, operators, stcs, result.residuals, strict=True
    ):
        mn.write_inverse_operator(
            path := tmp_path / "a-inv.fif", operator, overwrite=True
        )
        read = mn.read_inverse_operator(path)
        assert len(read["projs"]) == len(evoked.info["projs"])
        assert_same([mn.apply_inverse(evoked, read, 1 / 9, "MNE")], [stc], 1e-3)
        residual.save(path := tmp_path / "a-ave.fif", overwrite=True)
        assert_allclose(
            mne.read_evokeds(path, 0).data,
            residual.data,
            1e-3,
            1e-4 * residual.data.max(),
        )


def test_eeg_with_another_reference(mixed_study):
    (evoked,) = (e for e in mixed_study.evokeds if "eeg" in e)
    evoked = mne.EvokedArray(
        evoked.data, mne.create_info(evoked.ch_names, 1e3, "eeg"), nave=evoked.nave
    )
    evoked.set_eeg_reference([evoked.ch_names[3]])
    inv = mgi.make_group_inverse(
        evoked, mixed_study.forwards[0], mixed_study.noise_covs[0]
    )
    result = mgi.fit_group_inverse([evoked], inv, "champagne")
    with pytest.warns(RuntimeWarning, match=r"set_eeg_reference\(projection=True\)"):
        (operator,) = mgi.make_inverse_operators(result, inv)
    evoked.set_eeg_reference(projection=True)
    assert_same([mn.apply_inverse(evoked, operator, 1 / 9, "MNE")], result.stcs, 1e-6)


def test_a_volume(small, tmp_path):
    src = mne.setup_volume_source_space(
        pos=25.0, sphere=(0, -0.02, 0.01, 0.06), exclude=20
    )
    src[0]["type"] = "vol"
    forward = meg_forward(small.infos[0], src)
    evoked, cov = simulate_dipole(small.infos[0], forward, 9, np.array([0.0, 1, 0]))
    inv = mgi.make_group_inverse(evoked, forward, cov)
    result = mgi.fit_group_inverse([evoked], inv, "champagne")
    mn.write_inverse_operator(
        tmp_path / "a-inv.fif", *mgi.make_inverse_operators(result, inv)
    )
    stc = mn.apply_inverse(
        evoked, mn.read_inverse_operator(tmp_path / "a-inv.fif"), 1 / 9, "MNE"
    )
    assert type(stc) is mne.VolSourceEstimate
    assert_same([stc], result.stcs, 1e-4)


def test_times_choose_the_sources(epochs_study, epochs_inv):
    result = mgi.fit_group_inverse(epochs_study.evokeds, epochs_inv, "champagne")
    for time in (0.1, 0.3):
        operator, *_ = mgi.make_inverse_operators(result, epochs_inv, time, time)
        stc = mn.apply_inverse(epochs_study.evokeds[0], operator, 1 / 9, "MNE")
        found, expected = (x.copy().crop(time, time) for x in (stc, result.stcs[0]))
        assert_same([found], [expected], 0.15)
        # The other response's vertices are not in this operator.
        other = result.stcs[0].copy().crop(0.4 - time, 0.4 - time).data.argmax()
        assert stc.data[other].max() < 0.01 * stc.data.max()
    with pytest.warns(RuntimeWarning, match="no source at these times"):
        mgi.make_inverse_operators(result, epochs_inv, None, -0.05)
    with pytest.raises(ValueError, match="nothing was fitted from 100 to 200"):
        mgi.make_inverse_operators(result, epochs_inv, 100, 200)


@pytest.mark.parametrize(("method", "loose"), [("champagne", 0.2), ("mwe", 0)])
def test_mnes_functions_work(small, tmp_path, method, loose):
    result, (operator, *_) = export(small, method, loose)
    evoked, forward, rng = small.evokeds[0], small.forwards[0], np.random.default_rng(0)
    gains = rng.uniform(0.5, 2, (4, 1, 1))
    data = gains * np.tile(evoked.data, 16) + 1e-15 * rng.normal(size=(4, 85, 128))
    epochs = mne.EpochsArray(data, evoked.info)
    options = {"lambda2": 1 / 9, "method": "MNE"}
    expected = mn.apply_inverse(evoked, operator, **options).data
    trials = mn.apply_inverse_epochs(epochs, operator, **options)
    for gain, stc in zip(gains, trials, strict=True):
        assert_allclose(stc.data[:, :8], gain * expected, atol=0.1 * expected.max())
    raw = mne.io.RawArray(data[0], evoked.info)
    assert_same([mn.apply_inverse_raw(raw, operator, **options)], trials[:1], 1e-9)
    cov = mne.Covariance(data[0] @ data[0].T / 128, evoked.ch_names, [], [], 127)
    power = mn.apply_inverse_cov(cov, evoked.info, operator, **options).data[:, 0]
    assert_allclose(power, (trials[0].data ** 2).mean(axis=1), atol=1e-6 * power.max())

    # These default to dSPM, which divides by each source's noise.
    power, locking = mn.source_induced_power(epochs, operator, [125.0], n_cycles=3)
    spectra = mn.compute_source_psd_epochs(epochs, operator, fmax=400, bandwidth=40)
    for values in (power, locking, spectra[0].data):
        assert np.isfinite(values).all() and values.min() > 0
    resolution = mn.make_inverse_resolution_matrix(forward, operator, **options)
    row = np.abs(result.stcs[0].data).max(axis=1).argmax()
    assert np.isfinite(resolution).all()
    column = resolution[:, 3 * row + 2 if loose else row]
    assert np.abs(column).argmax() // (len(column) // 324) == row
    mn.write_inverse_operator(tmp_path / "a-inv.fif", operator)
    read = mn.read_inverse_operator(tmp_path / "a-inv.fif")
    for name in ("MNE", "dSPM"):
        stcs = [mn.apply_inverse(evoked, x, 1 / 9, name) for x in (read, operator)]
        assert_same(stcs[:1], stcs[1:], 1e-3)


def test_connectivity(small):
    """Two sources that lag each other, and whose fields a minimum norm would mix."""
    connectivity = pytest.importorskip("mne_connectivity")
    _, (operator, *_) = export(small, "champagne", 0.2)
    rows, rng = (
        np.flatnonzero(small.true_stcs[0].data.any(axis=1)),
        np.random.default_rng(0),
    )
    gain = mne.convert_forward_solution(small.forwards[0], force_fixed=True)["sol"][
        "data"
    ]
    labels = [mne.Label([row % 162], hemi=("lh", "rh")[row // 162]) for row in rows]
    found = []
    for is_coupled in (True, False):
        courses = rng.normal(size=(30, 2, 200))
        courses[:, 1] += 3 * is_coupled * np.roll(courses[:, 0], 5, axis=1)
        epochs = mne.EpochsArray(gain[:, rows] @ courses * 1e-8, small.infos[0])
        stcs = mn.apply_inverse_epochs(
            epochs, operator, 1 / 9, "MNE", pick_ori="normal"
        )
        series = mne.extract_label_time_course(
            stcs, labels, operator["src"], "mean_flip"
        )
        coherence = connectivity.spectral_connectivity_epochs(
            series, method="coh", sfreq=1000, fmin=40, fmax=60, faverage=True
        )
        found.append(coherence.get_data("dense")[1, 0, 0])
    assert found[0] > 0.8 and found[1] < 0.25


@pytest.mark.parametrize(
    "params",
    [
        {"method": "gala"},
        {"method": "dipole_scan"},
        {"method": "mwe", "signed": True, "alpha": 0.5},
    ],
)
def test_other_fits_are_refused(small, params):
    inv = make_inv(small)
    result = mgi.fit_group_inverse(small.evokeds, inv, **params)
    with pytest.raises(ValueError, match="no inverse operator can hold it"):
        mgi.make_inverse_operators(result, inv)


def test_another_operator_is_refused(small):
    result, _ = export(small, "iid", 0)
    with pytest.raises(ValueError, match="another operator"):
        mgi.make_inverse_operators(result, make_inv(small, loose=1))
