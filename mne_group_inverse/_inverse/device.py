"""Choosing where to compute."""

import joblib

from .._backends import NumbaBackend
from .._utils import check_option, check_type


def select_backend(device: str, n_jobs: int | None) -> NumbaBackend:
    """Get the backend for a user's ``device`` and ``n_jobs``."""
    check_option(device, ("auto", "cpu", "cuda"), "device")
    if device == "cuda":
        raise ValueError('This release has no CUDA kernels. Use device="cpu".')
    if n_jobs is None:
        return NumbaBackend()
    check_type(n_jobs, int, "n_jobs", "an integer or None")
    return NumbaBackend(joblib.effective_n_jobs(n_jobs))
