import mne
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from mne_group_inverse.metrics import earth_movers_distance, precision_recall_auc


def estimate(src, amplitudes):
    data = np.zeros(1284)
    data[list(amplitudes)] = list(amplitudes.values())
    return mne.SourceEstimate(data, [space["vertno"] for space in src], 0, 1)


def test_precision_recall_by_hand(heads):
    true = estimate(heads.src, {1: 1, 2: -1})
    # The true vertices come first and third: precisions of 1 and 2/3.
    found = estimate(heads.src, {1: -5, 7: 4, 2: 3})
    assert precision_recall_auc(true, found) == pytest.approx((1 + 2 / 3) / 2)


def test_earth_movers_distance_by_hand(heads):
    left, right = heads.src
    along = dijkstra(mne.surface.mesh_dist(left["tris"], left["rr"]), indices=1)[7]
    across = np.linalg.norm(left["rr"][1] - right["rr"][0])
    true, found = (
        estimate(heads.src, {1: 1}),
        estimate(heads.src, {1: 5, 7: -2, 642: 1}),
    )
    expected = (2 * along + across) / 8
    assert earth_movers_distance(true, found, heads.src) == pytest.approx(expected)
    with pytest.raises(ValueError, match="empty"):
        earth_movers_distance(true, found * 0, heads.src)
