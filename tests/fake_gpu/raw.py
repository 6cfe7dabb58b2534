"""``cupy.RawModule`` on the CPU. Unlike CuPy, it checks a launch's arguments."""

import ctypes
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .array import DeviceArray, record

KERNEL = re.compile(r'extern "C" __global__ void (\w+)\(([^)]*)\)')
DTYPES = {
    "double": "f8",
    "float": "f4",
    "long long": "i8",
    "unsigned int": "u4",
    "bool": "?",
}


class RawModule:
    def __init__(self, *, code, options=()):
        self._parameters = dict(KERNEL.findall(code))
        exports = "".join(f"\nEXPORT({name})" for name in self._parameters)
        header = Path(__file__).with_name("launcher.h")
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder) / "kernels.so"
            # Fortified longjmp refuses to change stacks.
            flags = ["-O2", "-shared", "-fPIC", "-U_FORTIFY_SOURCE"]
            subprocess.run(
                [
                    "g++",
                    *options,
                    *flags,
                    "-include",
                    header,
                    "-xc++",
                    "-",
                    "-o",
                    library,
                ],
                input=(code + exports).encode(),
                check=True,
            )
            self._library = ctypes.CDLL(str(library))

    def get_function(self, name):
        launch = getattr(self._library, f"launch_{name}")
        launch.restype = ctypes.c_bool
        parameters = [
            re.fullmatch(r"\s*(?:const )?([\w ]+?)(\*?) (\w+)", text).groups()
            for text in self._parameters[name].split(",")
        ]

        def kernel(grid, block, args):
            shape = (*grid, 1)[:2] + (*block, 1)[:2]
            if min(shape) < 1 or shape[1] > 65535 or shape[2] * shape[3] > 1024:
                raise RuntimeError(f"{name}: invalid configuration {grid}, {block}")
            cells = [_cell(a, *p) for a, p in zip(args, parameters, strict=True)]
            values = (ctypes.c_void_p * len(cells))(*map(ctypes.addressof, cells))
            if not record(launch, (ctypes.c_uint * 4)(*shape), values):
                raise RuntimeError(
                    f"{name}: a block's threads wait at different barriers"
                )

        return kernel


def _cell(argument, kind, is_pointer, name):
    if not isinstance(argument, DeviceArray if is_pointer else np.generic):
        raise TypeError(f"{name} cannot be a {type(argument).__name__}")
    if argument.dtype != DTYPES[kind]:
        raise TypeError(f"{name} must be {kind}, not {argument.dtype}")
    if not is_pointer:
        return np.ctypeslib.as_ctypes_type(argument.dtype)(argument.item())
    if not argument._memory.flags.c_contiguous:
        raise TypeError(f"{name} is not contiguous")
    return ctypes.c_void_p(argument._memory.ctypes.data)
