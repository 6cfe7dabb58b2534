"""The GPU backend, its trial run, and when it is used."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from importlib import import_module
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar

import numpy as np
from mne.utils import logger
from scipy import sparse
from scipy.special import logsumexp

from .._utils.arguments import check_option
from .._utils.findings import warn
from .cpu import NumbaBackend, dot_all_rows
from .interface import Array, Backend, Blocks, Gain, Tiles, add_up

_THREADS = 128
_TILE_SIDE, _TILE_MAPS, _REDUCE_THREADS = 32, 8, 64  # as in transport.cu
_TWIN_THREADS = 256  # as in wasserstein.cu
_TURN = 32  # as in descent.cu


class NoGpuError(RuntimeError):
    """There is no GPU that works; the message says why."""


class BrokenGpuError(NoGpuError):
    """There is a GPU, but it fails or gives wrong results."""


def read_source(name: str) -> str:
    """Get a file of kernels, behind what all of them share."""
    folder = files(__package__) / "cuda"
    paths = folder / "common.cuh", folder / f"{name}.cu"
    return "".join(path.read_text("utf-8") for path in paths)


@cache
def _compile(cupy: Any, name: str) -> Any:
    return cupy.RawModule(code=read_source(name), options=("--std=c++17",))


class CudaBackend:
    """CuPy on the current GPU. See ``Backend`` for the methods.

    Making one compiles the kernels and tries the GPU, or raises ``NoGpuError``.
    """

    n_threads, runs_jobs = 1, False

    def __init__(self, host: NumbaBackend | None = None) -> None:
        self.host = host or NumbaBackend(1)
        self._triangles: dict[int, Any] = {}
        self._identities: dict[int, Any] = {}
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
            self._device, self._lock = self.xp.cuda.Device(), threading.Lock()
            try_out(self)
        except Exception as error:  # each of CUDA's libraries fails in its own way
            raise BrokenGpuError(f"the GPU fails a trial run ({error!r})") from error

    def free_bytes(self) -> int:
        """Tell how much memory can still be had, CuPy's idle pool included."""
        pooled = self.xp.get_default_memory_pool().free_bytes()
        return self.xp.cuda.runtime.memGetInfo()[0] + pooled

    def upload_gains(self, gains: Sequence[Gain]) -> Array:
        # cuBLAS has no product of single by double precision.
        shape = np.max([gain.shape for gain in gains], axis=0).tolist()
        out = self.xp.zeros((len(gains), *shape))
        for s, gain in enumerate(gains):
            out[s, : gain.shape[0], : gain.shape[1]] = self.xp.asarray(gain.values)
        return out

    def gather_gains(
        self, gains: Array, sources: Array, shape: tuple[int, int]
    ) -> Array:
        out = self.xp.empty((len(gains), sources.shape[1] * shape[0], shape[1]))
        sizes = gains.shape[1] // shape[0], sources.shape[1], shape[0] * shape[1]
        self._launch("gains.gather", (sources.size,), (gains, sources, *sizes), (out,))
        return out

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def map(self, function: Callable[..., T], *iterables: Iterable[Any]) -> Iterator[T]:
        return map(function, *iterables)

    def sum(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Any:
        return add_up(map(function, items))

    def map_slices(self, function: Callable[[slice], T], n_items: int) -> list[T]:
        return [function(slice(0, n_items))]

    def correlate(self, gains: Array, fields: Array, n_rows: int) -> Array:
        return gains @ fields.swapaxes(1, 2)

    def predict(
        self, gains: Array, currents: Array, scales: Array, n_channels: int
    ) -> Array:
        rows = self.xp.empty((len(gains), currents.shape[3], gains.shape[1]))
        given = currents, scales, rows.size, *currents.shape[1:]
        self._launch("gains.scale", (_n_blocks(rows.size, _THREADS),), given, (rows,))
        return rows @ gains

    def run_each(self, function: Any, sizes: tuple[int, ...], *arguments: Any) -> None:
        self._launch_twin(function, sizes[0], (*sizes, *arguments))

    def run_once(self, function: Any, sizes: tuple[int, ...], *arguments: Any) -> None:
        self._launch_twin(function, 1, (*sizes, *arguments))

    def convolve(self, tiles: Tiles, maps: Array) -> Array:
        out, n_sites = self.xp.empty(maps.shape), maps.shape[-1]
        self._launch(
            "transport.multiply_tiles",
            (len(tiles.row_start) - 1, _n_blocks(maps.size // n_sites, _TILE_MAPS)),
            (*tiles, maps, maps.size // n_sites, n_sites),
            (out,),
            block=(_TILE_SIDE, _TILE_MAPS),
        )
        return out

    def dense_columns(self, tiles: Tiles, sites: Array) -> Array:
        out = self.xp.zeros((len(tiles.rows), len(sites)), np.float32)
        self._launch(
            "transport.scatter_rows",
            (len(tiles.row_start) - 1,),
            (*tiles, sites, len(sites)),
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

    def batches(self, items: list[T]) -> list[list[T]]:
        return [items]

    def add_outers(
        self,
        weights: sparse.csr_array,
        fields: np.ndarray,
        order: np.ndarray,
        out: Array,
    ) -> None:
        places = weights.indptr.astype(int), weights.indices.astype(int)
        arrays = map(self.xp.asarray, (*places, weights.data, fields))
        sizes = *fields.shape[1:], out.shape[1]
        sums = self.xp.zeros(out.shape)
        self._launch("gaussians.add_outers", (len(out),), (*arrays, *sizes), (sums,))
        out += sums

    def project_windows(
        self,
        fields: np.ndarray,
        rows: np.ndarray,
        variances: np.ndarray,
        tapers: sparse.csr_array,
        samples: np.ndarray,
    ) -> np.ndarray:
        entries = tapers.tocoo()
        parts = fields[rows], variances[rows], samples.T, entries.data
        # The host's threads call this. They take turns, so that memory is not tied up.
        with self._lock, self._device:
            picked, of_rows, columns, weights = map(self.xp.asarray, parts)
            windows, times = (self.xp.asarray(k.astype(int)) for k in entries.coords)
            products = picked.reshape(-1, len(columns)) @ columns
            products = products.reshape(*picked.shape[:2], len(samples))
            products *= of_rows.take(windows, axis=1)[:, None]
            fading = self.xp.zeros((len(samples), tapers.shape[1]))
            fading[self.xp.arange(len(samples)), times] = weights
            return self.to_host(products @ fading)

    def combine_rows(self, weights: Array, rows: Array) -> Array:
        return (weights.astype(rows.dtype, copy=False) @ rows).astype(float, copy=False)

    def dot_rows(self, pairs: Array, rows: Array, weights: Array) -> Array:
        return dot_all_rows(pairs, rows)

    def identity(self, size: int) -> Array:
        if size not in self._identities:
            self._identities[size] = self.xp.eye(size)
        return self._identities[size]

    def invert_positive(self, matrices: Array) -> Array:
        return self.xp.linalg.inv(matrices)

    def gaussian_slopes(self, packed: Array, factors: Array) -> tuple[Array, Array]:
        xp, size = self.xp, factors.shape[2]
        unpack, pack, counts = self._triangle(size)
        matrices = packed.take(unpack, axis=1).reshape(-1, size, size)
        diagonals = xp.einsum("wii->wi", xp.linalg.cholesky(matrices))
        inverses = xp.linalg.inv(matrices)
        solved = factors @ inverses
        likelihood = (
            -xp.log(diagonals).sum(axis=1) - (solved * factors).sum(axis=(1, 2)) / 2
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

    def _launch_twin(self, function: Any, n_blocks: int, arguments: tuple) -> None:
        name = "wasserstein." + function.__name__.lstrip("_")
        self._launch(name, (n_blocks,), arguments, (), (_TWIN_THREADS,))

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
        arguments = list(map(self._to_argument, inputs))
        module, function = name.split(".")
        kernel = _compile(self.xp, module).get_function(function)
        kernel(grid, block, (*arguments, *outputs))

    def _to_argument(self, value: Any) -> Any:
        if isinstance(value, bool):
            return np.bool_(value)
        if isinstance(value, int | np.integer):
            return np.int64(value)
        if isinstance(value, float):
            return np.float64(value)
        return value if value.flags.c_contiguous else self.xp.ascontiguousarray(value)


def _n_blocks(n_items: int, per_block: int) -> int:
    return -(-n_items // per_block)


# Trying every kernel of a device on small arrays, against NumPy on the CPU.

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
    fields, gains = rng.normal(size=(1, 3, 4)), backend.upload_gains([Gain(gain)])
    yield (
        "a product",
        backend.correlate(gains, xp.asarray(fields), 6),
        gain @ fields[0].T,
    )
    picked = backend.gather_gains(gains, xp.asarray(np.array([[1]])), (3, 4))
    yield "gather", picked, gain[3:]
    currents, scales = rng.normal(size=(1, 2, 3, 5)), rng.normal(size=(1, 2))
    found = backend.predict(gains, xp.asarray(currents), xp.asarray(scales), 4)
    yield "scale", found, (currents * scales[..., None, None]).reshape(6, 5).T @ gain
    matrix = np.eye(4) + gain.T.astype(float) @ gain
    solved = xp.linalg.solve(xp.asarray(matrix), xp.asarray(fields[0].T))
    yield "a linear system", solved, np.linalg.solve(matrix, fields[0].T)
    inverse = backend.invert_positive(xp.asarray(matrix[None]))
    yield "an inverse", inverse, np.linalg.inv(matrix)
    packed = xp.asarray(matrix[np.tril_indices(4)][None])
    misfit = np.trace(fields[0] @ np.linalg.solve(matrix, fields[0].T))
    likelihood = backend.gaussian_slopes(packed, xp.asarray(fields))[0]
    yield "a likelihood", likelihood, -(np.linalg.slogdet(matrix)[1] + misfit) / 2
    weights, outers = rng.random((3, 1)), xp.zeros((3, 10))
    backend.add_outers(sparse.csr_array(weights), fields, np.arange(3), outers)
    yield "add_outers", outers, weights * (fields[0].T @ fields[0])[np.tril_indices(4)]


def _transport(backend: Backend, rng: np.random.Generator) -> Iterator[Check]:
    xp, size = backend.xp, 40  # more sites than one tile of a kernel has
    matrix = rng.random((size, size), np.float32)
    matrix += matrix.T
    rows, starts = np.arange(size), np.array([0, 32, size])
    columns = np.tile(rows, 2).astype(np.uint32)
    parts = rows, starts, columns, size * np.arange(3), matrix.ravel(), size * starts
    tiles, maps = Tiles(*map(xp.asarray, parts)), rng.random((9, size))
    yield "multiply_tiles", backend.convolve(tiles, xp.asarray(maps)), maps @ matrix
    chosen = np.array([35, 2, 35])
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


# Choosing where to compute.

_CUDA_OVERHEAD = 0.5e9  # bytes, for the libraries' work space
#: Chosen: a trial times no uploads, so the GPU must win it by this factor.
_LEAST_SPEED_UP = 2.0
_GPU_LOCK = threading.Lock()

T = TypeVar("T")


def check_device(device: str) -> None:
    """Check the user's ``device``."""
    check_option(device, ("auto", "cpu", "cuda"), "device")


class GpuTask(NamedTuple):
    """What decides whether some work goes to a GPU."""

    name: str
    n_bytes: Callable[[], float] | None  # of its memory; None if it has no GPU path
    #: Times the work's main step on a device. Without it, "auto" keeps to the CPU.
    time_step: Callable[[Backend], float] | None = None


def try_on_gpu(
    work: Callable[[Backend], T], cpu: NumbaBackend, device: str, task: GpuTask
) -> T | None:
    """Do some work on a GPU; None if it is left to the CPU."""
    if device == "cpu":
        return None
    # One solve at a time, or each would count on the same free memory.
    with _GPU_LOCK:
        if gpu := _find_gpu(cpu, device, task):
            try:
                return work(gpu)
            except Exception as error:  # CuPy's have no common class
                if device == "cuda":
                    raise
                # These may be about the inputs, and the CPU then raises them again.
                tell = logger.info if type(error) in (ValueError, TypeError) else warn
                tell(f"The GPU failed ({error!r}), so the CPU starts again.")
    return None


def _find_gpu(cpu: NumbaBackend, device: str, task: GpuTask) -> CudaBackend | None:
    try:
        backend = _open_gpu(cpu, task, must_be_faster=device == "auto")
    except NoGpuError as error:
        if device == "cuda":
            raise RuntimeError(
                f'device="cuda" is not possible: {error}. Use device="auto" or "cpu", '
                'or see "GPUs and clusters" in the manual.'
            ) from error
        if isinstance(error, BrokenGpuError):
            warn(f'The CPU is used, since {error}. Pass device="cpu", or mend it.')
        logger.info("    Using the CPU: %s", " ".join(str(error).split()))
        return None
    logger.info("    Using the GPU")
    return backend


def _open_gpu(cpu: NumbaBackend, task: GpuTask, must_be_faster: bool) -> CudaBackend:
    if task.n_bytes is None:
        raise NoGpuError(f"{task.name} has no GPU path")
    if must_be_faster and task.time_step is None:
        raise NoGpuError(f"{task.name} is not known to be faster on a GPU")
    backend = CudaBackend(cpu)
    needed, free = task.n_bytes() + _CUDA_OVERHEAD, backend.free_bytes()
    if needed > free:
        raise NoGpuError(
            f"{task.name} needs about {needed / 1e9:.1f} GB of GPU memory, and "
            f"{free / 1e9:.1f} GB are free"
        )
    if must_be_faster and task.time_step is not None:
        try:
            on_gpu = task.time_step(backend)
        except Exception as error:  # as in the first trial
            raise BrokenGpuError(f"the GPU fails a trial run ({error!r})") from error
        if (speed_up := task.time_step(cpu) / on_gpu) < _LEAST_SPEED_UP:
            raise NoGpuError(
                f"the GPU took a step of {task.name} only {speed_up:.1f} times as fast"
            )
    return backend
