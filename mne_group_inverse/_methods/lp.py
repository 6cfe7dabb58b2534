"""The l^p model: "lp"."""

from typing import Any

import numpy as np

from .._solvers.champagne.constants import MAX_AXES
from .._solvers.samplers import LpChain, source_covariances
from .base import LEAST_NOISE, Fit, Method, Problem
from .common.gaussian import temporal_modes
from .common.sampling import chain_seeds, check_sampling, sample_densely


def fit_lp(
    problem: Problem,
    *,
    n_chains: int = 2,
    n_samples: int = 200,
    random_state: Any = None,
) -> Fit:
    """Sample each subject's currents, with the order of the prior's norm unknown.

    The order lies between 1, the minimum current, and 2, the minimum norm, as in
    Auranen et al. (2005) :footcite:`AuranenEtAl2005`. See :doc:`/bayesian`.

    Parameters
    ----------
    %(sampling)s
    """
    params = check_sampling(n_chains, n_samples, random_state)
    (subject,), (modes,) = problem.subjects, temporal_modes(problem)
    covariances = source_covariances(subject.gain, subject.n_orient, MAX_AXES)
    model = subject.gain, covariances, subject.gain_scale, modes, LEAST_NOISE
    chains = [LpChain(*model, seed) for seed in chain_seeds(params, subject)]
    fit = sample_densely(problem, chains, params)
    fit.diagnostics["p"] = np.concatenate([chain.traces["p"] for chain in chains])[None]
    return fit


METHOD = Method(name="lp", title="Norm of unknown order", fit=fit_lp, is_separate=True)
