"""The GPU backend."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from importlib import import_module
from importlib.resources import files
from typing import Any

import numpy as np

from ._interface import Array, Blocks, T, Tiles
from ._job import NO_PEERS
from ._numba import NumbaBackend
from ._trial import try_out

_THREADS = 128
_TILE_SIDE, _TILE_MAPS, _REDUCE_THREADS = 32, 8, 64  # as in transport.cu
_TURN = 32  # as in descent.cu


class NoGpuError(RuntimeError):
    """There is no GPU that works; the message says why."""


class BrokenGpuError(NoGpuError):
    """There is a GPU, but it fails or gives wrong results."""


@cache
def _compile(cupy: Any, name: str) -> Any:
    source = files(__package__) / "cuda" / f"{name}.cu"
    return cupy.RawModule(code=source.read_text("utf-8"), options=("--std=c++17",))


class CudaBackend:
    """CuPy on the current GPU. See ``Backend`` for the methods.

    Making one compiles the kernels and tries the GPU, or raises ``NoGpuError``.
    """

    n_threads, peers = 1, NO_PEERS

    def __init__(self, host: NumbaBackend | None = None) -> None:
        self.host = host or NumbaBackend(1)
        self._triangles: dict[int, Any] = {}
        try:
            self.xp = import_module("cupy")
        except ImportError as error:
            raise NoGpuError(f"CuPy cannot be imported ({error})") from error
        try:
            n_devices = self.xp.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise NoGpuError(f"there is no usable driver or GPU ({error})") from error
        if not n_devices:
            raise NoGpuError("the driver finds no GPU")
        try:
            try_out(self)
        except Exception as error:  # each of CUDA's libraries fails in its own way
            raise BrokenGpuError(f"the GPU fails a trial run ({error!r})") from error

    def free_bytes(self) -> int:
        """Tell how much memory can still be had, CuPy's idle pool included."""
        pooled = self.xp.get_default_memory_pool().free_bytes()
        return self.xp.cuda.runtime.memGetInfo()[0] + pooled

    def upload_gain(self, gain: np.ndarray) -> Array:
        # cuBLAS has no product of single by double precision.
        return self.xp.asarray(gain).astype(float)

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def map(self, function: Callable[..., T], *iterables: Iterable[Any]) -> Iterator[T]:
        return map(function, *iterables)

    def map_slices(self, function: Callable[[slice], T], n_items: int) -> list[T]:
        return [function(slice(0, n_items))]

    def correlate(self, gains: Sequence[Array], fields: Array, n_rows: int) -> Array:
        out = self.xp.zeros((len(gains), n_rows, fields.shape[1]))
        for s, gain in enumerate(gains):
            out[s, : len(gain)] = gain @ fields[s, :, : gain.shape[1]].T
        return out

    def predict(
        self, gains: Sequence[Array], currents: Array, scales: Array, n_channels: int
    ) -> Array:
        n_times = currents.shape[-1]
        rows = (currents * scales[..., None, None]).reshape(len(gains), -1, n_times)
        out = self.xp.zeros((len(gains), n_times, n_channels))
        for s, gain in enumerate(gains):
            out[s, :, : gain.shape[1]] = rows[s, : len(gain)].T @ gain
        return out

    def scalings(
        self, bases: Array, power: int, source_sites: Array, n_sites: int
    ) -> tuple[Array, Array]:
        raised = self.xp.empty(bases.shape)
        pooled = self.xp.zeros((*bases.shape[:2], n_sites))
        self._launch(
            "transport.raise_and_pool",
            (_n_blocks(bases.size, _THREADS),),
            (bases, power, source_sites, bases.size, *bases.shape[1:], n_sites),
            (raised, pooled),
        )
        return raised, pooled

    def convolve(self, tiles: Tiles, maps: Array) -> Array:
        out = self.xp.empty(maps.shape)
        self._launch(
            "transport.multiply_tiles",
            (len(tiles.row_start) - 1, _n_blocks(len(maps), _TILE_MAPS)),
            (*tiles, maps, *maps.shape),
            (out,),
            block=(_TILE_SIDE, _TILE_MAPS),
        )
        return out

    def dense_columns(self, tiles: Tiles, sites: Array) -> Array:
        slots = self.xp.full(len(tiles.rows), -1)
        slots[sites] = self.xp.arange(len(sites))
        out = self.xp.zeros((len(tiles.rows), len(sites)), np.float32)
        self._launch(
            "transport.scatter_rows",
            (len(tiles.row_start) - 1,),
            (*tiles, slots, len(sites)),
            (out,),
        )
        return out

    def log_sum_exp(
        self, left: Array, left_rows: Array, right: Array, right_rows: Array
    ) -> Array:
        out = self.xp.empty(len(left_rows))
        self._launch(
            "transport.log_sum_exp",
            (len(out),),
            (left, left_rows, right, right_rows, left.shape[1]),
            (out,),
            block=(_REDUCE_THREADS,),
        )
        return out

    def combine_rows(self, weights: Array, rows: Array) -> Array:
        return weights @ rows

    def dot_rows(self, pairs: Array, rows: Array, weights: Array) -> Array:
        return (pairs.reshape(-1, rows.shape[1]) @ rows.T).reshape(2, *weights.shape)

    def invert_positive(self, matrices: Array) -> Array:
        return self.xp.linalg.inv(matrices)

    def gaussian_slopes(self, packed: Array, roots: Array) -> tuple[Array, Array]:
        xp, size = self.xp, roots.shape[2]
        unpack, pack, counts = self._triangle(size)
        matrices = packed.take(unpack, axis=1).reshape(-1, size, size)
        diagonals = xp.einsum("wii->wi", xp.linalg.cholesky(matrices))
        inverses = xp.linalg.inv(matrices)
        solved = roots @ inverses
        likelihood = (
            -xp.log(diagonals).sum(axis=1) - (solved * roots).sum(axis=(1, 2)) / 2
        )
        terms = xp.stack([solved.swapaxes(1, 2) @ solved, inverses])
        return likelihood, terms.reshape(2, len(packed), -1).take(pack, axis=2) * counts

    def curvatures(self, blocks: Blocks, n_orient: int) -> Array:
        out = self.xp.zeros((2, len(blocks.subject)))
        n_groups, n_rows = len(blocks.weight), blocks.gram.shape[1]
        self._launch(
            "descent.bound_curvatures",
            (_n_blocks(n_groups, _THREADS),),
            (*blocks[:3], blocks.group_start, n_groups, n_rows, n_orient),
            (out,),
        )
        return out

    def descend(
        self,
        blocks: Blocks,
        curvature: Array,
        ridge: float,
        active: Array,
        values: Array,
        correlation: Array,
        n_iterates: int,
        n_epochs: int,
    ) -> Array:
        xp = self.xp
        history = xp.empty((n_iterates + 1, *values.shape))
        history[0] = values
        by_time = xp.ascontiguousarray(correlation.swapaxes(1, 2))
        changes, *scratch = (xp.empty(values.shape) for _ in range(3))
        scratch.append(xp.empty(len(values)))
        shared = *blocks, active, correlation.shape[1], *values.shape[1:]
        turns = list(range(_n_blocks(len(blocks.weight), _TURN)))
        turns, repeats = (turns * n_epochs, 1) if len(turns) > 1 else (turns, n_epochs)
        for iterate in range(1, len(history)):
            history[iterate] = history[iterate - 1]
            for turn in turns:
                self._launch(
                    "descent.move_groups",
                    (len(active),),
                    (*shared, turn, *curvature, float(ridge), repeats, by_time),
                    (history[iterate], changes, *scratch),
                )
                self._launch(
                    "descent.spread_changes",
                    (_n_blocks(by_time.size, _THREADS),),
                    (*shared, turn, len(active), by_time.size, changes),
                    (by_time,),
                )
        correlation[...] = by_time.swapaxes(1, 2)
        return history

    def _triangle(self, size: int) -> tuple[Array, Array, Array]:
        """Index a matrix in its lower triangle, and back; also count each entry."""
        if size not in self._triangles:
            rows, columns = np.tril_indices(size)
            unpack = np.empty((size, size), int)
            unpack[rows, columns] = unpack[columns, rows] = np.arange(len(rows))
            parts = (
                unpack.ravel(),
                rows * size + columns,
                np.where(rows == columns, 1.0, 2.0),
            )
            self._triangles[size] = tuple(map(self.xp.asarray, parts))
        return self._triangles[size]

    def _launch(
        self,
        name: str,
        grid: tuple[int, ...],
        inputs: tuple[Any, ...],
        outputs: tuple[Array, ...],
        block: tuple[int, ...] = (_THREADS,),
    ) -> None:
        """Run a kernel. CuPy passes bare pointers and bytes, so fix their layout."""
        if 0 in grid:
            return
        arguments = [
            np.int64(value)
            if isinstance(value, int | np.integer)
            else np.float64(value)
            if isinstance(value, float)
            else self.xp.ascontiguousarray(value)
            for value in inputs
        ]
        module, function = name.split(".")
        kernel = _compile(self.xp, module).get_function(function)
        kernel(grid, block, (*arguments, *outputs))


def _n_blocks(n_items: int, per_block: int) -> int:
    return -(-n_items // per_block)
