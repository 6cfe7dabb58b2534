"""The penalties that sum norms over sources: "lasso", "group_lasso" and "dirty"."""

from functools import partial
from typing import Any

import numpy as np

from ..._utils.arguments import check_auto
from ..fit import Fit
from ..method import Method
from ..problem import Problem
from ..sparse import (
    PenaltyTuning,
    SparseModel,
    adapt_to_count,
    check_sparsity,
    sparse_gpu_bytes,
    tune,
    window_fits,
)
from ..windows import WINDOW_LENGTH
from .solver import (
    CoordinateSolver,
    Groups,
    individual_groups,
    join_groups,
    site_groups,
)


def fit_lasso(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    q: float = 1,
) -> Fit:
    """Find a few sources in each subject alone.

    This is the minimum current estimate of Uutela et al. (1999)
    :footcite:`UutelaEtAl1999`, and over a window the mixed-norm estimate of Gramfort et
    al. (2012) :footcite:`GramfortEtAl2012`. Each subject has its own penalty. The
    result's ``params["alpha"]`` lists them if they differ, and passing it back repeats
    the solve. See :doc:`/lasso`.

    Parameters
    ----------
    %(alpha)s
    %(n_sources)s
    %(q)s
    """
    check_sparsity(alpha, n_sources, q)
    groups = individual_groups(np.ones(1), problem.design.n_sources)
    return _fit(problem, groups, alpha, n_sources, q=q)


def fit_group_lasso(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    q: float = 1,
) -> Fit:
    """Find sources at the same few vertices of the template in all subjects.

    The penalty is that of Yuan and Lin (2006) :footcite:`YuanLin2006`, with one group
    for each vertex. See :doc:`/lasso`.

    Parameters
    ----------
    %(alpha)s
    %(n_sources)s
    %(q)s
    """
    check_sparsity(alpha, n_sources, q)
    return _fit(problem, site_groups(problem.source_sites), alpha, n_sources, q=q)


def fit_dirty(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    q: float = 1,
    beta: float | str = "auto",
) -> Fit:
    """Find sources that all subjects share, and others of each subject's own.

    The estimate is the sum of a group lasso and a lasso, after Jalali et al. (2010)
    :footcite:`JalaliEtAl2010`. See :doc:`/lasso`.

    Parameters
    ----------
    %(alpha)s
    %(n_sources)s
    %(q)s
    beta : "auto" | float
        The price of a source of one subject alone, as a fraction in (0, 1] of that of a
        shared one. ``"auto"`` is the inverse fourth root of the group's size.
    """
    check_sparsity(alpha, n_sources, q)
    n_subjects = len(problem.subjects)
    beta = check_auto(beta, "beta", 0, 1, above=True) or n_subjects**-0.25
    individual = individual_groups(np.full(n_subjects, beta), problem.design.n_sources)
    shared = site_groups(problem.source_sites)
    groups, part = (
        join_groups(shared, individual),
        CoordinateSolver(problem.design, shared),
    )
    return _fit(problem, groups, alpha, n_sources, part, q=q, beta=beta)


def _fit(
    problem: Problem,
    groups: Groups,
    alpha: float | str,
    n_sources: float | None,
    shared_part: CoordinateSolver | None = None,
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
        shared_part=shared_part,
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


_record = partial(
    Method,
    window_length=WINDOW_LENGTH,
    window_tuning=PenaltyTuning(),
    gpu_bytes=sparse_gpu_bytes,
    adapt=adapt_to_count,
)
LASSO = _record("lasso", "Lasso", fit_lasso, is_separate=True)
GROUP_LASSO = _record(
    "group_lasso", "Group lasso", fit_group_lasso, in_common="the same vertices"
)
DIRTY = _record("dirty", "Dirty model", fit_dirty, in_common="some of the vertices")
