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


@kernel
def _aim(
    value: np.ndarray,
    pull: np.ndarray,
    row: int,
    curvature: float,
    l1: float,
    out: np.ndarray,
) -> float:
    """Write ``curvature * value + pull``, shrunk by ``l1``; return its norm."""
    total = 0.0
    for orient in range(value.shape[0]):
        for time in range(value.shape[1]):
            out[orient, time] = (
                curvature * value[orient, time] + pull[time, row + orient]
            )
            total += out[orient, time] ** 2
    norm = np.sqrt(total)
    if l1 > 0:
        shrink = 1 - l1 / norm if norm > l1 else 0.0
        for orient in range(value.shape[0]):
            for time in range(value.shape[1]):
                out[orient, time] *= shrink
        norm *= shrink
    return norm


@kernel
def _move(
    value: np.ndarray,
    pull: np.ndarray,
    gram: np.ndarray,
    row: int,
    aim: np.ndarray,
    scale: float,
) -> None:
    """Set an entry to ``scale * aim``, and update its subject's pull."""
    for orient in range(value.shape[0]):
        coupling = gram[row + orient]
        for time in range(value.shape[1]):
            new = scale * aim[orient, time]
            change = new - value[orient, time]
            if change != 0:
                value[orient, time] = new
                own = pull[time]
                for k in range(len(coupling)):
                    own[k] -= change * coupling[k]


@kernel
def _group_norm(
    norms: np.ndarray, curvatures: np.ndarray, ridge: float, weight: float
) -> float:
    """Solve ``sum((norms / ((curvatures + ridge) x + weight))^2) = 1`` for x >= 0."""
    size = 0.0
    for _ in range(50):
        total = slope = 0.0
        for k in range(len(norms)):
            inverse = 1 / ((curvatures[k] + ridge) * size + weight)
            total += (norms[k] * inverse) ** 2
            slope += (norms[k] * inverse) ** 2 * (curvatures[k] + ridge) * inverse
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
    pull: np.ndarray,
    n_epochs: int,
    history: np.ndarray,
) -> None:
    """Fill one part's history from its start; ``pull`` is (subject, time, row)."""
    begin, end = group_start[groups[0]], group_start[groups[1]]
    aims = np.empty((end - begin, history.shape[2], history.shape[3]))
    norms = np.empty(end - begin)
    for iterate in range(1, len(history)):
        values = history[iterate]
        for e in range(begin, end):
            for orient in range(values.shape[1]):
                for time in range(values.shape[2]):
                    values[e, orient, time] = history[iterate - 1, e, orient, time]
        for _ in range(n_epochs):
            for group in range(groups[0], groups[1]):
                first, stop = group_start[group], group_start[group + 1]
                for e in range(first, stop):
                    norms[e - first] = _aim(
                        values[e],
                        pull[subject[e]],
                        row[e],
                        curvature[1, e],
                        l1[e],
                        aims[e - first],
                    )
                size = _group_norm(
                    norms[: stop - first],
                    curvature[1, first:stop],
                    ridge,
                    weight[group],
                )
                for e in range(first, stop):
                    scale = size / ((curvature[1, e] + ridge) * size + weight[group])
                    s = subject[e]
                    _move(values[e], pull[s], gram[s], row[e], aims[e - first], scale)
                if size == 0:
                    continue
                # Alike sources hold each other back in a joint step. With the group's
                # norm bounded by a parabola, each can take a full step of its own.
                for e in range(first, stop):
                    if curvature[1, e] > 1.5 * curvature[0, e]:
                        s = subject[e]
                        _aim(
                            values[e], pull[s], row[e], curvature[0, e], l1[e], aims[0]
                        )
                        scale = size / (
                            (curvature[0, e] + ridge) * size + weight[group]
                        )
                        _move(values[e], pull[s], gram[s], row[e], aims[0], scale)
