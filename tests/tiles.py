"""Distances in the form that the kernels take."""

import numpy as np
from scipy.spatial.distance import cdist

from mne_group_inverse._operator.template import tile_distances


def point_tiles(points, reach):
    """Tile the straight distances between points; also return them as a matrix."""
    matrix = cdist(points, points).astype(np.float32).astype(float)
    tiles = tile_distances(
        lambda rows, limit: np.where(matrix[rows] <= limit, matrix[rows], np.inf),
        len(points),
        reach,
    )
    return tiles, np.where(matrix <= reach, matrix, np.inf)
