"""Finding the dimensions that whitened data lack."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from . import limits


def empty_directions(
    conditions: Sequence[np.ndarray], whitener: np.ndarray, has_noise: bool
) -> np.ndarray:
    """Find the (axis, direction) where the covariance has noise and the data have none.

    ``whitener`` is for channels of one scale. ``has_noise`` tells that the data are
    known to hold noise, and not only sources.
    """
    data = np.hstack(conditions)
    if (found := _filled_in(data, whitener)).size:
        return found
    axes, singular, _ = np.linalg.svd(data, full_matrices=data.shape[1] < len(data))
    rank = _find_cliff(singular**2, limits.LEAST_RANK[not has_noise], len(data))
    if rank is None:
        return found
    if data.shape[1] > len(data) and rank >= 3 * len(data) / 4:
        return axes[:, rank:]
    # If it is time that has so few dimensions, a part of it has fewer still.
    parts = np.hstack([own[:, : 3 * own.shape[1] // 4] for own in conditions])
    powers = np.linalg.svd(parts, compute_uv=False) ** 2
    is_spatial = len(powers) > rank and powers[rank - 1] > limits.CLIFF * powers[rank]
    return axes[:, rank:] if is_spatial else found


def without(directions: np.ndarray) -> np.ndarray:
    """Make the (fewer axes, axis) that leaves out some (axis, direction)."""
    return null_space((directions / np.linalg.norm(directions, axis=0)).T).T


def _find_cliff(powers: np.ndarray, least: int, n_axes: int) -> int | None:
    for rank in range(min(least, -(-3 * n_axes // 4)), len(powers)):
        if _is_empty(powers[rank], powers[rank - 1], np.median(powers[:rank])):
            return rank
    return None


def _filled_in(data: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Find what regularising a covariance put back, which few samples can show.

    Those directions are its weakest, which the whitener magnifies.
    """
    squares, axes = np.linalg.eigh(whitener @ whitener.T)
    axes, singular = axes[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    powers = np.mean((axes.T @ data) ** 2, axis=1)
    for count in range(7 * len(powers) // 8, 0, -1):
        inside, outside = powers[:count], powers[count : count + 8]
        is_step = singular[count - 1] > limits.SHRINKAGE_STEP * singular[count]
        if is_step and inside.mean() < limits.NEARLY_EMPTY * outside.mean():
            return axes[:, :count]
        if _is_empty(inside.max(), outside[0], np.median(outside)):
            return axes[:, :count]
    return axes[:, :0]


def _is_empty(power: float, next_power: float, typical: float) -> bool:
    return power < limits.EMPTY * typical and next_power > limits.CLIFF * power
