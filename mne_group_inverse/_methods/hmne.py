"""The hierarchical minimum norm: "hmne".

With w = 1 / E[alpha] and C_s = L_s diag(w) L_s' + sigma_s^2 I, the variational free
energy is sum_s log N(Y_s | 0, C_s) - gamma0 sum (log(alpha0 w) + 1 / (alpha0 w)), plus
a constant. MacKay's steps raise it. Gibbs sampling starts from that solution.
"""

from __future__ import annotations

from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.special import gammainc, gammaincinv

from .._operator.template import Template
from .._utils.arguments import (
    check_auto,
    check_flag,
    check_number,
    check_option,
    check_type,
    has_vertices,
)
from .evidence import (
    ADVICE,
    GammaPrior,
    Optimum,
    RowModel,
    adapt_to_sharing,
    maximise,
    posterior_fits,
    temporal_modes,
    weighted_gram,
)
from .fit import Convergence, Fit
from .gaussian import GaussianEstimator
from .method import Method
from .problem import LEAST_NOISE, Problem
from .sampling import DenseChain, chain_seeds, check_sampling, sample_densely
from .windows import WINDOW_LENGTH

_TOL = 0.05  # per subject
# By default, sources at their prior variance together add this share to the noise.
_RESTING_SHARE = 0.01
_NOISE_SHAPE = 1.0
_PRIOR_CONTRAST = 100  # a spatial prior's peak has this many times the resting variance


def fit_hmne(
    problem: Problem,
    *,
    shared: bool = True,
    gamma0: float = 0.01,
    alpha0: float | str = "auto",
    prior: Any = None,
    inference: str = "vb",
    n_chains: int = 2,
    n_samples: int = 300,
    random_state: Any = None,
) -> Fit:
    """Estimate Gaussian sources that each have a precision of their own.

    This follows Sato et al. (2004) :footcite:`SatoEtAl2004` and Nummenmaa et al. (2007)
    :footcite:`NummenmaaEtAl2007`; sharing the precisions is this package's addition.
    See :doc:`/bayesian`.

    Parameters
    ----------
    shared : bool
        Whether the group shares the precisions, or each subject has its own.
    gamma0 : float
        The shape of their Gamma prior. Small values are sparse; large ones give the
        minimum norm.
    alpha0 : "auto" | float
        Their prior mean, in 1 / (A m)² per temporal component. With ``"auto"``, all
        sources at rest together add a hundredth to the noise.
    prior : source estimate | None
        A non-negative map on the template, from functional MRI say. It raises the prior
        variance, up to 100 times at its peak; ``gamma0`` says how firmly.
    inference : "vb" | "gibbs"
        Variational Bayes, or Gibbs sampling. The remaining parameters are for sampling.
    %(sampling)s
    """
    check_flag(shared, "shared")
    check_option(inference, ("vb", "gibbs"), "inference")
    hint = "At 0 the posterior is improper."
    gamma0 = check_number(gamma0, "gamma0", 0, above=True, hint=hint)
    sampling = check_sampling(n_chains, n_samples, random_state)
    problem = problem.on_strong_axes()
    subjects, n_orient = problem.subjects, problem.n_orient
    gains = [subject.gain for subject in subjects]
    scales = np.array([subject.gain_scale for subject in subjects])
    # The variance per source at which all of them would equal the noise, on average.
    powers = [np.einsum("ij,ij", gain, gain) / gain.shape[1] for gain in gains]
    noise_equivalent = 1 / np.median(scales**2 * powers)
    alpha0 = check_auto(alpha0, "alpha0", 0, above=True) or float(
        1 / (_RESTING_SHARE * noise_equivalent * problem.unit**2)
    )
    owners, contrast = _assign_precisions(problem, shared, prior)
    of_rows = [np.repeat(indices, n_orient) for indices in owners]
    model = RowModel(problem.backend, gains, of_rows, scales, temporal_modes(problem))
    hyperprior = _hyperprior(model, contrast / (alpha0 * problem.unit**2), gamma0)
    best = _variational(
        model, hyperprior, noise_equivalent * contrast / contrast.mean()
    )
    params = {
        "shared": bool(shared),
        "gamma0": gamma0,
        "alpha0": alpha0,
        "prior": prior,
        "inference": inference,
    }
    if inference == "gibbs":
        start = model, hyperprior, best.weights, n_orient, LEAST_NOISE
        seeds = chain_seeds(sampling, None if shared else subjects[0])
        chains = [GibbsChain(*start, seed.spawn(1)[0]) for seed in seeds]
        return sample_densely(problem, chains, params | sampling)
    deviations, noise = np.sqrt(best.weights), best.weights[-len(subjects) :]
    factors = [sparse.diags_array(deviations[i], format="csr") for i in owners]
    return Fit(
        subjects=posterior_fits(problem, factors, noise),
        params=params,
        noise_scale=np.sqrt(noise),
        convergence=Convergence(best.converged, None, len(best.trace) - 1, ADVICE),
        diagnostics={"free_energies": best.trace},
        free_energy=float(best.trace[-1]),
    )


def _assign_precisions(
    problem: Problem, shared: bool, prior: Any
) -> tuple[list[np.ndarray], np.ndarray]:
    """Find each source's precision, and each precision's relative prior variance.

    In a group, every site has a precision; in a subject alone, every source.
    """
    if shared:
        return problem.source_sites, _read_prior(prior, problem.template)
    sources = np.arange(problem.subjects[0].n_sources)
    if prior is None:
        return [sources], np.ones(len(sources))
    return [sources], _read_prior(prior, problem.template)[problem.source_sites[0]]


