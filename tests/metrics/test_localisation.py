import mne
import numpy as np
import pytest
from helpers import make_estimate
from scipy.sparse.csgraph import dijkstra

from mne_group_inverse import metrics


def test_earth_movers_distance_by_hand(heads):
    left, right = heads.src
    along = dijkstra(mne.surface.mesh_dist(left["tris"], left["rr"]), indices=1)[7]
    across = np.linalg.norm(left["rr"][1] - right["rr"][0])
    true, found = (
        make_estimate(heads.src, {1: 1}),
        make_estimate(heads.src, {1: 5, 7: -2, 642: 1}),
    )
    expected = (2 * along + across) / 8
    assert metrics.earth_movers_distance(true, found, heads.src) == pytest.approx(
        expected
    )
    with pytest.raises(ValueError, match="empty"):
        metrics.earth_movers_distance(true, found * 0, heads.src)


def test_peak_error_and_dispersion_by_hand(heads):
    points = heads.src[0]["rr"]
    true, found = (
        make_estimate(heads.src, own) for own in ({1: 1, 2: 1}, {1: 1, 7: -2})
    )
    gap = np.linalg.norm(points[[1, 2]] - points[7], axis=1).min()
    assert metrics.dipole_localization_error(true, found, heads.src) == pytest.approx(
        gap
    )
    assert metrics.spatial_dispersion(true, found, heads.src) == pytest.approx(
        gap * 0.8**0.5
    )


def test_one_dipole_as_in_mne(heads):
    found = make_estimate(heads.src, {1: 1, 7: -2, 700: 1.5})
    true, alone = (
        make_estimate(heads.src, {3: 1}),
        mne.SourceEstimate(np.ones(1), [[3], []], 0, 1),
    )
    error = mne.simulation.metrics.peak_position_error(alone, found, heads.src, "99%")
    spread = mne.simulation.metrics.spatial_deviation_error(
        alone, found**2, heads.src, 0
    )
    assert metrics.dipole_localization_error(true, found, heads.src) == pytest.approx(
        error[0]
    )
    assert metrics.spatial_dispersion(true, found, heads.src) == pytest.approx(
        spread[0]
    )


def test_peak_label_distance_by_hand(heads):
    left = heads.src[0]
    along = dijkstra(mne.surface.mesh_dist(left["tris"], left["rr"]), indices=7)
    found, label = make_estimate(heads.src, {1: 1, 7: -2}), mne.Label([3, 4], hemi="lh")
    other = mne.Label([3], hemi="rh")
    for own in (label, label + other):
        distance = metrics.peak_label_distance(found, own, heads.src)
        assert distance == pytest.approx(along[[3, 4]].mean())
    assert metrics.peak_label_distance(found, other, heads.src) == np.inf
