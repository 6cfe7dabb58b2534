"""The CPU backend, and its Numba kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar
from functools import partial
from itertools import chain, islice, pairwise, starmap
from typing import Any, Self

import numpy as np
from numba import njit
from scipy import sparse

from .._utils.parallel import (
    all_cores,
    check_memory,
    in_job,
    limit_blas,
    stop_if_cancelled,
)
from .interface import Blocks, Gain, T, Tiles, add_up


def kernel(function: Callable) -> Any:
    """Compile a function on its first call, and cache it if there is anywhere to."""
    # Sums may be reordered, to vectorise; infinities and NaN keep their meaning.
    compiler = partial(
        njit, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy"
    )
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        return compiler()(function)


@kernel
def mixed_dots(left: np.ndarray, fields: np.ndarray, out: np.ndarray) -> None:
    """Write ``left @ fields.T``, reading ``left`` in single precision."""
    last_row, last_field = len(left) - 1, len(fields) - 1
    for i in range(0, len(left), 2):  # two by two, to use each load twice
        j = min(i + 1, last_row)
        upper, lower = left[i], left[j]
        for m in range(0, len(fields), 2):
            n = min(m + 1, last_field)
            first, second = fields[m], fields[n]
            a = b = c = d = 0.0
            for k in range(len(upper)):
                a += upper[k] * first[k]
                b += upper[k] * second[k]
                c += lower[k] * first[k]
                d += lower[k] * second[k]
            out[i, m], out[i, n], out[j, m], out[j, n] = a, b, c, d


@kernel
def add_fields(
    gain: np.ndarray, currents: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    """Add the field of each source whose scale is not zero."""
    _, n_orient, n_times = currents.shape
    for source in range(len(gain) // n_orient):
        scale = scales[source]
        if scale == 0:
            continue
        if n_orient == 3:  # in one pass, which is limited by its stores
            x, y, z = gain[3 * source], gain[3 * source + 1], gain[3 * source + 2]
            for time in range(n_times):
                field, a = out[time], scale * currents[source, 0, time]
                b = scale * currents[source, 1, time]
                c = scale * currents[source, 2, time]
                for channel in range(len(x)):
                    field[channel] += a * x[channel] + b * y[channel] + c * z[channel]
            continue
        for orient in range(n_orient):
            pattern = gain[source * n_orient + orient]
            for time in range(n_times):
                field, current = out[time], scale * currents[source, orient, time]
                for channel in range(len(pattern)):
                    field[channel] += current * pattern[channel]


@kernel
def multiply_tiles(
    rows: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    column_start: np.ndarray,
    values: np.ndarray,
    value_start: np.ndarray,
    maps: np.ndarray,
    first: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Write the rows of a range of tiles, times each of (map, site)."""
    room = np.empty(4 * np.diff(column_start).max())
    for tile in range(first, stop):
        targets = rows[row_start[tile] : row_start[tile + 1]]
        near = columns[column_start[tile] : column_start[tile + 1]]
        block = values[value_start[tile] : value_start[tile + 1]]
        gathered = room[: 4 * len(near)].reshape(4, len(near))
        for start in range(0, len(maps), 4):
            for lane in range(4):
                origin = maps[min(start + lane, len(maps) - 1)]
                destination = gathered[lane]
                for k in range(len(near)):
                    destination[k] = origin[near[k]]
            _multiply_four(
                block.reshape(len(targets), -1),
                gathered,
                targets,
                out[start : start + 4],
            )


@kernel
def _multiply_four(
    block: np.ndarray, maps: np.ndarray, targets: np.ndarray, out: np.ndarray
) -> None:
    """Multiply four maps by two rows at a time: BLAS is slow on arrays this small."""
    w, x, y, z = maps[0], maps[1], maps[2], maps[3]
    for i in range(0, len(block), 2):
        j = min(i + 1, len(block) - 1)
        upper, lower = block[i], block[j]
        a = b = c = d = e = f = g = h = 0.0
        for k in range(len(upper)):
            p, q = np.float64(upper[k]), np.float64(lower[k])
            a, b, c, d = a + p * w[k], b + p * x[k], c + p * y[k], d + p * z[k]
            e, f, g, h = e + q * w[k], f + q * x[k], g + q * y[k], h + q * z[k]
        for lane in range(len(out)):
            out[lane, targets[i]] = (a, b, c, d)[lane]
            out[lane, targets[j]] = (e, f, g, h)[lane]


