"""What a joint solve needs to know of the subjects that are held elsewhere.

A solver works on the subjects at hand, and learns of the others only through these
calls. So several processes can each run the same code on their own subjects. They get
the same answers, take the same branches, and make the same calls in the same order.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

#: Combines the values of all processes, which come in the order of their subjects.
Reduction = Callable[[list[Any]], Any]


class Peers:
    """The other processes of a solve. This class stands for there being none."""

    index = 0  # of this process
    size = 1  # the number of processes

    def exchange(self, reduction: Reduction, value: Any) -> Any:
        """Wait for every process's value, and combine them."""
        return reduction([value])

    def sum(self, value: Any) -> Any:
        """Add up a number or an array; or each item of a tuple of them."""
        return self.exchange(_add, tuple(value) if isinstance(value, tuple) else value)

    def max(self, value: float) -> float:
        """Find the largest number, or NaN if any is."""
        return float(self.exchange(np.max, value))

    def max_each(self, values: Sequence[float]) -> np.ndarray:
        """Find the largest of several numbers, in one exchange."""
        return self.exchange(_max_each, values)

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


def _max_each(values: list[Any]) -> np.ndarray:
    return np.max(values, axis=0)


def _add(values: list[Any]) -> Any:
    if isinstance(values[0], tuple):
        return tuple(reduce(add, terms) for terms in zip(*values, strict=True))
    return reduce(add, values)
