"""SPM's family: "iid", "coh", "ebb" and "msp"."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._backends import Backend
from .._solvers.evidence import LogNormalPrior, Optimum, RowModel, maximise
from .._solvers.mesh import bilateral_patches, smoother
from .._solvers.posterior import factor_fields
from .._utils import check_count, check_flag
from .gaussian import temporal_modes, weigh_factors
from .problem import LEAST_NOISE, Fit, Problem

_ARD_PRIOR = LogNormalPrior(mean=-32.0, variance=256.0)
_ARD_TOL = 0.02  # per subject


def fit_iid(problem: Problem) -> Fit:
    """Estimate independent sources of one variance: the minimum norm, self-tuned."""
    factors = [[_identity(count)] for count in problem.n_sources]
    return weigh_factors(problem, temporal_modes(problem), factors, {})


def fit_coh(problem: Problem) -> Fit:
    """Estimate a mixture of independent and locally coherent sources."""
    smooth = smoother(problem.once("adjacency", problem.inv._template.adjacency))
    factors = [[_identity(len(own)), smooth[own]] for own in problem.anchors]
    return weigh_factors(problem, temporal_modes(problem), factors, {})


def fit_ebb(problem: Problem) -> Fit:
    """Estimate independent sources whose variances are a beamformer's powers."""
    modes = temporal_modes(problem)
    jobs = [
        (model.gain, model.n_orient, data)
        for model, data in zip(problem.inv._models, modes, strict=True)
    ]
    factors = [
        [sparse.diags_array(np.sqrt(power), format="csr")]
        for power in problem.run_jobs(_beamformer_power, jobs)
    ]
    return weigh_factors(problem, modes, factors, {})


def fit_msp(problem: Problem, *, shared: bool = True, n_patches: int = 256) -> Fit:
    """Estimate a few patches, chosen by the whole group or by each subject."""
    check_flag(shared, "shared")
    n_patches = check_count(n_patches, "n_patches")
    problem = problem.on_strong_axes()
    template, modes = problem.inv._template, temporal_modes(problem)
    patches = bilateral_patches(
        smoother(problem.once("adjacency", template.adjacency)),
        template.positions,
        n_patches,
    )
    own = [patches[anchors] for anchors in problem.anchors]
    groups = problem.groups(shared)
    jobs = [
        (
            problem.backend,
            [problem.inv._models[s].gain for s in group],
            problem.factors[group],
            [own[s] for s in group],
            [modes[s] for s in group],
        )
        for group in groups
    ]
    optima = list(problem.run_jobs(_choose_patches, jobs, progress="Patches"))
    factors = [
        [own[s] @ sparse.diags_array(np.sqrt(optimum.weights))]
        for group, optimum in zip(groups, optima, strict=True)
        for s in group
    ]
    params = {"shared": bool(shared), "n_patches": n_patches}
    fit = weigh_factors(problem, modes, factors, params)
    fit.convergence.converged &= all(optimum.converged for optimum in optima)
    fit.convergence.n_iter += sum(len(optimum.trace) - 1 for optimum in optima)
    return fit


def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def _beamformer_power(gain: np.ndarray, n_orient: int, data: np.ndarray) -> np.ndarray:
    """Compute ``l' l / l' R^-1 l``; R is the data's covariance plus the noise's."""
    covariance = data.T @ data / len(data) + np.eye(data.shape[1])
    whitened = gain @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    plain, reduced = (
        np.einsum("ij,ij->i", rows, rows).reshape(-1, n_orient).sum(axis=1)
        for rows in (gain, whitened)
    )
    return plain / np.maximum(reduced, 1e-300)


def _choose_patches(
    backend: Backend,
    gains: Sequence[np.ndarray],
    scales: np.ndarray,
    patches: Sequence[sparse.csr_array],
    data: Sequence[np.ndarray],
) -> Optimum:
    """Find each patch's variance by ARD, on the sum of the subjects' log evidences."""
    count, n_subjects = patches[0].shape[1], len(data)
    rows = [factor_fields(own, gain) for own, gain in zip(patches, gains, strict=True)]
    owners = np.repeat(np.arange(count), len(rows[0]) // count)
    # Weights are relative to those at which one patch would give the data's power.
    powers = np.array([max(np.mean(own**2), LEAST_NOISE) for own in data])
    traces = sum(
        scale**2 * np.bincount(owners, (own**2).mean(axis=1))
        for scale, own in zip(scales, rows, strict=True)
    )
    units = powers.sum() / np.where(traces > 0, traces, np.inf)
    rows = [(own * np.sqrt(units[owners, None])).astype(np.float32) for own in rows]
    optimum = maximise(
        RowModel(backend, rows, [owners] * n_subjects, scales, data),
        _ARD_PRIOR,
        np.r_[np.full(count, 0.5 / count), powers / 2],
        np.r_[
            np.full(count, np.exp(_ARD_PRIOR.mean)), np.full(n_subjects, LEAST_NOISE)
        ],
        _ARD_TOL * n_subjects,
    )
    optimum.weights = optimum.weights[:count] * units
    return optimum
