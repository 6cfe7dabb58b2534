"""A stand-in for the ``cupy`` module, with only what the package may call.

What is listed here has been checked against CuPy 14.2's source. Before adding to it,
read how CuPy's differs: its ``add.reduceat``, for one, subtracts running sums.
"""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np

from .array import DeviceArray, calls, on_device, transfers, waits
from .raw import RawModule

__all__ = ["RawModule", "calls", "transfers", "waits"]

CREATORS = "arange eye full ones zeros".split()
FUNCTIONS = (
    "abs argpartition argsort ascontiguousarray clip concatenate diff divide einsum "
    "exp isfinite lexsort log logaddexp maximum median minimum multiply "
    "power repeat searchsorted sqrt stack trace where"
).split()
LINALG = "cholesky inv norm solve".split()

for name in CREATORS + FUNCTIONS:
    globals()[name] = on_device(getattr(np, name))


def _waiting(name, count):
    def call(*args, **kwargs):
        waits.extend([name] * count)
        return on_device(getattr(np, name))(*args, **kwargs)

    return call


# CuPy reads back the size of these results. bincount also looks for negative numbers.
for name, count in {"bincount": 2, "flatnonzero": 1, "nonzero": 1, "unique": 1}.items():
    globals()[name] = _waiting(name, count)
maximum = on_device(np.maximum)
maximum.at = on_device(np.maximum.at)
add = SimpleNamespace(at=on_device(np.add.at))
linalg = SimpleNamespace(**{n: on_device(getattr(np.linalg, n)) for n in LINALG})
cuda = SimpleNamespace(
    Device=nullcontext,
    runtime=SimpleNamespace(getDeviceCount=lambda: 1, memGetInfo=lambda: (8e9, 8e9)),
)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def asarray(array):
    if isinstance(array, DeviceArray):
        return array
    transfers.append(("up", np.size(array)))
    return DeviceArray(np.array(array))


def empty(shape, dtype=float):
    """Fill new memory with values that show if a kernel fails to write them."""
    return DeviceArray(np.full(shape, np.nan if dtype is float else -(2**40), dtype))


def empty_like(array):
    return empty(array.shape)


@on_device
def _solve(a, b):
    if b.shape[: a.ndim - 1] != a.shape[:-1]:
        raise ValueError("CuPy's solve does not broadcast.")
    return np.linalg.solve(a, b)


linalg.solve = _solve
