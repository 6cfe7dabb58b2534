"""The hierarchical minimum norm: "hmne"."""

from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._operator.template import Template
from .._solvers.evidence import GammaPrior, Optimum, RowModel, maximise
from .._solvers.samplers import GibbsChain
from .._utils import (
    check_auto,
    check_flag,
    check_number,
    check_option,
    check_type,
    has_vertices,
)
from .gaussian import ADVICE, posterior_fits, temporal_modes
from .problem import LEAST_NOISE, Convergence, Fit, Problem
from .sampling import check_sampling, sample_densely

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
    """Estimate Gaussian sources that each have a precision of their own."""
    check_flag(shared, "shared")
    check_option(inference, ("vb", "gibbs"), "inference")
    hint = "At 0 the posterior is improper."
    gamma0 = check_number(gamma0, "gamma0", 0, above=True, hint=hint)
    sampling, seeds = check_sampling(n_chains, n_samples, random_state)
    problem = problem.on_strong_axes()
    models, modes = problem.inv._models, temporal_modes(problem)
    # The variance per source that would add 1 to a channel's, on average.
    filling = 1 / np.median(
        [
            factor**2 * np.einsum("ij,ij", model.gain, model.gain) / model.gain.shape[1]
            for model, factor in zip(models, problem.factors, strict=True)
        ]
    )
    alpha0 = check_auto(alpha0, "alpha0", 0, above=True) or float(
        1 / (_RESTING_SHARE * filling * problem.unit**2)
    )
    sites = [np.arange(count) for count in problem.n_sources]
    contrast = np.ones(max(problem.n_sources))
    if shared or prior is not None:
        sites, contrast = problem.anchors, _read_prior(prior, problem.inv._template)
    groups, jobs = problem.groups(shared), []
    for group in groups:
        # Alone, every source has a precision; in a group, every site.
        owners = [sites[s] if shared else np.arange(len(sites[s])) for s in group]
        own = contrast if shared else contrast[sites[group[0]]]
        model = RowModel(
            problem.backend,
            [models[s].gain for s in group],
            [np.repeat(indices, models[0].n_orient) for indices in owners],
            problem.factors[group],
            [modes[s] for s in group],
        )
        resting = own / (alpha0 * problem.unit**2)
        jobs.append(
            (model, _hyperprior(model, resting, gamma0), filling * own / own.mean())
        )
    optima = list(problem.run_jobs(_variational, jobs, progress="Precisions"))
    params = {
        "shared": bool(shared),
        "gamma0": gamma0,
        "alpha0": alpha0,
        "prior": prior,
        "inference": inference,
    }
    if inference == "gibbs":
        chains = [
            [
                GibbsChain(
                    model, hyper, best.weights, models[0].n_orient, LEAST_NOISE, seed
                )
                for seed in (parent.spawn(1)[0] for parent in seeds)
            ]
            for (model, hyper, _), best in zip(jobs, optima, strict=True)
        ]
        return sample_densely(problem, modes, chains, params | sampling)
    priors = [
        sparse.diags_array(
            np.sqrt(best.weights[owners[:: models[0].n_orient]]), format="csr"
        )
        for (model, _, _), best in zip(jobs, optima, strict=True)
        for owners in model.owners
    ]
    noise = np.concatenate([best.weights[-len(groups[0]) :] for best in optima])
    length = max(len(best.trace) for best in optima)
    trace = np.sum(
        [np.pad(o.trace, (0, length - len(o.trace)), "edge") for o in optima], axis=0
    )
    converged = all(best.converged for best in optima)
    return Fit(
        subjects=posterior_fits(problem, modes, priors, noise),
        params=params,
        noise_scale=np.sqrt(noise),
        convergence=Convergence(converged, n_iter=length - 1, advice=ADVICE),
        diagnostics={"free_energies": trace},
        free_energy=float(trace[-1]),
    )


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


def _variational(model: RowModel, prior: GammaPrior, filling: np.ndarray) -> Optimum:
    power = max(np.median([np.mean(data**2) for data in model.data]), 1)
    ones = np.ones(len(model.data))
    floor = np.r_[1e-6 * prior.scale[: len(filling)], LEAST_NOISE * ones]
    return maximise(model, prior, np.r_[power * filling, ones], floor, _TOL * len(ones))
