"""Finding the dimensions that whitened data lack."""

import numpy as np
from scipy.linalg import null_space

from ..._solvers.subspace import CLIFF, is_empty
from . import limits


def without(directions: np.ndarray) -> np.ndarray:
    """Make the (fewer axes, axis) that leaves out some (axis, direction)."""
    return null_space((directions / np.linalg.norm(directions, axis=0)).T).T


def filled_in(data: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Find what regularising a covariance put back, which few samples can show.

    Those (axis, direction) are its weakest, which ``whitener``, for channels of one
    scale, magnifies.
    """
    squares, axes = np.linalg.eigh(whitener @ whitener.T)
    axes, singular = axes[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    powers = np.mean((axes.T @ data) ** 2, axis=1)
    before = np.maximum.accumulate(powers)
    is_step = singular[:-1] > limits.SHRINKAGE_STEP * singular[1:]
    is_cliff = powers[1:] > CLIFF * before[:-1]
    counts = 1 + np.flatnonzero((is_step | is_cliff)[: 7 * len(powers) // 8])
    for count in counts[::-1]:
        inside, outside = powers[:count], powers[count : count + 8]
        is_faint = inside.mean() < limits.NEARLY_EMPTY * outside.mean()
        if (is_step[count - 1] and is_faint) or is_empty(
            inside.max(), outside[0], np.median(outside)
        ):
            return axes[:, :count]
    return axes[:, :0]
