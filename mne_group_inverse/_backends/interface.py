"""What a solver may ask of a device, or of a cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

#: An array of ``Backend.xp``. Double precision unless stated.
Array = Any

T = TypeVar("T")


class Tiles(NamedTuple):
    """A sparse symmetric sites x sites matrix, as dense blocks of nearby rows.

    Tile ``t`` has the rows ``rows[row_start[t]:row_start[t + 1]]`` and the columns
    ``columns[column_start[t]:column_start[t + 1]]``. Its single-precision entries
    begin at ``values[value_start[t]]``, row after row.
    """

    rows: Array
    row_start: Array
    columns: Array
    column_start: Array
    values: Array
    value_start: Array


class Blocks(NamedTuple):
    """A working set of block coordinate descent.

    Entry ``e`` holds the orientations that begin at ``row[e]`` of ``gram[subject[e]]``.
    Group ``g`` has the entries from ``group_start[g]``, and part ``p`` the groups from
    ``part_start[p]``. Parts share no subject, and a group's entries are sorted by
    subject.
    """

    gram: Array
    subject: Array
    row: Array
    l1: Array
    group_start: Array
    weight: Array
    part_start: Array


class Resident:
    """Something too large to send. On a cluster, it stays on the worker that made it.

    The caller gets a copy with only its ``summary``, and may use the rest only in a
    function that it gives to ``Backend.map`` or ``Backend.sum``.
    """

    def summary(self) -> dict[str, Any]:
        """Give the attributes of that copy."""
        return {}


class Gain(Resident):
    """A subject's (source * orient, channel), contiguous and in single precision."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.ascontiguousarray(values, np.float32)
        self.shape = values.shape

    def summary(self) -> dict[str, Any]:
        """See ``Resident``."""
        return {"shape": self.shape}

    def keep(self, sources: np.ndarray, n_orient: int) -> "Gain":
        """Keep some sources."""
        blocks = self.values.reshape(-1, n_orient, self.shape[1])
        return Gain(blocks[sources].reshape(-1, self.shape[1]))


def add_up(terms: Iterable[Any]) -> Any:
    """Add up some arrays; or each item of some tuples of them."""
    return reduce(_add, terms)


def _add(total: Any, term: Any) -> Any:
    return tuple(map(add, total, term)) if isinstance(term, tuple) else total + term


