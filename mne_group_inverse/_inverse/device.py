"""Choosing where to compute."""

import joblib
from joblib.parallel import get_active_backend
from mne.utils import logger

from .._backends import CudaBackend, NoGpuError, NumbaBackend
from .._methods import GPU_METHODS, Recording
from .._operator import GroupInverse
from .._parallel import check_n_jobs
from .._utils import check_option

_CUDA_OVERHEAD = 0.5e9  # bytes, for the libraries' work space
# A solve holds about this many arrays of (subject, source, orient, component).
_N_WORK_ARRAYS, _N_COMPONENTS = 4, 32
# A blob has a triangle of at most 64 axes, and a copy while the blobs are pruned.
_MOST_BLOBS, _BLOB_BYTES = 3000, 1.7 * 8 * 64 * 65 / 2


def select_backend(
    device: str, n_jobs: int | None, task: str, gpu_bytes: float | None
) -> CudaBackend | NumbaBackend:
    """Get the backend for a task that needs so much GPU memory, or (None) the CPU."""
    check_option(device, ("auto", "cpu", "cuda"), "device")
    n_cores = count_cores(n_jobs)
    if device != "cpu":
        try:
            backend = _open_gpu(task, gpu_bytes)
        except NoGpuError as error:
            if device == "cuda":
                raise RuntimeError(
                    f'device="cuda" is not possible: {error}. Use device="auto" or '
                    '"cpu", or see "GPUs and clusters" in the manual.'
                ) from error
            logger.info("    Using the CPU: %s", " ".join(str(error).split()))
        else:
            logger.info("    Using the GPU")
            return backend
    return NumbaBackend(n_cores)


def method_backend(
    device: str,
    n_jobs: int | None,
    method: str,
    inv: GroupInverse,
    recordings: list[Recording],
) -> CudaBackend | NumbaBackend:
    """Get the backend for a method on these data."""
    n_times = max(len(own.times) for own in recordings)
    gpu_bytes = _solver_bytes(inv, n_times) if method in GPU_METHODS else None
    if method == "champagne":
        gpu_bytes = len(inv) * min(len(inv._template.sites), _MOST_BLOBS) * _BLOB_BYTES
    return select_backend(device, n_jobs, f"method {method!r}", gpu_bytes)


def count_cores(n_jobs: int | None) -> int:
    """Count the cores of this machine to use; joblib would count a cluster's."""
    check_n_jobs(n_jobs)
    n_jobs = n_jobs or get_active_backend()[1] or NumbaBackend().n_threads
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


def _solver_bytes(inv: GroupInverse, n_times: int) -> float:
    """Estimate the GPU memory of a sparse solve."""
    gains = {id(model.gain): model.gain for model in inv._models}.values()
    n_rows = len(inv) * max(map(len, gains))
    work = _N_WORK_ARRAYS * n_rows * min(n_times, _N_COMPONENTS)
    # The transport kernel links a source to a tenth of the cortex, twice over in f32.
    kernel = len(inv._template.sites) ** 2 / 10 if inv._has_template else 0
    return 8 * (sum(gain.size for gain in gains) + work + kernel)


def _open_gpu(task: str, gpu_bytes: float | None) -> CudaBackend:
    if gpu_bytes is None:
        raise NoGpuError(f"{task} has no GPU path")
    backend = CudaBackend()
    needed, free = gpu_bytes + _CUDA_OVERHEAD, backend.free_bytes()
    if needed > free:
        raise NoGpuError(
            f"{task} needs about {needed / 1e9:.1f} GB of GPU memory, and "
            f"{free / 1e9:.1f} GB are free"
        )
    return backend
