"""Distances between nearby sites, laid out for fast products."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backends._interface import Tiles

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
    return _join(blocks)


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


def restrict_tiles(tiles: Tiles, is_kept: np.ndarray) -> Tiles:
    """Keep the rows and columns of a mask of sites, and number them anew."""
    numbers, blocks = np.cumsum(is_kept) - 1, []
    has_row, has_column = is_kept[tiles.rows], is_kept[tiles.columns]
    for tile in np.flatnonzero(np.add.reduceat(has_row, tiles.row_start[:-1])):
        rows, columns, values = (
            slice(starts[tile], starts[tile + 1])
            for starts in (tiles.row_start, tiles.column_start, tiles.value_start)
        )
        block = tiles.values[values].reshape(rows.stop - rows.start, -1)
        blocks.append(
            Block(
                numbers[tiles.rows[rows][has_row[rows]]],
                numbers[tiles.columns[columns][has_column[columns]]],
                block[has_row[rows]].compress(has_column[columns], axis=1),
            )
        )
    return _join(blocks)


def _join(blocks: Iterable[Block]) -> Tiles:
    rows, columns, values = zip(*blocks, strict=True)
    return Tiles(
        *_flatten(rows),
        *_flatten([indices.astype(np.uint32) for indices in columns]),
        *_flatten([block.ravel() for block in values]),
    )
