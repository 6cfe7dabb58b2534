"""The few kernels that the solvers need, once per kind of device."""

from ._interface import Array, Backend, Blocks, Tiles
from ._numba import NumbaBackend

__all__ = ["Array", "Backend", "Blocks", "NumbaBackend", "Tiles"]
