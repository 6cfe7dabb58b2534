"""What a solver must know of the parallel job that it runs in, if any."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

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
