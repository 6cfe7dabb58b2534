"""Coherent maximum entropy on the mean: "cmem"."""

import numpy as np
from scipy import sparse

from .._solvers.evidence import Reml
from .._solvers.mem import coherent_mem
from .._solvers.mesh import smoother
from .gaussian import finish_reml, temporal_modes
from .problem import LEAST_NOISE, Fit, Problem


def fit_cmem(problem: Problem) -> Fit:
    """Estimate smooth parcels that are each on or off, in each subject alone."""
    problem = problem.on_strong_axes()
    adjacency, modes = (
        problem.once("adjacency", problem.inv._template.adjacency),
        temporal_modes(problem),
    )
    smooth = smoother(adjacency)
    jobs = [
        (
            model.gain,
            problem.factors[s],
            modes[s],
            problem.anchors[s],
            adjacency,
            smooth,
        )
        for s, model in enumerate(problem.inv._models)
    ]
    priors, fits = zip(*problem.run_jobs(_solve, jobs, progress="Parcels"), strict=True)
    return finish_reml(problem, modes, priors, fits, {})


def _solve(
    gain: np.ndarray,
    scale: float,
    data: np.ndarray,
    anchors: np.ndarray,
    adjacency: sparse.csr_array,
    smooth: sparse.csr_array,
) -> tuple[sparse.csr_array, Reml]:
    return coherent_mem(
        gain * np.float64(scale), data, anchors, adjacency, smooth, LEAST_NOISE
    )
