"""The hierarchical minimum norm: "hmne"."""

from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._operator.template import Template
from .._solvers.evidence.ascent import GammaPrior, Optimum, maximise
from .._solvers.evidence.rows import RowModel
from .._solvers.samplers.gibbs import GibbsChain
from .._utils import (
    check_auto,
    check_flag,
    check_number,
    check_option,
    check_type,
    has_vertices,
)
from .base.fit import Convergence, Fit
from .base.method import Method
from .base.problem import Problem
from .base.subject import LEAST_NOISE
from .base.windows import WINDOW_LENGTH
from .common.gaussian import ADVICE, adapt_to_sharing, posterior_fits, temporal_modes
from .common.sampling import chain_seeds, check_sampling, sample_densely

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
    roots = [sparse.diags_array(deviations[i], format="csr") for i in owners]
    return Fit(
        subjects=posterior_fits(problem, roots, noise),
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
