"""Trying every kernel of a device on small arrays, against NumPy on the CPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ._interface import Backend, Blocks, Tiles

Check = tuple[str, Any, np.ndarray]  # a name, what the device found, and what is right


def try_out(backend: Backend) -> None:
    """Raise an error unless all kernels and libraries give the right results."""
    rng = np.random.default_rng(0)
    for checks in (_libraries, _transport, _descent):
        for name, found, expected in checks(backend, rng):
            if not np.allclose(backend.to_host(found), expected, 1e-6, 1e-9):
                raise FloatingPointError(f"{name} came out wrong")


def _libraries(backend: Backend, rng: np.random.Generator) -> Iterator[Check]:
    xp, gain = backend.xp, rng.normal(size=(6, 4)).astype(np.float32)
    fields, gains = rng.normal(size=(1, 2, 4)), [backend.upload_gain(gain)]
    yield (
        "a product",
        backend.correlate(gains, xp.asarray(fields), 6),
        gain @ fields[0].T,
    )
    matrix = np.eye(4) + gain.T.astype(float) @ gain
    solved = xp.linalg.solve(xp.asarray(matrix), xp.asarray(fields[0].T))
    yield "a linear system", solved, np.linalg.solve(matrix, fields[0].T)
    inverse = backend.invert_positive(xp.asarray(matrix[None]))
    yield "an inverse", inverse, np.linalg.inv(matrix)
    packed = xp.asarray(matrix[np.tril_indices(4)][None])
    misfit = np.trace(fields[0] @ np.linalg.solve(matrix, fields[0].T))
    likelihood = backend.gaussian_slopes(packed, xp.asarray(fields))[0]
    yield "a likelihood", likelihood, -(np.linalg.slogdet(matrix)[1] + misfit) / 2


def _transport(backend: Backend, rng: np.random.Generator) -> Iterator[Check]:
    xp, size = backend.xp, 40  # more sites than one tile of a kernel has
    bases, sites = rng.uniform(0.5, 2, (1, 1, size)), np.arange(size) // 2
    raised, pooled = backend.scalings(xp.asarray(bases), 5, xp.asarray(sites[None]), 20)
    yield "raise_and_pool", raised, bases**5
    yield "raise_and_pool", pooled, np.bincount(sites, bases.ravel() ** 5)
    matrix = rng.random((size, size), np.float32)
    matrix += matrix.T
    rows, starts = np.arange(size), np.array([0, 32, size])
    columns = np.tile(rows, 2).astype(np.uint32)
    parts = rows, starts, columns, size * np.arange(3), matrix.ravel(), size * starts
    tiles, maps = Tiles(*map(xp.asarray, parts)), rng.random((9, size))
    yield "multiply_tiles", backend.convolve(tiles, xp.asarray(maps)), maps @ matrix
    chosen = np.array([35, 2])
    found = backend.dense_columns(tiles, xp.asarray(chosen))
    yield "scatter_rows", found, matrix[:, chosen]
    logs, picks = xp.asarray(maps), xp.arange(9)
    found = backend.log_sum_exp(logs, picks, logs, picks)
    yield "log_sum_exp", found, logsumexp(2 * maps, axis=1)


def _descent(backend: Backend, rng: np.random.Generator) -> Iterator[Check]:
    """With orthogonal sources, one epoch shrinks each group to its optimum."""
    xp, correlation = backend.xp, 3 + rng.normal(size=(2, 2, 3))
    parts = {
        "gram": np.tile(2 * np.eye(2), (2, 1, 1)),
        "subject": np.array([0, 1, 0, 1]),
        "row": np.array([0, 0, 1, 1]),
        "l1": np.zeros(4),
        "group_start": np.array([0, 2, 4]),
        "weight": np.ones(2),
        "part_start": np.array([0, 2]),
    }
    blocks = Blocks(**{name: xp.asarray(part) for name, part in parts.items()})
    curvature = backend.curvatures(blocks, 1)
    yield "bound_curvatures", curvature, np.full((2, 4), 2.0)
    groups = correlation.swapaxes(0, 1)
    shrunk = groups * (1 - 1 / np.linalg.norm(groups, axis=(1, 2), keepdims=True)) / 2
    start = xp.ones(1) > 0, xp.zeros((4, 1, 3)), xp.asarray(1 * correlation)
    history = backend.descend(blocks, curvature, 0.0, *start, 1, 1)
    yield "move_groups", history[1], shrunk.reshape(4, 1, 3)
    yield "spread_changes", start[2], correlation - 2 * shrunk.swapaxes(0, 1)
