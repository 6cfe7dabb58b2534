"""Choosing where to compute."""

import threading
from collections.abc import Callable
from typing import TypeVar

from mne.utils import logger

from ..._backends._cuda import BrokenGpuError, CudaBackend, NoGpuError
from ..._backends._interface import Backend
from ..._backends._numba import NumbaBackend
from ..._findings import warn
from ..._utils import check_option

_CUDA_OVERHEAD = 0.5e9  # bytes, for the libraries' work space
_GPU_LOCK = threading.Lock()

T = TypeVar("T")


def check_device(device: str) -> None:
    """Check the user's ``device``."""
    check_option(device, ("auto", "cpu", "cuda"), "device")


def try_on_gpu(
    work: Callable[[Backend], T],
    cpu: NumbaBackend,
    device: str,
    task: str,
    gpu_bytes: Callable[[], float] | None,
) -> T | None:
    """Do some work that needs so much GPU memory; None if it is left to the CPU."""
    if device == "cpu":
        return None
    # One solve at a time, or each would count on the same free memory.
    with _GPU_LOCK:
        if gpu := _find_gpu(cpu, device, task, gpu_bytes):
            try:
                return work(gpu)
            except Exception as error:  # CuPy's have no common class
                if device == "cuda":
                    raise
                # These may be about the inputs, and the CPU then raises them again.
                tell = logger.info if type(error) in (ValueError, TypeError) else warn
                tell(f"The GPU failed ({error!r}), so the CPU starts again.")
    return None


def _find_gpu(
    cpu: NumbaBackend, device: str, task: str, gpu_bytes: Callable[[], float] | None
) -> CudaBackend | None:
    try:
        backend = _open_gpu(cpu, task, gpu_bytes)
    except NoGpuError as error:
        if device == "cuda":
            raise RuntimeError(
                f'device="cuda" is not possible: {error}. Use device="auto" or "cpu", '
                'or see "GPUs and clusters" in the manual.'
            ) from error
        if isinstance(error, BrokenGpuError):
            warn(f'The CPU is used, since {error}. Pass device="cpu", or mend it.')
        logger.info("    Using the CPU: %s", " ".join(str(error).split()))
        return None
    logger.info("    Using the GPU")
    return backend


def _open_gpu(
    cpu: NumbaBackend, task: str, gpu_bytes: Callable[[], float] | None
) -> CudaBackend:
    if gpu_bytes is None:
        raise NoGpuError(f"{task} has no GPU path")
    backend = CudaBackend(cpu)
    needed, free = gpu_bytes() + _CUDA_OVERHEAD, backend.free_bytes()
    if needed > free:
        raise NoGpuError(
            f"{task} needs about {needed / 1e9:.1f} GB of GPU memory, and "
            f"{free / 1e9:.1f} GB are free"
        )
    return backend
