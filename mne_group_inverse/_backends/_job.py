"""What a solver must know of the parallel job that it runs in, if any."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any

import joblib
import numba
import numpy as np
import scipy.linalg  # noqa: F401 - loads the BLAS that Numba calls, so that it is limited
from threadpoolctl import ThreadpoolController

_current = threading.local()


@dataclass
class Cancellation:
    """A flag for jobs in threads, which Ctrl-C does not reach."""

    requested: bool = False


@contextmanager
def as_job(cancellation: Cancellation) -> Iterator[None]:
    """Mark this thread as one of several workers."""
    _current.cancellation = cancellation
    try:
        yield
    finally:
        del _current.cancellation


def in_job() -> bool:
    """Tell whether the other cores already have work."""
    return hasattr(_current, "cancellation")


def stop_if_cancelled() -> None:
    """End a job whose caller has gone. Every long loop calls this."""
    if in_job() and _current.cancellation.requested:
        raise InterruptedError("The solve was cancelled.")


#: Combines the values of all processes, which come in the order of their subjects.
Reduction = Callable[[list[Any]], Any]


class Peers:
    """The processes that hold a solve's other subjects; this class stands for none.

    A solver works on the subjects at hand, and learns of the others only through these
    calls. So several processes can each run the same code on their own subjects. They
    get the same answers, take the same branches, and make the same calls in one order.
    """

    index = 0  # of this process
    size = 1  # the number of processes

    def exchange(self, reduction: Reduction, value: Any) -> Any:
        """Wait for every process's value, and combine them."""
        return reduction([value])

    def sum(self, value: Any) -> Any:
        """Add up a number or an array; or each item of a tuple of them."""
        return self.exchange(_add, tuple(value) if isinstance(value, tuple) else value)

    def max(self, value: Any) -> Any:
        """Find the largest number, or the largest of each entry; NaN if any is."""
        return self.exchange(_largest, value)

    def gather(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Join a number for each subject at hand into an array for the whole group."""
        return self.exchange(np.concatenate, np.asarray(values))

    def concatenate(self, items: list[Any]) -> list[Any]:
        """Join every process's list."""
        return self.exchange(_add, items)

    def locate(self, n_subjects: int) -> slice:
        """Find the subjects at hand in what ``gather`` returns."""
        start = int(self.gather([n_subjects])[: self.index].sum())
        return slice(start, start + n_subjects)


NO_PEERS = Peers()


def _add(values: list[Any]) -> Any:
    if isinstance(values[0], tuple):
        return tuple(reduce(add, terms) for terms in zip(*values, strict=True))
    return reduce(add, values)


def _largest(values: list[Any]) -> Any:
    return np.max(values, axis=0).tolist()


_blas_controller = cache(ThreadpoolController)  # finding the libraries is slow


def limit_blas() -> AbstractContextManager:
    """Keep BLAS on one thread: its idle threads would spin on our cores."""
    return _blas_controller().limit(limits=1)


def all_cores() -> int:
    """Count this machine's, up to ``NUMBA_NUM_THREADS``."""
    limit = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(joblib.cpu_count(), limit)
