"""From a Gaussian prior on each subject's sources to a ``Fit``.

A prior is given by a sparse factor F, as (source, any): its covariance is ``F F'`` for
each orientation.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._solvers.evidence import Reml, reml
from .._solvers.posterior import (
    Posterior,
    factor_fields,
    gaussian_posterior,
    split_window,
)
from .._solvers.temporal import compress
from .problem import LEAST_NOISE, Convergence, Fit, Problem, SubjectFit

MAX_MODES = 16
ADVICE = "The evidence still rose slowly after the last step."


def temporal_modes(problem: Problem) -> list[np.ndarray]:
    """Reduce each window to the components that its variances are learned from."""
    return [
        own[:MAX_MODES] for own in compress(problem.whitened, problem.n_independent)
    ]


def weigh_factors(
    problem: Problem,
    modes: list[np.ndarray],
    factors: Sequence[Sequence[sparse.csr_array]],
    params: dict[str, Any],
) -> Fit:
    """Fit each subject's noise, and the weight of each of its factors, by ReML."""
    jobs = [
        (model.gain, scale, own, data)
        for model, scale, own, data in zip(
            problem.inv._models, problem.factors, factors, modes, strict=True
        )
    ]
    fits = list(problem.run_jobs(fit_factors, jobs, progress="Variances"))
    priors = [
        sparse.hstack(
            [
                root * factor
                for root, factor in zip(np.sqrt(fit.weights), own, strict=True)
            ],
            format="csr",
        )
        for fit, own in zip(fits, factors, strict=True)
    ]
    return finish_reml(problem, modes, priors, fits, params)


def fit_factors(
    gain: np.ndarray,
    scale: float,
    factors: Sequence[sparse.csr_array],
    data: np.ndarray,
    n_independent: float | None = None,
) -> Reml:
    """Run one subject's ReML."""
    fields = (scale * factor_fields(factor, gain) for factor in factors)
    return reml(data, [own.T @ own for own in fields], LEAST_NOISE, n_independent)


def finish_reml(
    problem: Problem,
    modes: list[np.ndarray],
    priors: Sequence[sparse.csr_array],
    fits: Sequence[Reml],
    params: dict[str, Any],
) -> Fit:
    """Report each subject's ReML, with the posterior under its fitted prior."""
    noise = np.array([fit.noise for fit in fits])
    return Fit(
        subjects=posterior_fits(problem, modes, priors, noise),
        params=params,
        noise_scale=np.sqrt(noise),
        convergence=reml_convergence(fits),
        free_energy=sum(fit.free_energy for fit in fits),
    )


def reml_convergence(fits: Sequence[Reml]) -> Convergence:
    """Sum up how some fits ended."""
    converged, n_iter = all(f.converged for f in fits), sum(f.n_iter for f in fits)
    return Convergence(converged, n_iter=n_iter, advice=ADVICE)


def posterior_fits(
    problem: Problem,
    modes: list[np.ndarray],
    priors: Sequence[sparse.csr_array],
    noise: np.ndarray,
) -> Iterator[SubjectFit]:
    """Estimate every sample of each subject."""
    jobs = [
        (
            model.gain,
            problem.factors[s],
            priors[s],
            noise[s],
            problem.whitened[s],
            modes[s],
            problem.recordings[s].weights,
            problem.is_detailed,
        )
        for s, model in enumerate(problem.inv._models)
    ]
    for s, posterior in enumerate(
        problem.run_jobs(_posterior, jobs, progress="Subjects")
    ):
        yield problem.subject_fit(s, np.arange(len(posterior.mean)), posterior)


def _posterior(
    gain: np.ndarray,
    scale: float,
    prior: sparse.csr_array,
    noise: float,
    window: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    with_covariance: bool,
) -> Posterior:
    parts = split_window(window, modes, weights)
    return gaussian_posterior(
        gain * np.float64(scale), prior, noise, parts, with_covariance
    )


def estimate_free_energy(
    gain: np.ndarray,
    depth_weights: np.ndarray,
    power: np.ndarray,
    window: np.ndarray,
    n_independent: float,
) -> float:
    """Compute the free energy of a map of source power, as An et al. do."""
    roots = np.sqrt(power / (power.max() or 1)) / depth_weights
    factor = sparse.diags_array(roots).tocsc()[:, np.flatnonzero(roots)].tocsr()
    fit = fit_factors(gain, 1.0, [factor], window, n_independent)
    if not fit.converged:
        raise FloatingPointError("The free energy's ReML fit did not converge.")
    return fit.free_energy
