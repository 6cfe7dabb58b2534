"""The methods whose variances ReML fits: "iid", "coh", "ebb", "msp" and "cmem".

C = sum_k exp(h_k) Q_k, with each Q scaled to the data's power. The h have a Gaussian
prior of mean m and precision Pi. With P the Fisher information plus Pi,

    F = log N(Y | 0, C) - (h - m)' Pi (h - m) / 2 - log |P / Pi| / 2

In "cmem", parcel k is on with the prior chance a_k, and then has the covariance S_k.
With f_k = tr(U' L S_k L' U) / 2, the dual variable U maximises

    <U, Y> - sigma^2 |U|^2 / 2 - sum_k log(1 - a_k + a_k exp(f_k))
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import minimize
from scipy.special import expit, logit

from .._operator.template import bilateral_patches, grow_parcels
from .._utils.arguments import check_count, check_flag
from .._utils.parallel import stop_if_cancelled
from .evidence import (
    LogNormalPrior,
    Optimum,
    Reml,
    RowModel,
    adapt_to_sharing,
    finish_reml,
    maximise,
    reml,
    temporal_modes,
    weigh_factors,
    weighted_gram,
    white_factor,
)
from .fit import Fit
from .gaussian import dipole_bases, factor_fields
from .method import Method
from .problem import LEAST_NOISE, Problem
from .windows import WINDOW_LENGTH


def fit_iid(problem: Problem) -> Fit:
    """Estimate independent sources of one variance: a minimum norm that tunes itself.

    That variance and the noise are learned by restricted maximum likelihood, as in
    Friston et al. (2008) :footcite:`FristonEtAl2008`. See :doc:`/bayesian`.
    """
    return weigh_factors(problem, [[white_factor(problem.subjects[0])]], {})


IID = Method(
    name="iid",
    title="Independent and identically distributed sources",
    fit=fit_iid,
    is_separate=True,
)


# Coherent sources: "coh".


def fit_coh(problem: Problem) -> Fit:
    """Estimate a mixture of independent and locally coherent sources.

    Their two variances and the noise are learned by restricted maximum likelihood, as
    in Friston et al. (2008) :footcite:`FristonEtAl2008`. It smooths on the template, so
    it needs one. See :doc:`/bayesian`.
    """
    (subject,), (sites,) = problem.subjects, problem.source_sites
    factors = [white_factor(subject), problem.template.smoother[sites]]
    return weigh_factors(problem, [factors], {})


COH = Method(name="coh", title="Coherent sources", fit=fit_coh, is_separate=True)


# The empirical Bayes beamformer: "ebb".


def fit_ebb(problem: Problem) -> Fit:
    """Estimate independent sources whose variances are a beamformer's powers.

    This follows Belardinelli et al. (2012) :footcite:`BelardinelliEtAl2012`. See
    :doc:`/bayesian`.
    """
    (subject,), (modes,) = problem.subjects, temporal_modes(problem)
    power = _beamformer_power(subject.gain, subject.n_orient, modes)
    factor = sparse.diags_array(np.sqrt(power), format="csr")
    return weigh_factors(problem, [[factor]], {})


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


# Multiple sparse priors: "msp".

# Automatic relevance determination: a patch is off unless the data call for it.
_RELEVANCE_PRIOR = LogNormalPrior(mean=-32.0, variance=256.0)
_TOL = 0.02  # per subject


def fit_msp(problem: Problem, *, shared: bool = True, n_patches: int = 256) -> Fit:
    """Estimate a few patches, chosen by the whole group or by each subject.

    The patches are those of Friston et al. (2008) :footcite:`FristonEtAl2008`, and the
    group chooses them as in Litvak and Friston (2008) :footcite:`LitvakFriston2008`.
    See :doc:`/bayesian`.

    Parameters
    ----------
    shared : bool
        Whether the group chooses the patches, or each subject its own.
    n_patches : int
        The number of patches per hemisphere to choose from.
    """
    check_flag(shared, "shared")
    n_patches = check_count(n_patches, "n_patches")
    problem, template = problem.on_strong_axes(), problem.template
    on_template = bilateral_patches(template.smoother, template.positions, n_patches)
    patches = [on_template[sites] for sites in problem.source_sites]
    optimum = _choose_patches(problem, patches)
    deviations = sparse.diags_array(np.sqrt(optimum.weights))
    params = {"shared": bool(shared), "n_patches": n_patches}
    fit = weigh_factors(problem, [[factor @ deviations] for factor in patches], params)
    fit.convergence.converged &= optimum.converged
    fit.convergence.n_iter += len(optimum.trace) - 1
    return fit


def _choose_patches(problem: Problem, patches: list[sparse.csr_array]) -> Optimum:
    """Find each patch's variance, from the sum of the subjects' log evidences."""
    subjects, modes = problem.subjects, temporal_modes(problem)
    count, n_subjects = patches[0].shape[1], len(subjects)
    scales = np.array([subject.gain_scale for subject in subjects])
    fields = list(map(factor_fields, patches, (subject.gain for subject in subjects)))
    owners = np.repeat(np.arange(count), problem.n_orient)
    # Weights are relative to those at which one patch would give the data's power.
    powers = np.array([max(np.mean(data**2), LEAST_NOISE) for data in modes])
    traces = sum(
        scale**2 * np.bincount(owners, (rows**2).mean(axis=1))
        for scale, rows in zip(scales, fields, strict=True)
    )
    units = powers.sum() / np.where(traces > 0, traces, np.inf)
    fields = [(f * np.sqrt(units[owners, None])).astype(np.float32) for f in fields]
    least = np.full(count, np.exp(_RELEVANCE_PRIOR.mean))
    optimum = maximise(
        RowModel(problem.backend, fields, [owners] * n_subjects, scales, modes),
        _RELEVANCE_PRIOR,
        np.r_[np.full(count, 0.5 / count), powers / 2],
        np.r_[least, np.full(n_subjects, LEAST_NOISE)],
        _TOL * n_subjects,
    )
    optimum.weights = optimum.weights[:count] * units
    return optimum


MSP = Method(
    name="msp",
    title="Multiple sparse priors",
    fit=fit_msp,
    in_common="the variances of patches",
    window_length=WINDOW_LENGTH,
    adapt=adapt_to_sharing,
)


# Coherent maximum entropy on the mean: "cmem".


def fit_cmem(problem: Problem) -> Fit:
    """Estimate smooth parcels that are each on or off, in each subject alone.

    This follows Chowdhury et al. (2013) :footcite:`ChowdhuryEtAl2013`. It grows the
    parcels on the template, so it needs one. See :doc:`/bayesian`.
    """
    problem = problem.on_strong_axes()
    (subject,), (sites,) = problem.subjects, problem.source_sites
    prior, fit = coherent_mem(
        subject.gain * np.float64(subject.gain_scale),
        temporal_modes(problem)[0],
        sites,
        problem.template.adjacency,
        problem.template.smoother,
        LEAST_NOISE,
    )
    return finish_reml(problem, [prior], [fit], {})


CMEM = Method(
    name="cmem",
    title="Coherent maximum entropy on the mean",
    fit=fit_cmem,
    is_separate=True,
    window_length=WINDOW_LENGTH,
)


# Maximum entropy on the mean, with coherent parcels (Chowdhury et al., 2013).

_EXPLAINED, _PARCEL_ORDER = 0.95, 4
_LEAST_CHANCE, _MOST_CHANCE = 1e-3, 0.99


def coherent_mem(
    gain: np.ndarray,
    data: np.ndarray,
    source_sites: np.ndarray,
    adjacency: sparse.csr_array,
    smooth: sparse.csr_array,
    least_noise: float,
) -> tuple[sparse.csr_array, Reml]:
    """Find the Gaussian prior whose posterior mean is the MEM estimate.

    It returns the factor of that prior's covariance, and the fit of the noise and
    scale.
    """
    scores = _subspace_scores(gain, data, len(source_sites))
    at_sites = np.zeros(adjacency.shape[0])
    np.maximum.at(at_sites, source_sites, scores)
    parcels = grow_parcels(adjacency, at_sites, _PARCEL_ORDER)
    numbers, parcel_of_source = np.arange(parcels.max() + 1), parcels[source_sites]
    sizes = np.bincount(parcel_of_source, minlength=len(numbers))
    chances = np.where(sizes > 0, ndimage.median(scores, parcel_of_source, numbers), 0)
    chances = np.clip(chances, _LEAST_CHANCE, _MOST_CHANCE)

    plain = reml(data, [gain.T @ gain], least_noise)
    power = (
        (gain @ (plain.precision @ data.T)).reshape(len(source_sites), -1) ** 2
    ).sum(axis=1)
    variances = np.bincount(parcel_of_source, power, len(numbers)) / np.maximum(
        sizes, 1
    )
    within = smooth.tocoo(copy=True)
    within.data *= parcels[within.row] == parcels[within.col]
    factor = within.tocsr()[source_sites] @ sparse.diags_array(
        np.sqrt(variances[parcels])
    )
    rows = factor_fields(factor, gain)
    owners = np.repeat(parcels, len(rows) // len(parcels))

    fit = reml(data, [weighted_gram(rows, chances[owners])], least_noise)
    rows *= np.sqrt(fit.weights[0])
    active, converged = solve_dual(rows, owners, chances, data, fit.noise)
    fit.converged &= converged
    return factor @ sparse.diags_array(np.sqrt(fit.weights[0] * active[parcels])), fit


def _subspace_scores(gain: np.ndarray, data: np.ndarray, n_sources: int) -> np.ndarray:
    """Find how much of each source's best unit field lies in the data's subspace."""
    _, singular, axes = np.linalg.svd(data, full_matrices=False)
    explained = np.cumsum(singular**2)
    axes = axes[: 1 + (explained < _EXPLAINED * explained[-1]).sum()]
    overlaps = dipole_bases(gain, n_sources)[0] @ axes.T
    return np.linalg.eigvalsh(overlaps @ overlaps.swapaxes(1, 2))[:, -1]


def solve_dual(
    rows: np.ndarray,
    owners: np.ndarray,
    chances: np.ndarray,
    data: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, bool]:
    """Find each parcel's posterior chance of being on; also tell if that converged.

    It maximises ``<U, Y> - noise |U|^2 / 2 - sum_k log(1 - a_k + a_k exp(f_k))``, where
    ``f_k = |R_k U|^2 / 2`` and ``R_k`` are the rows that parcel ``k`` owns.
    """
    # At U = 0 the Hessian is this matrix; after it, the problem is well conditioned.
    hessian = weighted_gram(rows, chances[owners]) + noise * np.eye(rows.shape[1])
    basis = np.linalg.inv(np.linalg.cholesky(hessian)).T

    def expand(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dual = basis @ point.reshape(data.T.shape)
        products = rows @ dual
        energies = np.bincount(owners, (products**2).sum(axis=1), len(chances)) / 2
        return dual, products, energies + logit(chances)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        stop_if_cancelled()
        dual, products, log_odds = expand(point)
        value = (
            np.vdot(noise * dual / 2 - data.T, dual) + np.logaddexp(0, log_odds).sum()
        )
        slope = (
            noise * dual - data.T + rows.T @ (expit(log_odds)[owners, None] * products)
        )
        return float(value), (basis.T @ slope).ravel()

    options = {"ftol": 1e-13, "gtol": 1e-6}
    best = minimize(
        objective, np.zeros(data.size), jac=True, method="L-BFGS-B", options=options
    )
    return expit(expand(best.x)[2]), bool(np.abs(best.jac).max() < 1e-3)
