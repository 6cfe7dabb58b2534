"""The dimensions that cleaning or interpolation has left to some data."""

from collections.abc import Sequence

import numpy as np

#: Storing data in single precision leaves far less power than this in an empty
#: direction, and the next direction then has at least so many times more.
_EMPTY, CLIFF = 1e-8, 1e6
#: Chosen: data with fewer dimensions are taken to be a simulation's sources, free of
#: noise. The first holds if they are known to have noise, and the second if not.
_LEAST_RANK, _LEAST_BLIND_RANK = 4, 16
#: Chosen: of the weakest dimension's power, what most of the samples still show.
_KEPT = 1e-3


def find_null_space(conditions: Sequence[np.ndarray], quiet: np.ndarray) -> np.ndarray:
    """Find the (row, direction) in which some (row, time) have nothing at all.

    ``quiet`` are samples that should hold noise alone; there may be none.
    """
    data = np.hstack(conditions)
    n_rows, n_times = data.shape
    axes, singular, _ = np.linalg.svd(data, full_matrices=n_times < n_rows)
    powers, most = singular**2, -(-3 * n_rows // 4)
    has_noise = quiet.size and np.linalg.matrix_rank(quiet) >= _LEAST_RANK
    least = min(_LEAST_RANK if has_noise else _LEAST_BLIND_RANK, most)
    for rank in 1 + np.flatnonzero(powers[:-1] > CLIFF * powers[1:]):
        if rank < least or not is_empty(
            powers[rank], powers[rank - 1], np.median(powers[:rank])
        ):
            continue
        if n_times > n_rows and rank >= most:
            return axes[:, rank:]
        # If it is time that has so few dimensions, a part of it has fewer still.
        parts = np.hstack([own[:, : 3 * own.shape[1] // 4] for own in conditions])
        fewer = np.linalg.svd(parts, compute_uv=False) ** 2
        if len(fewer) > rank and fewer[rank - 1] > _KEPT * powers[rank - 1]:
            return axes[:, rank:]
        break
    return axes[:, :0]


def is_empty(power: float, next_power: float, typical: float) -> bool:
    """Tell whether a direction's power is only that of rounding."""
    return power < _EMPTY * typical and next_power > CLIFF * power
