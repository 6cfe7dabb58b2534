"""Sums of norms over sources: "lasso", "group_lasso" and "dirty"."""

from typing import Any

import numpy as np

from .._solvers.coordinate import (
    CoordinateSolver,
    Groups,
    individual_groups,
    join_groups,
    site_groups,
)
from .._solvers.temporal import compress
from .._utils import check_auto
from .problem import Fit, Problem
from .sparse import SparseModel, window_fits
from .tuning import check_sparsity, tune


def fit_lasso(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    q: float = 1,
) -> Fit:
    """Find sparse sources in each subject alone."""
    check_sparsity(alpha, n_sources, q)
    # Undoing the factors gives every subject the same threshold in units of its noise.
    groups = individual_groups(problem.factors, problem.design.n_sources)
    return _fit(problem, groups, alpha, n_sources, q=q)


def fit_group_lasso(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    q: float = 1,
) -> Fit:
    """Find sources at the same few vertices of the template in all subjects."""
    check_sparsity(alpha, n_sources, q)
    return _fit(problem, site_groups(problem.anchors), alpha, n_sources, q=q)


def fit_dirty(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    q: float = 1,
    beta: float | str = "auto",
) -> Fit:
    """Find sources that all subjects share, and others of each subject's own."""
    check_sparsity(alpha, n_sources, q)
    n_subjects = len(problem.inv)
    beta = check_auto(beta, "beta", 0, 1, above=True) or n_subjects**-0.25
    individual = individual_groups(np.full(n_subjects, beta), problem.design.n_sources)
    groups = join_groups(site_groups(problem.anchors), individual)
    return _fit(problem, groups, alpha, n_sources, q=q, beta=beta)


def _fit(
    problem: Problem,
    groups: Groups,
    alpha: float | str,
    n_sources: float | None,
    **params: Any,
) -> Fit:
    solver = CoordinateSolver(problem.design, groups)
    model = SparseModel(
        problem.design,
        solver,
        compress(problem.whitened, problem.n_independent),
        problem.n_independent,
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
        noise_scale=np.ones(len(problem.inv)),
        convergence=model.convergence,
        tuning_curve=model.tuning_curve,
    )
