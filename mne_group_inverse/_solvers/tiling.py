"""Distances between nearby sites, laid out for fast products."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Tiles

# Large enough to amortise gathering a tile's neighbours, small enough that its rows
# share most of them.
_TILE_ROWS = 32

#: ``distances(sites, limit)`` gives (chosen site, site), infinite beyond the limit.
Distances = Callable[[np.ndarray, float], np.ndarray]


class Block(NamedTuple):
    """The distances from some nearby sites to all those within reach of any of them."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # single precision; infinite beyond the reach


def tile_distances(distances: Distances, n_sites: int, reach: float) -> Tiles:
    """Collect all distances up to ``reach``; other entries of a tile are infinite."""
    blocks = nearby_blocks(distances, np.ones(n_sites, bool), reach, _TILE_ROWS, reach)
    rows, columns, values = zip(*blocks, strict=True)
    return Tiles(
        *_flatten(rows),
        *_flatten([indices.astype(np.uint32) for indices in columns]),
        *_flatten([block.ravel() for block in values]),
    )


def nearby_blocks(
    distances: Distances, wanted: np.ndarray, reach: float, n_rows: int, radius: float
) -> Iterator[Block]:
    """Cover a mask of sites with blocks of up to ``n_rows``, within a radius each."""
    waiting = wanted.copy()
    while waiting.any():
        # Advancing as a front from one pole leaves few stragglers behind.
        from_pole = distances(np.flatnonzero(waiting)[:1], np.inf)[0]
        order = np.argsort(from_pole, kind="stable")[: np.isfinite(from_pole).sum()]
        for seed in order:
            if not waiting[seed]:
                continue
            from_seed = distances(np.array([seed]), radius)[0]
            near = np.flatnonzero(waiting & np.isfinite(from_seed))
            rows = near[np.argsort(from_seed[near], kind="stable")[:n_rows]]
            waiting[rows] = False
            block = distances(rows, reach)
            reached = np.flatnonzero(np.isfinite(block).any(axis=0))
            yield Block(rows, reached, block[:, reached].astype(np.float32))


def _flatten(pieces: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])
