"""The empirical Bayes beamformer: "ebb"."""

import numpy as np
from scipy import sparse

from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .common.gaussian import temporal_modes, weigh_roots


def fit_ebb(problem: Problem) -> Fit:
    """Estimate independent sources whose variances are a beamformer's powers.

    This follows Belardinelli et al. (2012) :footcite:`BelardinelliEtAl2012`. See
    :doc:`/bayesian`.
    """
    (subject,), (modes,) = problem.subjects, temporal_modes(problem)
    power = _beamformer_power(subject.gain, subject.n_orient, modes)
    root = sparse.diags_array(np.sqrt(power), format="csr")
    return weigh_roots(problem, [[root]], {})


def _beamformer_power(gain: np.ndarray, n_orient: int, data: np.ndarray) -> np.ndarray:
    """Compute ``l' l / l' R^-1 l``; R is the data's covariance plus the noise's."""
    covariance = data.T @ data / len(data) + np.eye(data.shape[1])
    whitened = gain @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    plain, reduced = (
        np.einsum("ij,ij->i", rows, rows).reshape(-1, n_orient).sum(axis=1)
        for rows in (gain, whitened)
    )
    return plain / np.maximum(reduced, 1e-300)


EBB = Method(
    name="ebb", title="Empirical Bayes beamformer", fit=fit_ebb, is_separate=True
)
