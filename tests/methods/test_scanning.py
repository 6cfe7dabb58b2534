import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, simulate_dipole
from numpy.testing import assert_allclose

import mne_group_inverse as mgi


@pytest.mark.parametrize("loose", [0, 1])
def test_lcmv_is_mnes(small, loose):
    inv = make_inv(small, loose=loose)
    stcs = mgi.apply_group_inverse(
        small.evokeds, inv, "lcmv", data_covs=small.data_covs
    )
    forward = mne.convert_forward_solution(small.forwards[1], force_fixed=not loose)
    filters = mne.beamformer.make_lcmv(
        small.infos[1],
        forward,
        small.data_covs[1],
        0.05,
        small.noise_covs[1],
        reduce_rank=bool(loose),
    )
    assert_same([stcs[1]], [mne.beamformer.apply_lcmv(small.evokeds[1], filters)], 1e-4)


def test_lcmv_needs_its_covariances(small):
    inv = make_inv(small)
    with pytest.raises(ValueError, match="needs data_covs"):
        mgi.apply_group_inverse(small.evokeds, inv, "lcmv")
    few = mne.pick_channels_cov(small.data_covs[0], small.infos[0].ch_names[1:])
    with pytest.raises(ValueError, match=r"Subject 0.*lacks channels.*OPM00"):
        mgi.apply_group_inverse(small.evokeds, inv, "lcmv", data_covs=few)


@pytest.mark.parametrize("loose", [0, 0.2])
def test_dipole_scan(small, loose):
    forward = small.forwards[0]
    evoked, cov = simulate_dipole(small.infos[0], forward, 50, n_times=1)
    inv = mgi.make_group_inverse(evoked.info, forward, cov, loose=loose)
    result = mgi.fit_group_inverse(evoked, inv, "dipole_scan")
    gain = mne.convert_forward_solution(forward, force_fixed=not loose)["sol"]["data"]
    expected = []
    for fields in np.split(gain.astype(float), forward["nsource"], axis=1):
        fitted = fields @ np.linalg.lstsq(fields, evoked.data, 1e-4)[0]
        expected.append((fitted**2).sum() / (evoked.data**2).sum())
    assert_allclose(result.stcs[0].data[:, 0], expected, atol=1e-4)
    assert np.argmax(expected) == 50
    assert result.explained_variance[0] == pytest.approx(max(expected), 1e-4)
