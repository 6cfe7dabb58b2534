"""Smoothing, patches and parcels on the graph of neighbouring sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.spatial import KDTree

_DIFFUSION, _ORDER, _NEGLIGIBLE = 0.3, 7, np.exp(-8)  # SPM's
#: Metres to smooth a map by before its peaks are read: about the sources' spacing.
PEAK_SMOOTHING = 0.006
_MEAN_DEGREE = 6  # of a triangulated surface


def scale_rows(matrix: sparse.sparray, factors: np.ndarray) -> sparse.csr_array:
    """Multiply each row by a number."""
    rows = sparse.csr_array(matrix)
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def smoother(adjacency: sparse.csr_array) -> sparse.csr_array:
    """Build SPM's ``exp(0.3 (A - D))``, as a series without its negligible entries."""
    # Where many sites count one as their neighbour, the series would diverge.
    roots = sparse.diags_array(
        np.maximum(adjacency.sum(axis=1) / _MEAN_DEGREE, 1) ** -0.5
    )
    generator = -_DIFFUSION * sparse.csr_array(laplacian(roots @ adjacency @ roots))
    total = term = sparse.eye_array(adjacency.shape[0], format="csr")
    for order in range(1, _ORDER + 1):
        term = term @ generator / order
        total = total + term
    total.data[total.data < _NEGLIGIBLE] = 0
    total.eliminate_zeros()
    return total


def bilateral_patches(
    smooth: sparse.csr_array, positions: np.ndarray, n_seeds: int
) -> sparse.csr_array:
    """Make (site, patch): evenly spread patches, their mirror images, and their sums.

    Positions are in MRI coordinates. Seeds lie on the side that has more sites.
    """
    is_left = positions[:, 0] < 0
    is_main = is_left if is_left.mean() >= 0.5 else ~is_left
    main, other = np.flatnonzero(is_main), np.flatnonzero(~is_main)
    seeds = main[_spread_out(positions[main], n_seeds)]
    patches = smooth[seeds]
    if len(other) > len(main) / 2:
        mirrors = other[
            KDTree(positions[other]).query(positions[seeds] * [-1, 1, 1])[1]
        ]
        patches = sparse.vstack([patches, smooth[mirrors], patches + smooth[mirrors]])
    elif len(other):
        count = 1 + n_seeds * len(other) // len(main)
        patches = sparse.vstack(
            [patches, smooth[other[_spread_out(positions[other], count)]]]
        )
    return sparse.csr_array(patches.T)


def _spread_out(positions: np.ndarray, count: int) -> np.ndarray:
    """Choose points, each as far as possible from those before it."""
    gaps, chosen = np.full(len(positions), np.inf), []
    for _ in range(min(count, len(positions))):
        chosen.append(np.argmax(gaps))
        gaps = np.minimum(
            gaps, np.linalg.norm(positions - positions[chosen[-1]], axis=1)
        )
    return np.array(chosen)


def grow_parcels(
    adjacency: sparse.csr_array, scores: np.ndarray, order: int
) -> np.ndarray:
    """Find each site's parcel: the best free site takes the free ones around it."""
    parcels, count = np.full(len(scores), -1), 0
    for seed in np.argsort(-scores, kind="stable"):
        if parcels[seed] < 0:
            near = np.isfinite(dijkstra(adjacency, indices=seed, limit=order))
            parcels[near & (parcels < 0)] = count
            count += 1
    return parcels


def peak_smoother(tree: KDTree, width: float) -> sparse.csr_array:
    """Build the (point, point) Gaussian to smooth a map by before reading peaks."""
    pairs = tree.sparse_distance_matrix(tree, 3 * width, output_type="ndarray")
    weights = np.exp(-0.5 * (pairs["v"] / width) ** 2)
    kernel = sparse.csr_array((weights, (pairs["i"], pairs["j"])))
    # Halfway between a sum, which favours crowded places, and a mean.
    return sparse.diags_array(kernel.sum(axis=1) ** -0.5) @ kernel


def within(points: np.ndarray, radius: float) -> Sequence[Any]:
    """List the points near each one."""
    return KDTree(points).query_ball_point(points, radius)


def cover(neighborhoods: Sequence[Any]) -> list[int]:
    """Choose points until every point is in the neighborhood of a chosen one."""
    is_covered, chosen = np.zeros(len(neighborhoods), bool), []
    for index, near in enumerate(neighborhoods):
        if not is_covered[index]:
            is_covered[near] = True
            chosen.append(index)
    return chosen


def cut_gaussian(squares: np.ndarray, cut: float) -> np.ndarray:
    """Weigh squared distances, in deviations, up to so many deviations."""
    return np.where(squares <= cut**2, np.exp(-squares / 2), 0)
