"""An array that lives in host memory, but mixes with NumPy's no more than CuPy's does.

It is stricter in places: it also refuses host arrays and lists as indices.
"""

import operator
import time

import numpy as np

#: (direction, number of items) of every copy between host and device.
transfers = []

#: The name of everything that would make the host wait for the device.
waits = []

#: The seconds of every call that a device would run.
calls = []

METHODS = (
    "all any argmax astype copy max mean min ravel reshape sum swapaxes take"
).split()


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, memory):
        self._memory = np.asarray(memory)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    shape = property(lambda self: self._memory.shape)
    size = property(lambda self: self._memory.size)
    dtype = property(lambda self: self._memory.dtype)
    flags = property(lambda self: self._memory.flags)
    T = property(lambda self: DeviceArray(self._memory.T))

    def get(self):
        transfers.append(("down", self.size))
        waits.append("get")
        return self._memory.copy()

    def __len__(self):
        return len(self._memory)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        return DeviceArray(record(operator.getitem, self._memory, _unwrap_key(key)))

    def __setitem__(self, key, value):
        record(operator.setitem, self._memory, _unwrap_key(key), unwrap(value))

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value._memory
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def _unwrap_key(key):
    parts = key if isinstance(key, tuple) else [key]
    if any(isinstance(part, DeviceArray) and part.dtype == bool for part in parts):
        waits.append("mask")  # the result's size must reach the host
    if any(isinstance(part, list) for part in parts):
        raise TypeError("A list as an index would be copied to the device.")
    return unwrap(key)


def wrap(value):
    """Put a result on the device; as in CuPy, reductions give arrays, not scalars."""
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return None if value is None else DeviceArray(value)


def record(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    calls.append(time.perf_counter() - start)
    return result


def on_device(function):
    def call(*args, **kwargs):
        options = {name: unwrap(value) for name, value in kwargs.items()}
        return wrap(record(function, *unwrap(args), **options))

    return call


for name in METHODS:
    setattr(DeviceArray, name, on_device(getattr(np.ndarray, name)))
for name in "lt le gt ge eq ne neg invert".split():
    setattr(DeviceArray, f"__{name}__", on_device(getattr(operator, f"__{name}__")))
for name in "add sub mul truediv floordiv mod pow matmul and or".split():
    for prefix in ("", "r", "i"):
        method = f"__{prefix}{name}__"
        setattr(DeviceArray, method, on_device(getattr(np.ndarray, method)))
