"""Comparing chains: how far they differ, and which modes they visit.

``sites`` is a chain's (draw, subject, slot), with the site of each dipole or -1.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .model import MAX_SCATTER

_NEAR = 0.015  # chains are compared on the dipoles within this distance of a place
_MIN_WEIGHT = 0.05  # of a mode that is listed; a chain gives that only a few draws


def find_disagreement(
    chains: Sequence[np.ndarray], distances: sparse.csr_array
) -> float:
    """Find how far chains differ in the share of subjects with a dipole near a place.

    A single chain's two halves are compared instead.
    """
    near = distances.copy()
    near.data = (near.data <= _NEAR).astype(float)
    runs = chains if len(chains) > 1 else np.array_split(chains[0], 2)
    prevalences = [_reaches(sites, near).mean(axis=0) for sites in runs]
    return float(np.ptp(prevalences, axis=0).max())


def find_modes(
    chains: Sequence[np.ndarray], positions: np.ndarray, min_share: float
) -> list[dict[str, Any]]:
    """Sort the draws by where the group has sources, and weigh each sort.

    The cortex is divided among the peaks of the density of all dipoles. A draw has a
    source at a peak if over ``min_share`` of the subjects have a dipole in its part.
    """
    pooled = np.concatenate(chains)
    peaks, basins = _find_basins(pooled[pooled >= 0], positions)
    tallies = []
    for sites in chains:
        shape = *sites.shape[:2], len(peaks)
        shares = _reaches(sites, basins).toarray().reshape(shape).mean(axis=1)
        tallies.append(Counter(tuple(peaks[draw]) for draw in shares > min_share))
    return [
        {
            "positions": positions[list(sources)],
            "weight": count / len(pooled),
            "chain_weights": np.array([own[sources] / own.total() for own in tallies]),
        }
        for sources, count in sum(tallies, Counter()).most_common()
        if count >= _MIN_WEIGHT * len(pooled)
    ]


def _reaches(sites: np.ndarray, regions: sparse.csr_array) -> sparse.csr_array:
    """Tell whether each draw of each subject has a dipole in each (site, region)."""
    slots = sites.reshape(-1, sites.shape[2])
    pairs = np.nonzero(slots >= 0)[0], slots[slots >= 0]
    shape = len(slots), regions.shape[0]
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), shape) @ regions > 0


def _find_basins(
    visits: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Get the peaks of the visits' density, and the (site, peak) that climb to each.

    Distances are straight, since sensors hardly tell the banks of a sulcus apart.
    """
    sites, counts = np.unique(visits, return_counts=True)
    points = positions[sites]
    tree, density = KDTree(points), np.empty(len(sites))
    for index, point in enumerate(points):
        near = tree.query_ball_point(point, MAX_SCATTER)
        squares = ((points[near] - point) ** 2).sum(axis=1)
        density[index] = counts[near] @ (1 - squares / MAX_SCATTER**2)
    uphill = np.arange(len(sites))
    for index, point in enumerate(points):
        near = tree.query_ball_point(point, MAX_SCATTER, return_sorted=True)
        uphill[index] = near[density[near].argmax()]
    while (uphill[uphill] != uphill).any():
        uphill = uphill[uphill]
    peaks, owners = np.unique(sites[uphill], return_inverse=True)
    shape = len(positions), len(peaks)
    return peaks, sparse.csr_array((np.ones(len(sites)), (sites, owners)), shape)
