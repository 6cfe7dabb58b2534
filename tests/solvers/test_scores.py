"""The free energy and the folds that methods are compared by."""

import mne
import numpy as np
import pytest
from helpers import make_inv, rms
from numpy.testing import assert_allclose

import mne_group_inverse as mgi
from mne_group_inverse._inverse.compare import make_fold
from mne_group_inverse._methods.evidence import reml
from mne_group_inverse._operator.group_inverse import group_of


def test_free_energy_from_the_forward(small):
    inv = make_inv(small)
    found = mgi.metrics.free_energy(
        [1e9 * stc for stc in small.true_stcs], small.evokeds, inv
    )
    gain = mne.convert_forward_solution(small.forwards[0], force_fixed=True)["sol"][
        "data"
    ]
    fields = gain * rms(small.true_stcs[0])
    data = small.evokeds[0].data.T / np.sqrt(small.noise_covs[0].data[0, 0] / 100)
    expected = reml(data, [fields @ fields.T], 0.01).free_energy
    assert found[0] == pytest.approx(expected, abs=1e-2)
    for factor in (1, 0):
        moved = [stc.copy() for stc in small.true_stcs]
        for stc in moved:
            stc.data = factor * np.roll(stc.data, 1, axis=0)
        assert (mgi.metrics.free_energy(moved, small.evokeds, inv) < found - 10).all()


@pytest.mark.parametrize("rank", [85, 30])
def test_folds_do_not_see_what_is_held_out(small, rank):
    mixing = (
        np.random.default_rng(0).normal(size=(85, rank + 100 * (rank == 85))) * 1e-13
    )
    cov = mne.Covariance(mixing @ mixing.T, small.infos[0].ch_names, [], [], 1000)
    inv = mgi.make_group_inverse(small.infos[0], small.forwards[0], cov, loose=0)
    unseen = []
    for index in range(3):
        fold = make_fold(group_of(inv), index, 3)
        both = np.vstack([fold.kept[0], fold.held_out[0]])
        assert_allclose(both @ cov.data @ both.T, np.eye(rank), atol=1e-6)
        weights = np.abs(fold.kept[0]).max(axis=0)
        unseen += np.flatnonzero(weights < 1e-9 * weights.max()).tolist()
    assert len(unseen) == len(set(unseen)) == rank
