import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods.wasserstein.sinkhorn import sinkhorn_barycenter
from mne_group_inverse._operator.template import nearby_blocks


def barycenter(masses, distances, *options):
    blocks = nearby_blocks(
        lambda rows, _: distances[rows],
        np.ones(len(distances), bool),
        np.inf,
        25,
        np.inf,
    )
    return sinkhorn_barycenter(NumbaBackend(), masses, list(blocks), *options)


@pytest.mark.parametrize("blur", [0.0008, 0.005, 0.05])
@pytest.mark.parametrize("density", [0.2, 1])
def test_matches_pot(blur, density):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 0.05, (40, 2))
    distances = cdist(points, points)
    masses = rng.random((4, 40)) * (rng.random((4, 40)) < density)
    found = barycenter(masses, distances, blur, 0.08, 1e-13)
    expected = ot.unbalanced.barycenter_unbalanced(
        masses.T, distances, blur, 0.08, numItermax=10**5, stopThr=1e-12
    )
    assert found.gap <= 1e-13
    assert_allclose(found.masses, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("blur", [1e-4, 1e-6, 1e-9])
def test_tiny_blur(blur):
    # With no entropy, three unit masses meet at their median, and the amount that
    # arrives is mean(exp(-distance / (2 g))) squared.
    line = np.arange(60)[:, None] * 0.004
    masses = np.zeros((3, 60))
    masses[[0, 1, 2], [20, 22, 25]] = 1
    found = barycenter(masses, cdist(line, line), blur, 0.08, 1e-9)
    assert found.gap <= 1e-9
    expected = np.mean(np.exp(-np.array([0.008, 0, 0.012]) / 0.16)) ** 2
    assert_allclose(found.masses, expected * (np.arange(60) == 22), atol=3e-3)


def test_empty_subjects_and_unreachable_sites():
    distances = np.array([[0, np.inf], [np.inf, 0]])
    masses = np.array([[1.0, 0], [0, 0]])
    found = barycenter(masses, distances, 1e-5, 0.08, 1e-12)
    assert_allclose(found.masses, [0.25, 0], atol=1e-3)
    empty = barycenter(0 * masses, distances, 1e-3, 0.08, 1e-9)
    assert not empty.masses.any()
