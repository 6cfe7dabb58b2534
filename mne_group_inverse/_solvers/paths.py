"""Shortest paths from several neighbouring nodes at once."""

import numpy as np
from scipy import sparse

from .._backends._numba_kernels import kernel


def paths_from_neighbors(
    graph: sparse.csr_array, origins: np.ndarray, limit: float, n_targets: int
) -> np.ndarray:
    """Measure (origin, target), for the first nodes; infinite beyond the limit.

    The lengths are those of Dijkstra's algorithm. Paths from neighbours reach each node
    at about the same time, so relaxing them together is several times as fast.
    """
    out = np.full((len(origins), n_targets), np.inf)
    _relax(graph.indptr, graph.indices, graph.data, origins, float(limit), out)
    return out


@kernel
def _relax(
    starts: np.ndarray,
    neighbors: np.ndarray,
    lengths: np.ndarray,
    origins: np.ndarray,
    limit: float,
    out: np.ndarray,
) -> None:
    """Run Bellman and Ford's algorithm with a queue, on a length for each origin."""
    n_nodes, beyond = len(starts) - 1, np.nextafter(limit, np.inf)
    paths, best = np.empty((n_nodes, len(origins))), np.empty(len(origins))
    is_reached, is_queued = np.zeros(n_nodes, np.bool_), np.zeros(n_nodes, np.bool_)
    queue, head, tail = np.empty(n_nodes, np.int64), 0, 0
    for node in origins:
        for k in range(len(origins)):
            paths[node, k] = 0.0 if origins[k] == node else beyond
        if not is_reached[node]:
            queue[tail], tail = node, tail + 1
        is_reached[node] = is_queued[node] = True
    while head < tail:
        node, head = queue[head % n_nodes], head + 1
        is_queued[node] = False
        for edge in range(starts[node], starts[node + 1]):
            other, length, n_shorter = neighbors[edge], lengths[edge], 0
            if not is_reached[other]:
                paths[other], is_reached[other] = beyond, True
            for k in range(len(best)):  # storing in place would take slow masked stores
                new, old = paths[node, k] + length, paths[other, k]
                best[k] = new if new < old else old
                n_shorter += new < old
            for k in range(len(best) if n_shorter else 0):
                paths[other, k] = best[k]
            if n_shorter and not is_queued[other]:
                queue[tail % n_nodes], tail, is_queued[other] = other, tail + 1, True
    for node in range(out.shape[1]):
        for k in range(len(origins) if is_reached[node] else 0):
            if paths[node, k] < beyond:
                out[k, node] = paths[node, k]