@kernel
def scatter_rows(
    rows: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    column_start: np.ndarray,
    values: np.ndarray,
    value_start: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each row that has a slot into that column of ``out``."""
    for tile in range(len(row_start) - 1):
        near = columns[column_start[tile] : column_start[tile + 1]]
        for k in range(row_start[tile + 1] - row_start[tile]):
            slot = slots[rows[row_start[tile] + k]]
            if slot >= 0:
                offset = value_start[tile] + k * len(near)
                for column in range(len(near)):
                    out[near[column], slot] = values[offset + column]


@kernel
def log_sum_exp(
    left: np.ndarray,
    left_rows: np.ndarray,
    right: np.ndarray,
    right_rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """Reduce the sum of each pair of rows, relative to its largest term."""
    finite, n_finite = np.empty(left.shape[1], np.uint32), 0
    for pair in range(len(out)):
        first, second = left[left_rows[pair]], right[right_rows[pair]]
        if pair == 0 or left_rows[pair] != left_rows[pair - 1]:
            n_finite = 0
            for k in range(len(first)):
                finite[n_finite] = k
                n_finite += first[k] > -np.inf
        peak, total = -np.inf, 0.0
        for k in finite[:n_finite]:
            peak = max(peak, first[k] + second[k])
        for k in finite[:n_finite]:
            term = first[k] + second[k] - peak
            if term > -37:  # smaller terms vanish in rounding
                total += np.exp(term)
        out[pair] = peak + np.log(total)


# Numba kernels for Gaussians: sums of covariance components, and their inverses.

_BLOCK = 24  # rows at a time, which stay in the cache for all the sums
_PANEL = 16  # rows that are swept before the others are brought up to date


@kernel
def add_outers(
    order: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    fields: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the lower triangle of each ``F' F``, by its weights, to its members' rows."""
    last, n_axes = fields.shape[1] - 1, fields.shape[2]
    outer = np.empty(n_axes * (n_axes + 1) // 2, out.dtype)
    for index in order:
        x, y, z = fields[index, 0], fields[index, last // 2], fields[index, last]
        for i in range(len(x)):
            row = outer[i * (i + 1) // 2 :]
            a, b, c = (x[i], y[i], z[i]) if last else (x[i], 0.0, 0.0)
            for j in range(i + 1):
                row[j] = a * x[j] + b * y[j] + c * z[j]
        for entry in range(starts[index], starts[index + 1]):
            total, weight = out[members[entry]], weights[entry]
            for k in range(len(outer)):
                total[k] += weight * outer[k]


@kernel
def add_projections(
    rows: np.ndarray,
    fields: np.ndarray,
    variances: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    solved: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each row's fields times each window's samples, by its variance there."""
    for place, row in enumerate(rows):
        for window, variance in enumerate(variances[row]):
            if variance == 0:
                continue
            last = starts[window + 1] - 1
            for orient in range(fields.shape[1]):
                field, course = fields[row, orient], out[place, orient]
                for k in range(starts[window], last + 1, 4):  # to reuse each load
                    w, x = solved[k], solved[min(k + 1, last)]
                    y, z = solved[min(k + 2, last)], solved[min(k + 3, last)]
                    a = b = c = d = 0.0
                    for axis in range(len(field)):
                        a += field[axis] * w[axis]
                        b += field[axis] * x[axis]
                        c += field[axis] * y[axis]
                        d += field[axis] * z[axis]
                    for step, product in enumerate((a, b, c, d)):
                        if k + step <= last:
                            course[times[k + step]] += variance * product


@kernel
def _find_nonzero(values: np.ndarray, start: int, found: np.ndarray) -> int:
    """List the places in one block of values that are not zero, and count them."""
    count = 0
    for place in range(start, min(start + _BLOCK, len(values))):
        found[count] = place
        count += values[place] != 0
    return count


@kernel
def combine_rows(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Add ``weights @ rows``, four rows to each pass over a sum."""
    found = np.empty(_BLOCK, np.int64)
    for start in range(0, len(rows), _BLOCK):
        for index in range(len(out)):
            total, factors = out[index], weights[index]
            count = _find_nonzero(factors, start, found)
            for k in range(0, count - 3, 4):
                a, b, c, d = found[k : k + 4]
                row_a, row_b, row_c, row_d = rows[a], rows[b], rows[c], rows[d]
                p, q, r, s = factors[a], factors[b], factors[c], factors[d]
                for e in range(len(total)):
                    total[e] += (
                        p * row_a[e] + q * row_b[e] + r * row_c[e] + s * row_d[e]
                    )
            for a in found[count - count % 4 : count]:
                row_a, p = rows[a], factors[a]
                for e in range(len(total)):
                    total[e] += p * row_a[e]


@kernel
def dot_rows(
    pairs: np.ndarray, rows: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Write ``pairs @ rows.T`` where the weight is not zero, three rows at a time."""
    found, zero = np.empty(_BLOCK, np.int64), rows.dtype.type(0)
    for start in range(0, len(rows), _BLOCK):
        for index in range(len(weights)):
            left, right = pairs[0, index], pairs[1, index]
            last = _find_nonzero(weights[index], start, found) - 1
            for k in range(0, last + 1, 3):
                a, b, c = found[k], found[min(k + 1, last)], found[min(k + 2, last)]
                row_a, row_b, row_c = rows[a], rows[b], rows[c]
                left_a = left_b = left_c = right_a = right_b = right_c = zero
                for e in range(len(left)):
                    left_a += left[e] * row_a[e]
                    left_b += left[e] * row_b[e]
                    left_c += left[e] * row_c[e]
                    right_a += right[e] * row_a[e]
                    right_b += right[e] * row_b[e]
                    right_c += right[e] * row_c[e]
                out[0, index, a], out[1, index, a] = left_a, right_a
                out[0, index, b], out[1, index, b] = left_b, right_b
                out[0, index, c], out[1, index, c] = left_c, right_c


@kernel
def invert_positive(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place, and return its log determinant.

    This is Goodnight's sweep, a panel at a time. LAPACK is slow on matrices this small.
    """
    size, log_det = len(matrix), 0.0
    swept, scaled = np.empty((_PANEL, size)), np.empty((_PANEL, size))
    update = np.empty((size, size))
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        for k in range(start, stop):
            log_det += np.log(matrix[k, k])
            _sweep_panel(matrix[start:stop], k - start, k, swept, scaled)
        np.dot(swept[: stop - start].T, scaled[: stop - start], update)
        for i in range(size):
            if not start <= i < stop:
                row, change = matrix[i], update[i]
                for j in range(size):
                    row[j] -= change[j]
                for k in range(start, stop):
                    row[k] = matrix[k, i]
    for row in matrix:  # sweeping every row leaves minus the inverse
        for j in range(size):
            row[j] = -row[j]
    return log_det


@kernel
def _sweep_panel(
    panel: np.ndarray, place: int, column: int, swept: np.ndarray, scaled: np.ndarray
) -> None:
    """Sweep some rows on one of them, and note what the other rows need of it."""
    pivot, kept, divided = panel[place], swept[place], scaled[place]
    reciprocal = 1 / pivot[column]
    for j in range(len(pivot)):
        kept[j] = pivot[j]
        divided[j] = pivot[j] = pivot[j] * reciprocal
    pivot[column] = -reciprocal
    for i in range(len(panel)):
        if i != place:
            row, factor = panel[i], panel[i, column]
            for j in range(len(row)):
                row[j] -= factor * divided[j]
            row[column] = factor * reciprocal


@kernel
def gaussian_slopes(
    packed: np.ndarray,
    factors: np.ndarray,
    likelihood: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Unpack and invert each covariance; see ``Backend``."""
    size = factors.shape[2]
    matrix = np.empty((size, size))
    for index in range(len(packed)):
        for i in range(size):
            row = packed[index, i * (i + 1) // 2 :]
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = row[j]
        log_det = invert_positive(matrix)
        solved = np.dot(factors[index], matrix)
        likelihood[index] = -0.5 * (log_det + (solved * factors[index]).sum())
        outer = np.dot(solved.T, solved)
        for i in range(size):
            start = i * (i + 1) // 2
            for j in range(i):
                observed[index, start + j] = 2 * outer[i, j]
                expected[index, start + j] = 2 * matrix[i, j]
            observed[index, start + i] = outer[i, i]
            expected[index, start + i] = matrix[i, i]


# Numba kernels of block coordinate descent. See ``Blocks`` for the arguments.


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


# The CPU backend.

_DENSE = 0.65  # above this share of weights that are not zero, BLAS is faster
#: Whether this thread has a share of some work. It must not wait for the others then.
_IS_SHARED = ContextVar("is_shared", default=False)


def dot_all_rows(pairs: Any, rows: Any) -> Any:
    """Do as ``Backend.dot_rows`` does, by one product for each subject."""
    by_subject = pairs.swapaxes(0, 1).astype(rows.dtype, order="C", copy=False)
    flat = by_subject.reshape(len(rows), -1, rows.shape[2])
    products = (flat @ rows.swapaxes(1, 2)).astype(float, copy=False)
    return products.reshape(len(rows), 2, -1, rows.shape[1]).swapaxes(0, 1)


class NumbaBackend:
    """NumPy and Numba. See ``Backend`` for the methods.

    Inside a ``with`` block, work is shared among ``n_threads`` threads (by default
    one per core, at most ``NUMBA_NUM_THREADS``). Outside, or in a parallel job,
    it runs in the caller's.
    """

    xp: Any = np
    runs_jobs = True

    def __init__(self, n_threads: int | None = None) -> None:
        self.n_threads = n_threads or all_cores()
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

    def sum(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Any:
        def run(part: slice) -> Any:
            return add_up(map(function, items[part]))

        return add_up(self.map_slices(run, len(items)))

    def check_memory(self, sizes: Iterable[tuple[Any, float]], *texts: str) -> None:
        check_memory(sum(n_bytes for _, n_bytes in sizes), *texts)

    def upload_gains(self, gains: Sequence[Gain]) -> list[np.ndarray]:
        return [gain.values for gain in gains]

    def gather_gains(
        self, gains: list[np.ndarray], sources: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        out = np.zeros((*sources.shape, *shape))
        for padded, gain, picks in zip(out, gains, sources, strict=True):
            blocks = gain.reshape(-1, shape[0], gain.shape[1])
            padded[..., : gain.shape[1]] = blocks.take(picks, axis=0, mode="clip")
        return out.reshape(len(out), -1, shape[1])

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def map_slices(self, function: Callable[[slice], T], n_items: int) -> list[T]:
        stop_if_cancelled()
        n_parts = min(self.n_threads, n_items)
        if self._pool is None or n_parts < 2 or in_job() or _IS_SHARED.get():
            return [function(slice(0, n_items))]

        def run(part: slice) -> T:
            token = _IS_SHARED.set(True)
            try:
                return function(part)
            finally:
                _IS_SHARED.reset(token)

        edges = [n_items * part // n_parts for part in range(n_parts + 1)]
        first, *others = (slice(*pair) for pair in pairwise(edges))
        futures = [self._pool.submit(run, part) for part in others]
        return [run(first), *(future.result() for future in futures)]

    def correlate(
        self, gains: Sequence[np.ndarray], fields: np.ndarray, n_rows: int
    ) -> np.ndarray:
        out = np.empty((len(gains), n_rows, fields.shape[1]))

        def run(subjects: slice) -> None:
            for s in range(subjects.start, subjects.stop):
                unpadded = fields[s, :, : gains[s].shape[1]]
                mixed_dots(gains[s], np.ascontiguousarray(unpadded), out[s])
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
                add_fields(gains[s], currents[s], scales[s], out[s])

        self.map_slices(run, len(gains))
        return out

    def run_each(self, function: Any, sizes: tuple[int, ...], *arguments: Any) -> None:
        self.map_slices(lambda p: function(p.start, p.stop, *arguments), sizes[0])

    def run_once(self, function: Any, sizes: tuple[int, ...], *arguments: Any) -> None:
        function(*arguments)

    def convolve(self, tiles: Tiles, maps: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(maps).reshape(-1, maps.shape[-1])
        out = np.empty(flat.shape)
        self.map_slices(
            lambda part: multiply_tiles(*tiles, flat, part.start, part.stop, out),
            len(tiles.row_start) - 1,
        )
        return out.reshape(maps.shape)

    def dense_columns(self, tiles: Tiles, sites: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(sites, return_inverse=True)
        slots = np.full(len(tiles.rows), -1)
        slots[distinct] = np.arange(len(distinct))
        out = np.zeros((len(tiles.rows), len(distinct)), np.float32)
        scatter_rows(*tiles, slots, out)
        return out.take(places, axis=1)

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
            lambda part: log_sum_exp(
                left, left_rows[part], right, right_rows[part], out[part]
            ),
            len(out),
        )
        return out

    def batches(self, items: list[T]) -> list[list[T]]:
        return [[item] for item in items]

    def add_outers(
        self,
        weights: sparse.csr_array,
        fields: np.ndarray,
        order: np.ndarray,
        out: np.ndarray,
    ) -> None:
        by_source = weights[order].tocsc()
        used = np.flatnonzero(np.diff(by_source.indptr))
        used = used[np.argsort(by_source.indices[by_source.indptr[used]])]
        factors = by_source.data.astype(out.dtype)
        entries = by_source.indptr, order[by_source.indices], factors
        add_outers(used, *entries, np.ascontiguousarray(fields), out)

    def project_windows(
        self,
        fields: np.ndarray,
        rows: np.ndarray,
        variances: np.ndarray,
        tapers: sparse.csr_array,
        samples: np.ndarray,
    ) -> np.ndarray:
        out = np.zeros((len(rows), fields.shape[1], tapers.shape[1]))
        arrays = map(np.ascontiguousarray, (fields, variances))
        places = tapers.indptr.astype(int), tapers.indices.astype(int)
        add_projections(rows, *arrays, *places, samples * tapers.data[:, None], out)
        return out

    def combine_rows(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        weights = np.ascontiguousarray(weights, rows.dtype)
        if np.count_nonzero(weights) > _DENSE * weights.size:
            return (weights @ rows).astype(float, copy=False)
        out = np.zeros((*weights.shape[:2], rows.shape[2]), rows.dtype)
        for parts in zip(weights, rows, out, strict=True):
            combine_rows(*parts)
        return out.astype(float, copy=False)

    def dot_rows(
        self, pairs: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        if np.count_nonzero(weights) > _DENSE * weights.size:
            return dot_all_rows(pairs, rows)
        out = np.zeros((len(rows), 2, *weights.shape[1:]))
        inputs = pairs.swapaxes(0, 1).astype(rows.dtype, copy=False), rows, weights
        for parts in zip(*map(np.ascontiguousarray, inputs), out, strict=True):
            dot_rows(*parts)
        return out.swapaxes(0, 1)

    def identity(self, size: int) -> np.ndarray:
        return np.eye(size)

    def invert_positive(self, matrices: np.ndarray) -> np.ndarray:
        inverses = matrices.copy()
        for matrix in inverses:
            invert_positive(matrix)
        return inverses

    def gaussian_slopes(
        self, packed: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        stop_if_cancelled()
        likelihood, terms = np.empty(len(packed)), np.empty((2, *packed.shape))
        gaussian_slopes(packed, factors, likelihood, terms[0], terms[1])
        return likelihood, terms

    def curvatures(self, blocks: Blocks, n_orient: int) -> np.ndarray:
        out = np.zeros((2, len(blocks.subject)))
        bound_curvatures(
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
                descend(
                    *blocks[:-1], groups, curvature, ridge, by_time, n_epochs, history
                )

        self.map_slices(run, len(parts))
        correlation[...] = by_time.swapaxes(1, 2)
        return history