def _read_prior(prior: Any, template: Template) -> np.ndarray:
    """Turn a user's map into each site's prior variance, relative to the least."""
    if prior is None:
        return np.ones(len(template.sites))
    kinds = (mne.SourceEstimate, mne.VolSourceEstimate, mne.MixedSourceEstimate)
    check_type(prior, kinds, "prior", "a source estimate on the template")
    if not has_vertices(prior, template.vertices):
        raise ValueError("prior is not on the template's vertices. Morph it to them.")
    values = prior.data[template.sites]
    is_map = values.shape[1] == 1 and np.isrealobj(values) and np.isfinite(values).all()
    if not (is_map and values.min() >= 0 and values.max() > 0):
        raise ValueError(
            "prior must have one sample, with finite values of at least 0, and not be "
            "empty. Set a statistical map's negative values to zero."
        )
    return 1 + (_PRIOR_CONTRAST - 1) * values[:, 0] / values.max()


def _hyperprior(model: RowModel, resting: np.ndarray, gamma0: float) -> GammaPrior:
    counts = sum(
        len(data) * np.bincount(owners, minlength=len(resting))
        for owners, data in zip(model.owners, model.data, strict=True)
    )
    ones = np.ones(len(model.data))
    return GammaPrior(
        scale=np.r_[resting, ones],
        shape=np.r_[np.full(len(resting), gamma0), _NOISE_SHAPE * ones],
        count=np.r_[counts, [data.size for data in model.data]],
    )


def _variational(model: RowModel, prior: GammaPrior, start: np.ndarray) -> Optimum:
    power = max(np.median([np.mean(data**2) for data in model.data]), 1)
    ones = np.ones(len(model.data))
    floor = np.r_[1e-6 * prior.scale[: len(start)], LEAST_NOISE * ones]
    return maximise(model, prior, np.r_[power * start, ones], floor, _TOL * len(ones))


HMNE = Method(
    name="hmne",
    title="Hierarchical minimum norm",
    fit=fit_hmne,
    in_common="the variances of sources",
    window_length=WINDOW_LENGTH,
    adapt=adapt_to_sharing,
)


# Gibbs sampling of Gaussian currents and their Gamma-distributed precisions.


class GibbsChain(DenseChain):
    """The model whose variational free energy is ``model`` plus ``prior``.

    ``start`` has the variances of the sites, and then of each subject's noise, which
    stays above ``least_noise``.
    """

    def __init__(
        self,
        model: RowModel,
        prior: GammaPrior,
        start: np.ndarray,
        n_orient: int,
        least_noise: float,
        seed: np.random.SeedSequence,
    ) -> None:
        self.model, self.prior, self.least_noise = model, prior, least_noise
        self.variances = start
        shapes = [
            (len(rows) // n_orient, n_orient, len(data))
            for rows, data in zip(model.rows, model.data, strict=True)
        ]
        super().__init__([np.zeros(shape) for shape in shapes], seed)

    def step(self) -> dict[str, float | np.ndarray]:
        """Draw all currents at once, and then all precisions."""
        model, prior, n_subjects = self.model, self.prior, len(self.currents)
        energies = np.zeros(len(self.variances))
        for s, owners in enumerate(model.owners):
            currents, residual = self._draw_currents(s)
            self.currents[s] = currents.reshape(self.currents[s].shape)
            energies += np.bincount(owners, (currents**2).sum(axis=1), len(energies))
            energies[s - n_subjects] = (residual**2).sum()
        shapes = prior.shape + prior.count / 2
        rates = prior.shape * prior.scale + energies / 2
        precisions = self.rng.gamma(shapes) / rates
        shape, rate = shapes[-n_subjects:], rates[-n_subjects:]
        chances = self.rng.random(n_subjects) * gammainc(shape, rate / self.least_noise)
        # A chance that underflows means that all the mass is at the bound.
        precisions[-n_subjects:] = np.where(
            chances > 0, gammaincinv(shape, chances) / rate, 1 / self.least_noise
        )
        # Sites with no source in any subject follow the prior, whose draws can
        # underflow.
        self.variances = 1 / np.maximum(precisions, 1e-300)
        return {
            "noise": self.variances[-n_subjects:],
            "power": np.log(energies[:-n_subjects].sum()),
        }

    def _draw_currents(self, s: int) -> tuple[np.ndarray, np.ndarray]:
        """Correct a draw from the prior by the misfit of its own noisy field."""
        rows, data = self.model.rows[s], self.model.data[s]
        scale = np.sqrt(self.model.squared_scales[s])
        variances = self.variances[self.model.owners[s]]
        noise = self.variances[s - len(self.currents)]
        currents = np.sqrt(variances)[:, None] * self.rng.standard_normal(
            (len(rows), len(data))
        )
        error = np.sqrt(noise) * self.rng.standard_normal(data.shape)
        misfit = data - scale * (currents.T.astype(np.float32) @ rows) - error
        covariance = weighted_gram(rows, scale**2 * variances) + noise * np.eye(
            data.shape[1]
        )
        precision = np.linalg.inv(covariance)
        cross = (scale * variances[:, None]).astype(np.float32) * rows
        currents += GaussianEstimator.from_precision(cross, precision).mean(misfit)
        return currents, error + noise * misfit @ precision
