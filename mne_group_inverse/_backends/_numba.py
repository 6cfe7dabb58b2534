"""The CPU backend."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain, islice, pairwise, starmap
from typing import Any, Self

import numpy as np

from . import _numba_descent as descent
from . import _numba_gaussians as gaussians
from . import _numba_kernels as kernels
from ._interface import Blocks, T, Tiles
from ._job import NO_PEERS, Peers, all_cores, in_job, limit_blas, stop_if_cancelled

_DENSE = 0.65  # above this share of weights that are not zero, BLAS is faster


class NumbaBackend:
    """NumPy and Numba. See ``Backend`` for the methods.

    Inside a ``with`` block, work is shared among ``n_threads`` threads (by default
    one per core, at most ``NUMBA_NUM_THREADS``). Outside, or in a parallel job,
    it runs in the caller's.
    """

    xp: Any = np

    def __init__(self, n_threads: int | None = None, peers: Peers = NO_PEERS) -> None:
        self.n_threads = n_threads or all_cores()
        self.peers = peers
        self._pool: ThreadPoolExecutor | None = None
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        if in_job():  # limits are global, and the job's caller has set them
            return self
        self._resources.enter_context(limit_blas())
        if self.n_threads > 1:
            pool = ThreadPoolExecutor(self.n_threads - 1)
            self._pool = self._resources.enter_context(pool)
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool = None
        self._resources.close()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return NumbaBackend, (1,)  # for a worker process

    @property
    def host(self) -> Self:
        return self

    def map(self, function: Callable[..., T], *iterables: Iterable[Any]) -> Iterator[T]:
        def run(part: slice) -> list[T]:
            return list(starmap(function, batch[part]))

        jobs = zip(*iterables, strict=True)
        while batch := list(islice(jobs, self.n_threads)):  # results may be large
            yield from chain(*self.map_slices(run, len(batch)))

    def upload_gain(self, gain: np.ndarray) -> np.ndarray:
        return gain

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def map_slices(self, function: Callable[[slice], T], n_items: int) -> list[T]:
        stop_if_cancelled()
        n_parts = min(self.n_threads, n_items)
        if self._pool is None or n_parts < 2 or in_job():
            return [function(slice(0, n_items))]
        edges = [n_items * part // n_parts for part in range(n_parts + 1)]
        first, *others = (slice(*pair) for pair in pairwise(edges))
        futures = [self._pool.submit(function, part) for part in others]
        return [function(first), *(future.result() for future in futures)]

    def correlate(
        self, gains: Sequence[np.ndarray], fields: np.ndarray, n_rows: int
    ) -> np.ndarray:
        out = np.empty((len(gains), n_rows, fields.shape[1]))

        def run(subjects: slice) -> None:
            for s in range(subjects.start, subjects.stop):
                unpadded = fields[s, :, : gains[s].shape[1]]
                kernels.mixed_dots(gains[s], np.ascontiguousarray(unpadded), out[s])
                out[s, len(gains[s]) :] = 0

        self.map_slices(run, len(gains))
        return out

    def predict(
        self,
        gains: Sequence[np.ndarray],
        currents: np.ndarray,
        scales: np.ndarray,
        n_channels: int,
    ) -> np.ndarray:
        out = np.zeros((len(gains), currents.shape[-1], n_channels))
        currents, scales = np.ascontiguousarray(currents), np.ascontiguousarray(scales)

        def run(subjects: slice) -> None:
            for s in range(subjects.start, subjects.stop):
                kernels.add_fields(gains[s], currents[s], scales[s], out[s])

        self.map_slices(run, len(gains))
        return out

    def scalings(
        self, bases: np.ndarray, power: int, source_sites: np.ndarray, n_sites: int
    ) -> tuple[np.ndarray, np.ndarray]:
        raised = np.empty(bases.shape)
        pooled = np.zeros((*bases.shape[:2], n_sites))
        self.map_slices(
            lambda part: kernels.raise_and_pool(
                bases[part], power, source_sites[part], raised[part], pooled[part]
            ),
            len(bases),
        )
        return raised, pooled

    def convolve(self, tiles: Tiles, maps: np.ndarray) -> np.ndarray:
        out = np.empty(maps.shape)
        maps = np.ascontiguousarray(maps)
        self.map_slices(
            lambda part: kernels.multiply_tiles(
                *tiles, maps, part.start, part.stop, out
            ),
            len(tiles.row_start) - 1,
        )
        return out

    def dense_columns(self, tiles: Tiles, sites: np.ndarray) -> np.ndarray:
        slots = np.full(len(tiles.rows), -1)
        slots[sites] = np.arange(len(sites))
        out = np.zeros((len(tiles.rows), len(sites)), np.float32)
        kernels.scatter_rows(*tiles, slots, out)
        return out

    def log_sum_exp(
        self,
        left: np.ndarray,
        left_rows: np.ndarray,
        right: np.ndarray,
        right_rows: np.ndarray,
    ) -> np.ndarray:
        out = np.empty(len(left_rows))
        left, left_rows, right, right_rows = map(
            np.ascontiguousarray, (left, left_rows, right, right_rows)
        )
        self.map_slices(
            lambda part: kernels.log_sum_exp(
                left, left_rows[part], right, right_rows[part], out[part]
            ),
            len(out),
        )
        return out

    def combine_rows(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if np.count_nonzero(weights) > _DENSE * weights.size:
            return weights @ rows
        out = np.zeros((len(weights), rows.shape[1]))
        gaussians.combine_rows(np.ascontiguousarray(weights), rows, out)
        return out

    def dot_rows(
        self, pairs: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        if np.count_nonzero(weights) > _DENSE * weights.size:
            return (pairs.reshape(-1, rows.shape[1]) @ rows.T).reshape(
                2, *weights.shape
            )
        out = np.zeros((2, *weights.shape))
        gaussians.dot_rows(pairs, rows, np.ascontiguousarray(weights), out)
        return out

    def invert_positive(self, matrices: np.ndarray) -> np.ndarray:
        inverses = matrices.copy()
        for matrix in inverses:
            gaussians.invert_positive(matrix)
        return inverses

    def gaussian_slopes(
        self, packed: np.ndarray, roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        stop_if_cancelled()
        likelihood, terms = np.empty(len(packed)), np.empty((2, *packed.shape))
        gaussians.gaussian_slopes(packed, roots, likelihood, terms[0], terms[1])
        return likelihood, terms

    def curvatures(self, blocks: Blocks, n_orient: int) -> np.ndarray:
        out = np.zeros((2, len(blocks.subject)))
        descent.bound_curvatures(
            blocks.gram, blocks.subject, blocks.row, blocks.group_start, n_orient, out
        )
        return out

    def descend(
        self,
        blocks: Blocks,
        curvature: np.ndarray,
        ridge: float,
        active: np.ndarray,
        values: np.ndarray,
        correlation: np.ndarray,
        n_iterates: int,
        n_epochs: int,
    ) -> np.ndarray:
        history = np.repeat(values[None], n_iterates + 1, axis=0)
        by_time, parts = correlation.swapaxes(1, 2).copy(), np.flatnonzero(active)

        def run(share: slice) -> None:
            for part in parts[share]:
                groups = blocks.part_start[part], blocks.part_start[part + 1]
                descent.descend(
                    *blocks[:-1], groups, curvature, ridge, by_time, n_epochs, history
                )

        self.map_slices(run, len(parts))
        correlation[...] = by_time.swapaxes(1, 2)
        return history
