"""Numba kernels of block coordinate descent. See ``Blocks`` for the arguments."""

import numpy as np

from ._numba_kernels import kernel


@kernel
def bound_curvatures(
    gram: np.ndarray,
    subject: np.ndarray,
    row: np.ndarray,
    group_start: np.ndarray,
    n_orient: int,
    out: np.ndarray,
) -> None:
    """Bound each entry's curvature: alone, and when its group moves (Gershgorin)."""
    for group in range(len(group_start) - 1):
        for entry in range(group_start[group], group_start[group + 1]):
            for other in range(group_start[group], group_start[group + 1]):
                if subject[other] != subject[entry]:
                    continue
                total = 0.0
                for i in range(row[entry], row[entry] + n_orient):
                    for j in range(row[other], row[other] + n_orient):
                        total += gram[subject[entry], i, j] ** 2
                out[1, entry] += np.sqrt(total)
                if other == entry:
                    out[0, entry] = np.sqrt(total)


# The helpers take whole arrays and indices: making views would cost more than they do.


@kernel
def _propose(
    values: np.ndarray,
    correlation: np.ndarray,
    where: tuple[int, int, int],
    curvature: float,
    l1: float,
    proposals: np.ndarray,
) -> float:
    """Write ``curvature * value + correlation``, shrunk by ``l1``; return its norm."""
    entry, subject, row = where
    total = 0.0
    for orient in range(values.shape[1]):
        for time in range(values.shape[2]):
            proposal = (
                curvature * values[entry, orient, time]
                + correlation[subject, time, row + orient]
            )
            proposals[entry, orient, time] = proposal
            total += proposal * proposal
    norm = np.sqrt(total)
    if l1 > 0:
        shrink = 1 - l1 / norm if norm > l1 else 0.0
        for orient in range(values.shape[1]):
            for time in range(values.shape[2]):
                proposals[entry, orient, time] *= shrink
        norm *= shrink
    return norm


@kernel
def _move(
    values: np.ndarray,
    correlation: np.ndarray,
    where: tuple[int, int, int],
    gram: np.ndarray,
    proposals: np.ndarray,
    scale: float,
) -> None:
    """Set an entry to ``scale`` times its proposal, and update its correlations."""
    entry, subject, row = where
    for time in range(values.shape[2]):
        if values.shape[1] == 3:  # in one pass, which is limited by its stores
            x = _set(values, proposals, (entry, 0, time), scale)
            y = _set(values, proposals, (entry, 1, time), scale)
            z = _set(values, proposals, (entry, 2, time), scale)
            if x != 0 or y != 0 or z != 0:
                for k in range(gram.shape[2]):
                    correlation[subject, time, k] -= (
                        x * gram[subject, row, k]
                        + y * gram[subject, row + 1, k]
                        + z * gram[subject, row + 2, k]
                    )
            continue
        for orient in range(values.shape[1]):
            change = _set(values, proposals, (entry, orient, time), scale)
            if change != 0:
                for k in range(gram.shape[2]):
                    correlation[subject, time, k] -= (
                        change * gram[subject, row + orient, k]
                    )


@kernel
def _set(
    values: np.ndarray, proposals: np.ndarray, cell: tuple[int, int, int], scale: float
) -> float:
    """Set one number, and return its change."""
    old = values[cell]
    values[cell] = scale * proposals[cell]
    return values[cell] - old


@kernel
def _group_norm(
    norms: np.ndarray, curvatures: np.ndarray, first: int, stop: int, weight: float
) -> float:
    """Solve ``sum((norms / (curvatures x + weight))^2) = 1`` for x, or return 0."""
    if stop == first + 1:
        return (
            (norms[first] - weight) / curvatures[first]
            if norms[first] > weight
            else 0.0
        )
    size = 0.0
    for _ in range(50):
        total = slope = 0.0
        for k in range(first, stop):
            inverse = 1 / (curvatures[k] * size + weight)
            total += (norms[k] * inverse) ** 2
            slope += (norms[k] * inverse) ** 2 * curvatures[k] * inverse
        if total <= 1 + 1e-13:
            break
        size += total * (np.sqrt(total) - 1) / slope  # Newton's step on 1 / sqrt(total)
    return size


@kernel
def descend(
    gram: np.ndarray,
    subject: np.ndarray,
    row: np.ndarray,
    l1: np.ndarray,
    group_start: np.ndarray,
    weight: np.ndarray,
    groups: tuple[int, int],
    curvature: np.ndarray,
    ridge: float,
    correlation: np.ndarray,
    n_epochs: int,
    history: np.ndarray,
) -> None:
    """Fill one part's history; ``correlation`` is (subject, time, row)."""
    alone, joint, ridged = curvature[0], curvature[1], curvature[1] + ridge
    proposals, norms = np.empty(history.shape[1:]), np.empty(len(subject))
    for iterate in range(1, len(history)):
        values = history[iterate]
        for e in range(group_start[groups[0]], group_start[groups[1]]):
            for orient in range(values.shape[1]):
                for time in range(values.shape[2]):
                    values[e, orient, time] = history[iterate - 1, e, orient, time]
        for _ in range(n_epochs):
            for group in range(groups[0], groups[1]):
                first, stop = group_start[group], group_start[group + 1]
                for e in range(first, stop):
                    where = e, subject[e], row[e]
                    norms[e] = _propose(
                        values, correlation, where, joint[e], l1[e], proposals
                    )
                size = _group_norm(norms, ridged, first, stop, weight[group])
                for e in range(first, stop):
                    scale = size / (ridged[e] * size + weight[group])
                    _move(
                        values,
                        correlation,
                        (e, subject[e], row[e]),
                        gram,
                        proposals,
                        scale,
                    )
                # Alike sources hold each other back in a joint step. With the group's
                # norm bounded by a parabola, each can take a full step of its own.
                for e in range(first, stop):
                    if size > 0 and joint[e] > 1.5 * alone[e]:
                        where = e, subject[e], row[e]
                        _propose(values, correlation, where, alone[e], l1[e], proposals)
                        scale = size / ((alone[e] + ridge) * size + weight[group])
                        _move(values, correlation, where, gram, proposals, scale)
