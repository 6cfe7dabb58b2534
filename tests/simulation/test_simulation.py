import mne
import numpy as np
import pytest
from helpers import meg_forward, rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import dijkstra

from mne_group_inverse.simulation import make_heads, simulate_study


def test_heads_differ_in_folding_and_position(heads):
    first, second = (forward["src"][0] for forward in heads.forwards[:2])
    angles = np.degrees(np.arccos((first["nn"] * second["nn"]).sum(axis=1)))
    assert 35 < np.median(angles) < 60
    poses = [info["dev_head_t"]["trans"] for info in heads.infos]
    assert 0.001 < np.linalg.norm(poses[0][:3, 3] - poses[1][:3, 3]) < 0.02


def test_sensors_lie_just_outside_the_brain(mixed_study):
    for info, forward in zip(
        mixed_study.infos[1:], mixed_study.forwards[1:], strict=True
    ):
        coils = mne.transforms.apply_trans(
            info["dev_head_t"], [c["loc"][:3] for c in info["chs"]]
        )
        gaps = np.linalg.norm(coils[:, None] - forward["source_rr"], axis=2).min(axis=1)
        assert gaps.min() > 0.01 and np.median(gaps) < 0.06


def test_data_are_the_truth_plus_the_stated_noise(heads):
    study = simulate_study(heads, n_sources=3, n_times=30, snr=2, random_state=0)
    ratios = []
    for index, (evoked, true) in enumerate(
        zip(study.evokeds, study.true_stcs, strict=True)
    ):
        assert np.count_nonzero(rms(true)) == 3
        assert 20e-9 <= np.abs(true.data).max() <= 30e-9
        fixed = mne.convert_forward_solution(study.forwards[index], force_fixed=True)
        signal = fixed["sol"]["data"] @ true.data
        deviation = np.sqrt(study.noise_covs[index].data[0, 0] / evoked.nave)
        assert_allclose((evoked.data - signal).std(), deviation, rtol=0.03)
        ratios.append(np.sqrt(np.mean(signal**2, axis=0)).max() / deviation)
    assert_allclose(np.mean(ratios), 2, rtol=1e-4)
    again = simulate_study(heads, n_sources=3, n_times=30, snr=2, random_state=0)
    assert_array_equal(again.evokeds[3].data, study.evokeds[3].data)


def test_bad_arguments(heads):
    with pytest.raises(ValueError, match="Ask for fewer"):
        simulate_study(heads, n_sources=500)
    with pytest.raises(ValueError, match="metres"):
        simulate_study(heads, jitter=12)
    with pytest.raises(ValueError, match="'ctf275'"):
        make_heads(2, sensors="kit")


def test_patches_label_and_head_error(heads):
    options = {"n_sources": 1, "jitter": 0, "snr": 1e6, "random_state": 0}
    options["label"] = mne.Label([100], hemi="lh")
    point, patch, wrong = (
        simulate_study(heads, **options, **extra)
        for extra in ({}, {"extent": 0.015}, {"head_error": 0.15})
    )
    left = heads.src[0]
    along = dijkstra(mne.surface.mesh_dist(left["tris"], left["rr"]), indices=100)[:642]
    assert np.flatnonzero(point.true_stcs[1].data).tolist() == [100]
    np.testing.assert_array_equal(patch.true_stcs[1].lh_data[:, 0] != 0, along <= 0.015)
    np.testing.assert_allclose(
        patch.true_stcs[1].data.sum(), point.true_stcs[1].data.sum()
    )
    right = point.evokeds[1].data
    error = np.linalg.norm(wrong.evokeds[1].data - right) / np.linalg.norm(right)
    assert error == pytest.approx(0.15, 1e-3)


def test_background_and_unequal_noise(heads):
    study = simulate_study(
        heads, n_times=3000, snr=1e-3, background=0.8, noise_ratio=4, random_state=0
    )
    levels = [np.sqrt(np.trace(cov.data)) for cov in study.noise_covs]
    assert max(levels) / min(levels) == pytest.approx(4)
    powers, axes = np.linalg.eigh(study.noise_covs[0].data / 100)
    assert powers[0] / powers.mean() == pytest.approx(0.2, 0.01)
    np.testing.assert_allclose(
        (axes.T @ study.evokeds[0].data).var(axis=1), powers, 0.12
    )


def test_opm_forwards_are_those_of_mne(opm_heads):
    ours = opm_heads.forwards[0]
    src, to_mri = (
        ours["src"].copy(),
        mne.transforms.invert_transform(ours["mri_head_t"]),
    )
    for space in src:
        mne.transform_surface_to(space, "mri", to_mri)
    theirs = meg_forward(opm_heads.infos[0], src)
    assert not mne.utils.object_diff(ours["info"], theirs["info"])
    gains = [
        mne.convert_forward_solution(forward)["sol"]["data"]
        for forward in (ours, theirs)
    ]
    assert np.linalg.norm(gains[0] - gains[1]) < 1e-5 * np.linalg.norm(gains[1])
