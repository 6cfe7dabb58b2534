import mne
import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.ndimage import gaussian_filter1d

import mne_group_inverse as mgi

N = 24
NAMES = [f"E{k}" for k in range(N)]


def root(rng):
    return 1e-6 * np.hstack([rng.normal(size=(N, 6)), np.eye(N)])


def record(mixing, rng, n_times=40, nave=1):
    noise = gaussian_filter1d(rng.normal(size=(N + 6, n_times + 20)), 1, mode="wrap")
    data = mixing @ noise / noise.std() / np.sqrt(nave)
    data[:, n_times + 1 :] += 1e-3 * rng.normal(size=(N, 1))  # a response
    info = mne.create_info(NAMES, 100, "eeg")
    return mne.EvokedArray(data, info, -n_times / 100, nave=nave)


def divergence(matrix, mixing):
    """Kullback and Leibler's, from the true covariance, on the average reference."""
    basis = np.linalg.svd(np.eye(N) - 1 / N)[0][:, :-1]
    ratios = eigvalsh(basis.T @ mixing @ mixing.T @ basis, basis.T @ matrix @ basis)
    return (ratios - 1 - np.log(ratios)).sum() / 2


def test_it_borrows_where_that_helps():
    rng = np.random.default_rng(0)
    mixings = [scale * root(np.random.default_rng(1)) for scale in np.arange(1, 9)]
    evokeds = [record(mixing, rng, nave=30) for mixing in mixings]
    joint = mgi.compute_baseline_covariances(evokeds)
    for cov, evoked, mixing in zip(joint, evokeds, mixings, strict=True):
        (alone,) = mgi.compute_baseline_covariances([evoked])
        assert divergence(cov.data, mixing) < 0.6 * divergence(alone.data, mixing)

    mixings = [root(rng) for _ in range(4)]  # nothing in common, and long baselines
    evokeds = [record(mixing, rng, 1000) for mixing in mixings]
    cov = mgi.compute_baseline_covariances(evokeds)[0]
    (alone,) = mgi.compute_baseline_covariances(evokeds[:1])
    np.testing.assert_allclose(cov.data, alone.data)
    sample = np.cov((evokeds[0].data - evokeds[0].data.mean(axis=0))[:, :1001])
    target = np.median(np.diag(sample)) * np.eye(N)
    np.testing.assert_allclose(cov.data, 0.9 * sample + 0.1 * target, atol=1e-18)


def test_a_poor_channel_is_not_averaged_away():
    rng = np.random.default_rng(0)
    evokeds = [record(root(np.random.default_rng(1)), rng) for _ in range(8)]
    evokeds[0].data[4] += 2e-5 * rng.normal(size=60)
    covs = mgi.compute_baseline_covariances(evokeds)
    assert 0.6 < covs[0].data[4, 4] / 2e-5**2 < 1.3
    assert covs[1].data[4, 4] < 0.1 * 2e-5**2


def test_signs_order_and_reference_do_not_matter():
    """Sign flips would otherwise not be exact."""
    rng = np.random.default_rng(0)
    pairs = [[record(root(rng), rng, nave=n) for n in (10, 40)] for _ in range(3)]
    expected = mgi.compute_baseline_covariances(pairs)
    pairs[0].reverse()
    pairs[1][0].data *= -1
    pairs[2] = [evoked.set_eeg_reference(["E3"]) for evoked in pairs[2]]
    for cov, other in zip(
        mgi.compute_baseline_covariances(pairs), expected, strict=True
    ):
        np.testing.assert_allclose(cov.data, other.data, atol=1e-18)


def test_other_channels_and_containers(tmp_path):
    rng = np.random.default_rng(0)
    evokeds = {key: record(root(rng), rng) for key in "abc"}
    evokeds["a"].drop_channels(NAMES[:3])
    evokeds["b"].info["bads"], evokeds["b"].data[5] = ["E5"], np.nan
    evokeds["c"].save(path := tmp_path / "c-ave.fif")
    covs = mgi.compute_baseline_covariances(evokeds | {"c": path})
    assert [len(covs[key].ch_names) for key in "abc"] == [N - 3, N - 1, N]
    assert all(np.linalg.eigvalsh(cov.data).min() > 1e-13 for cov in covs.values())


def test_types_keep_their_units(mixed_study):
    evoked = mixed_study.evokeds[1].copy()
    levels = np.sqrt(np.diag(mne.make_ad_hoc_cov(evoked.info).data))
    noise = levels.diagonal()[:, None] * np.random.default_rng(0).normal(
        size=(len(levels), 30)
    )
    (cov,) = mgi.compute_baseline_covariances(
        mne.EvokedArray(noise, evoked.info, -0.029)
    )
    np.testing.assert_allclose(np.sqrt(np.diag(cov.data)), levels.diagonal(), rtol=0.2)


def test_bad_input():
    rng = np.random.default_rng(0)
    good, bad = record(root(rng), rng), record(root(rng), rng)
    with pytest.raises(ValueError, match="Subject 1: the baseline has 1 samples"):
        mgi.compute_baseline_covariances([good, bad.copy().crop(0)])
    bad.data[:] = 0
    with pytest.raises(ValueError, match="flat"):
        mgi.compute_baseline_covariances([good, bad])
    bad.data[2] = np.inf
    with pytest.raises(ValueError, match="infinite values for E2"):
        mgi.compute_baseline_covariances([good, bad])
    with pytest.raises(TypeError, match="Evoked"):
        mgi.compute_baseline_covariances([good.info])
