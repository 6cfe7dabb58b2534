import mne
import numpy as np
import pytest
from helpers import make_estimate
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import dijkstra

from mne_group_inverse import metrics


def test_precision_recall_by_hand(heads):
    true = make_estimate(heads.src, {1: 1, 2: -1})
    # The true vertices come first and third: precisions of 1 and 2/3.
    found = make_estimate(heads.src, {1: -5, 7: 4, 2: 3})
    assert metrics.precision_recall_auc(true, found) == pytest.approx((1 + 2 / 3) / 2)


def test_close_far_auc_by_hand(heads):
    left = heads.src[0]
    mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
    near = np.argsort(dijkstra(mesh, indices=[1, 2], min_only=True)[:642])[2:4]
    true = make_estimate(heads.src, {1: 1, 2: 1})
    found = make_estimate(heads.src, {1: 5, 2: -3, near[0]: 4, 700: 9, 800: 4, 900: 1})
    # Close: 5 and 3 against 4 and 0. Far: against 9 and 4.
    assert metrics.close_far_auc(true, found, heads.src) == (3 / 4, 1 / 4)


def test_energy_and_error_by_hand(heads):
    true, found = (make_estimate(heads.src, own) for own in ({1: 2}, {1: -3, 9: 4}))
    assert metrics.relative_energy(true, found) == pytest.approx(9 / 25)
    assert metrics.relative_energy(true, 0 * found) == 0
    assert metrics.mean_squared_error(true, found) == pytest.approx((25 + 16) / 1284)
    found.tmin = 1
    with pytest.raises(ValueError, match="different times"):
        metrics.mean_squared_error(true, found)


def test_resolution_matrix_by_hand(heads):
    labels = [mne.Label([0, 1], hemi="lh"), mne.Label([5], hemi="rh")]
    stcs = [
        make_estimate(heads.src, own) for own in ({0: 2, 1: -1, 647: 1}, {647: 3, 9: 6})
    ]
    assert_allclose(
        metrics.resolution_matrix(stcs, labels), [[5 / 8, 0], [1 / 4, 1 / 4]]
    )
    with pytest.raises(ValueError, match="1 estimates for 2 labels"):
        metrics.resolution_matrix(stcs[:1], labels)
