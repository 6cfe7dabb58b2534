import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from mne_group_inverse._operator import template
from mne_group_inverse._operator.group_inverse import group_of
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


def test_template_adjacency_is_nearly_the_mesh(study, inv):
    found = group_of(inv).template.adjacency.toarray() > 0
    mesh = mne.spatial_src_adjacency(study.src).toarray() > np.eye(len(found))
    assert_array_equal(found, found.T)
    assert (found & mesh).sum() > 0.8 * max(mesh.sum(), found.sum())


def test_distances_along_a_fine_mesh(study, monkeypatch):
    space = study.src[0]
    mesh = mne.surface.mesh_dist(space["tris"], space["rr"])
    exact = dijkstra(mesh, indices=space["vertno"][:50])[:, space["vertno"]]
    assert_allclose(template.template_of([space]).distances(np.arange(50)), exact)
    monkeypatch.setattr(template, "_SMALL_MESH", 0)
    coarse = template.template_of([space]).distances(np.arange(50))
    errors = coarse[exact > 0] / exact[exact > 0] - 1
    assert errors.min() > -1e-9 and errors.mean() < 0.02 and errors.max() < 0.15
