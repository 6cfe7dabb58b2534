"""The solve behind the methods whose penalty is a sum of norms over sources."""

from typing import Any

import numpy as np

from ..._solvers.coordinate import CoordinateSolver, Groups
from ..base import Fit, Problem
from .sparse import SparseModel, window_fits
from .tuning import tune


def fit_norms(
    problem: Problem,
    groups: Groups,
    alpha: float | str,
    n_sources: float | None,
    **params: Any,
) -> Fit:
    """Tune, solve and debias. ``params`` are reported, and hold ``q``."""
    solver = CoordinateSolver(problem.design, groups)
    model = SparseModel(
        problem.design,
        solver,
        problem.components,
        [subject.patterns for subject in problem.subjects],
        params["q"],
        learn_noise=False,
    )
    # In noise, a norm of n numbers is about sqrt(n), and the largest of them exceeds
    # that by about 3. The best penalty lies just above the typical one.
    typical = np.sqrt(len(model.data[0]) * np.bincount(groups.group).max())
    margin = (typical + 0.4) / (typical + 3)
    alpha, estimate = tune(problem, model, alpha, n_sources, margin)
    return Fit(
        subjects=window_fits(problem, model, estimate),
        params={"alpha": alpha, **params},
        noise_scale=np.ones(len(problem.subjects)),
        convergence=model.convergence,
        tuning_curve=model.tuning_curve,
    )