class Backend(Protocol):
    """An array library, and the kernels that it lacks.

    Gains come from ``upload_gains``. All other arrays hold every subject, padded with
    zeros to the largest size.
    """

    xp: Any
    n_threads: int
    runs_jobs: bool  # whether parallel jobs may use it, or copies of it

    @property
    def host(self) -> "Host":
        """The CPU's threads, for work on NumPy's arrays."""

    def map(self, function: Callable[..., T], *iterables: Iterable[Any]) -> Iterator[T]:
        """Do as the built-in does, with a few items at once if that is useful.

        On a cluster, a call whose arguments hold a ``Resident`` runs beside that. Its
        function must then be picklable, and refer to no other subject's model.
        """

    def sum(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Any:
        """Do ``add_up`` of what ``map`` would give, without keeping the terms."""

    def upload_gains(self, gains: Sequence[Gain]) -> Any:
        """Put the gains on the device."""

    def gather_gains(self, gains: Any, sources: Array, shape: tuple[int, int]) -> Array:
        """Get (subject, source * orient, channel); any values, for padding.

        ``shape`` is a source's (orient, channel).
        """

    def to_host(self, array: Array) -> np.ndarray:
        """Return a device array as a NumPy array."""

    def map_slices(self, function: Callable[[slice], T], n_items: int) -> list[T]:
        """Call a function on consecutive slices of items, concurrently if useful."""

    def correlate(self, gains: Any, fields: Array, n_rows: int) -> Array:
        """Compute ``L' fields``: (subject, time, channel) to (subject, row, time)."""

    def predict(
        self, gains: Any, currents: Array, scales: Array, n_channels: int
    ) -> Array:
        """Compute ``L X``: (subject, source, orient, time) to (subject, time, channel).

        ``X`` is ``currents`` times ``scales`` (subject, source). On the CPU, sources
        whose scale is zero cost nothing.
        """

    def run_each(self, function: Any, sizes: tuple[int, ...], *arguments: Any) -> None:
        """Run ``function(first, stop, *arguments)`` over ``sizes[0]`` subjects.

        A GPU runs its twin in ``cuda/wasserstein.cu`` with a block for each subject. It
        has the same name, and gets the sizes in place of the range.
        """

    def run_once(self, function: Any, sizes: tuple[int, ...], *arguments: Any) -> None:
        """Run ``function(*arguments)``; on a GPU, its twin in one block."""

    def convolve(self, tiles: Tiles, maps: Array) -> Array:
        """Multiply each of (..., site) by the matrix."""

    def dense_columns(self, tiles: Tiles, sites: Array) -> Array:
        """Extract the columns of some sites, as (site, chosen site)."""

    def log_sum_exp(
        self, left: Array, left_rows: Array, right: Array, right_rows: Array
    ) -> Array:
        """Log-sum-exp each row of ``left[left_rows] + right[right_rows]``."""

    def batches(self, items: list[T]) -> list[list[T]]:
        """Group items: each alone on the CPU, for its cache; all together on a GPU."""

    def add_outers(
        self,
        weights: sparse.csr_array,
        fields: np.ndarray,
        order: np.ndarray,
        out: Array,
    ) -> None:
        """Add up ``F' F`` of the host's (source, orient, axis), by (row, source).

        The lower triangles go to the start of the rows of ``out``, in either precision.
        Rows that follow each other in ``order`` should share their sources.
        """

    def project_windows(
        self,
        fields: np.ndarray,
        rows: np.ndarray,
        variances: np.ndarray,
        tapers: sparse.csr_array,
        samples: np.ndarray,
    ) -> np.ndarray:
        """Multiply some rows of (source, orient, axis) by samples; all on the host.

        There is an (entry, axis) for each entry of the (window, time) ``tapers``. It
        is weighted by that entry, and by the (source, window) ``variances``. The sum
        is (row, orient, time).
        """

    def combine_rows(self, weights: Array, rows: Array) -> Array:
        """Multiply (subject, any, row) by (subject, row, entry).

        It computes in the precision of the rows, as ``dot_rows`` does. On the CPU,
        weights of zero cost nothing.
        """

    def dot_rows(self, pairs: Array, rows: Array, weights: Array) -> Array:
        """Multiply (2, subject, any, entry) by those rows, as (2, subject, any, row).

        Where the (subject, any, row) of ``weights`` is zero, the products may be left
        at zero.
        """

    def identity(self, size: int) -> Array:
        """Give an identity matrix, which must not be changed."""

    def invert_positive(self, matrices: Array) -> Array:
        """Invert (any, row, column) of small positive definite matrices."""

    def gaussian_slopes(self, packed: Array, factors: Array) -> tuple[Array, Array]:
        """Evaluate Gaussians, given (any, lower triangle) of C and factors of R.

        It returns ``-(log|C| + tr(C^-1 R)) / 2``, and (2, any, lower triangle) of
        ``C^-1 R C^-1`` and ``C^-1``. Entries off their diagonals are doubled, so that
        a product with another triangle is the matrices' inner product.
        """

    def curvatures(self, blocks: Blocks, n_orient: int) -> Array:
        """Bound each entry's curvature, alone and within its group, as (2, entry)."""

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
        """Update the active parts' groups in turn, ``n_epochs`` times per iterate.

        It returns (iterate, entry, orient, time), beginning with ``values``, and
        updates ``correlation``, which is ``L' residual`` as (subject, row, time).
        """


class Host(Backend, Protocol):
    """A backend whose arrays are NumPy's."""

    def check_memory(self, sizes: Iterable[tuple[Any, float]], *texts: str) -> None:
        """Refuse to hold so many bytes beside each subject's model, if they cannot fit.

        The texts are the task and the remedy of ``check_memory``.
        """
