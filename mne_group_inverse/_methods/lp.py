"""The l^p model: "lp"."""

from typing import Any

import numpy as np

from .._solvers.champagne.constants import MAX_AXES
from .._solvers.posterior import Posterior, gaussian_posterior
from .._solvers.samplers.lp import LpChain, source_covariances
from .._solvers.temporal import split_window
from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .base.subject import LEAST_NOISE
from .common.gaussian import temporal_modes, white_root
from .common.sampling import chain_seeds, check_sampling, sample_densely


def fit_lp(
    problem: Problem,
    *,
    n_chains: int = 2,
    n_samples: int = 100,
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

    def add_rest(leading: Posterior) -> Posterior:
        """Estimate what the components leave of the window, under a Gaussian prior."""
        if not (
            rest := split_window(subject.data, modes, subject.recording.weights)[1:]
        ):
            return leading
        width, noise = (
            np.mean([c.traces[k] for c in chains]) for k in ("width", "noise")
        )
        gain = subject.gain * np.float64(subject.gain_scale)
        root = np.exp(width) * white_root(subject)
        return leading + gaussian_posterior(
            gain, root, noise, rest, problem.is_detailed
        )

    fit = sample_densely(problem, chains, params, add_rest)
    fit.diagnostics["p"] = np.concatenate([chain.traces["p"] for chain in chains])[None]
    return fit


LP = Method(name="lp", title="Norm of unknown order", fit=fit_lp, is_separate=True)
