"""Distances between nearby sites, laid out for fast products."""

from collections.abc import Callable

import numpy as np

from .._backends import Tiles

# Large enough to amortise gathering a tile's neighbours, small enough that its rows
# share most of them.
_TILE_ROWS = 32

#: ``distances(sites, limit)`` gives (chosen site, site), infinite beyond the limit.
Distances = Callable[[np.ndarray, float], np.ndarray]


def tile_distances(distances: Distances, n_sites: int, reach: float) -> Tiles:
    """Collect all distances up to ``reach``; other entries of a tile are infinite."""
    rows, columns, values = [], [], []
    waiting = np.ones(n_sites, bool)
    while waiting.any():
        # Advancing as a front from one pole leaves few stragglers behind.
        from_pole = distances(np.flatnonzero(waiting)[:1], np.inf)[0]
        order = np.argsort(from_pole, kind="stable")[: np.isfinite(from_pole).sum()]
        for seed in order:
            if not waiting[seed]:
                continue
            from_seed = distances(np.array([seed]), reach)[0]
            near = np.flatnonzero(waiting & np.isfinite(from_seed))
            tile = near[np.argsort(from_seed[near], kind="stable")[:_TILE_ROWS]]
            waiting[tile] = False
            block = distances(tile, reach)
            reached = np.flatnonzero(np.isfinite(block).any(axis=0))
            rows.append(tile)
            columns.append(reached.astype(np.uint32))
            values.append(block[:, reached].astype(np.float32).ravel())
    return Tiles(*_flatten(rows), *_flatten(columns), *_flatten(values))


def _flatten(pieces: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])
