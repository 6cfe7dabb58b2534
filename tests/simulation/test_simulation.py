import mne
import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose, assert_array_equal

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
