"""Maximum entropy on the mean, with coherent parcels (Chowdhury et al., 2013)."""

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import minimize
from scipy.special import expit, logit

from .._backends._job import stop_if_cancelled
from .evidence.reml import Reml, reml
from .evidence.rows import weighted_gram
from .mesh import grow_parcels
from .posterior import root_fields
from .scan import dipole_bases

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

    It returns the root of that prior's covariance, and the fit of the noise and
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
    root = within.tocsr()[source_sites] @ sparse.diags_array(
        np.sqrt(variances[parcels])
    )
    rows = root_fields(root, gain)
    owners = np.repeat(parcels, len(rows) // len(parcels))

    fit = reml(data, [weighted_gram(rows, chances[owners])], least_noise)
    rows *= np.sqrt(fit.weights[0])
    active, converged = solve_dual(rows, owners, chances, data, fit.noise)
    fit.converged &= converged
    return root @ sparse.diags_array(np.sqrt(fit.weights[0] * active[parcels])), fit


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
