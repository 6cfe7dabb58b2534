import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from mne_group_inverse._operator.template import paths_from_neighbors


@pytest.mark.parametrize("limit", [0, 0.3, np.inf])
@pytest.mark.parametrize("origins", [[4], [7, 250, 7, 0, 299]])
def test_paths_are_dijkstras(limit, origins):
    """Also from origins that are far apart or repeated, and with an island."""
    points = np.random.default_rng(0).random((300, 2))
    points[-20:] = 2 + points[-20:] / 10
    distances = cdist(points, points)
    graph = sparse.csr_array(distances * (distances < 0.1))
    found = paths_from_neighbors(graph, np.array(origins), limit, 290)
    assert_allclose(found, dijkstra(graph, indices=origins, limit=limit)[:, :290])
