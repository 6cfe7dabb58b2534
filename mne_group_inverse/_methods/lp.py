"""The l^p model: "lp"."""

from typing import Any

import numpy as np

from .._solvers.samplers import LpChain
from .gaussian import temporal_modes
from .problem import LEAST_NOISE, Fit, Problem
from .sampling import check_sampling, sample_densely


def fit_lp(
    problem: Problem,
    *,
    n_chains: int = 2,
    n_samples: int = 1000,
    random_state: Any = None,
) -> Fit:
    """Sample each subject's currents, with the order of the prior's norm unknown."""
    params, seeds = check_sampling(n_chains, n_samples, random_state)
    modes = temporal_modes(problem)
    chains = [
        [
            LpChain(
                model.gain, factor, data, model.n_orient, LEAST_NOISE, seed.spawn(1)[0]
            )
            for seed in seeds
        ]
        for model, factor, data in zip(
            problem.inv._models, problem.factors, modes, strict=True
        )
    ]
    fit = sample_densely(problem, modes, chains, params)
    fit.diagnostics["p"] = np.array(
        [np.concatenate([chain.traces["p"] for chain in own]) for own in chains]
    )
    return fit
