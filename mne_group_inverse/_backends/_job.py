"""What a solver must know of the parallel job that it runs in, if any."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, starmap

from ._interface import Backend, T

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


def map_in_batches(
    backend: Backend, function: Callable[..., T], jobs: Iterable[tuple]
) -> Iterator[T]:
    """Yield ``function(*job)`` in order, with only a few large results at a time."""
    jobs = iter(jobs)
    while batch := list(islice(jobs, backend.n_threads)):
        parts = backend.map_slices(partial(_run_some, function, batch), len(batch))
        yield from chain(*parts)


def _run_some(function: Callable[..., T], jobs: list[tuple], part: slice) -> list[T]:
    return list(starmap(function, jobs[part]))
