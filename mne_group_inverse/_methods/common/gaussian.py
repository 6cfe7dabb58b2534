"""From a Gaussian prior on a subject's sources to a ``Fit``.

A prior is given by a sparse *root* F, as (source, any): its covariance is ``F F'`` for
each orientation.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from ..._solvers.evidence.reml import Reml, reml
from ..._solvers.posterior import gaussian_posterior, root_fields
from ..._solvers.temporal import split_window
from ..base.fit import Convergence, Fit, SubjectFit
from ..base.method import Params
from ..base.problem import Problem
from ..base.subject import LEAST_NOISE, Subject

MAX_MODES = 16
ADVICE = "The evidence still rose slowly after the last step."


def temporal_modes(problem: Problem) -> list[np.ndarray]:
    """Get the components that each subject's variances are learned from."""
    return [components[:MAX_MODES] for components in problem.components]


def adapt_to_sharing(params: Params) -> Params:
    """Solve each subject alone if ``shared`` is off."""
    return {"is_separate": params["shared"] in (False,)}


def white_root(subject: Subject) -> sparse.csr_array:
    """Make the root of independent sources with one variance."""
    return sparse.eye_array(subject.n_sources, format="csr")


def weigh_roots(
    problem: Problem, roots: Sequence[Sequence[sparse.csr_array]], params: Params
) -> Fit:
    """Fit each subject's noise, and the weight of each of its roots, by ReML."""
    jobs = [
        (subject.gain, subject.gain_scale, candidates, modes)
        for subject, candidates, modes in zip(
            problem.subjects, roots, temporal_modes(problem), strict=True
        )
    ]
    fits = list(problem.run_jobs(_fit_weights, jobs, progress="Variances"))
    priors = [
        sparse.hstack(
            [
                np.sqrt(w) * root
                for w, root in zip(fit.weights, candidates, strict=True)
            ],
            format="csr",
        )
        for fit, candidates in zip(fits, roots, strict=True)
    ]
    return finish_reml(problem, priors, fits, params)


def finish_reml(
    problem: Problem,
    priors: Sequence[sparse.csr_array],
    fits: Sequence[Reml],
    params: Params,
) -> Fit:
    """Report each subject's ReML, with the posterior under its fitted prior."""
    noise = np.array([fit.noise for fit in fits])
    return Fit(
        subjects=posterior_fits(problem, priors, noise),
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
    problem: Problem, priors: Sequence[sparse.csr_array], noise: np.ndarray
) -> Iterator[SubjectFit]:
    """Estimate every sample of each subject."""
    arguments = problem.subjects, priors, noise, temporal_modes(problem)
    jobs = [(*job, problem.is_detailed) for job in zip(*arguments, strict=True)]
    return problem.run_jobs(_posterior_fit, jobs, progress="Subjects")


def estimate_free_energy(subject: Subject, power: np.ndarray) -> float:
    """Compute the free energy of a map of source power, as An et al. do."""
    deviations = np.sqrt(power / (power.max() or 1)) / subject.depth_weights
    root = sparse.diags_array(deviations).tocsc()[:, np.flatnonzero(deviations)].tocsr()
    n_independent = subject.observations.n_independent
    fit = _fit_weights(subject.gain, 1.0, [root], subject.data, n_independent)
    if not fit.converged:
        raise FloatingPointError("The free energy's ReML fit did not converge.")
    return fit.free_energy


def _fit_weights(
    gain: np.ndarray,
    gain_scale: float,
    roots: Sequence[sparse.csr_array],
    data: np.ndarray,
    n_independent: float | None = None,
) -> Reml:
    fields = (gain_scale * root_fields(root, gain) for root in roots)
    return reml(data, [rows.T @ rows for rows in fields], LEAST_NOISE, n_independent)


def _posterior_fit(
    subject: Subject,
    prior: sparse.csr_array,
    noise: float,
    modes: np.ndarray,
    with_covariance: bool,
) -> SubjectFit:
    parts = split_window(subject.data, modes, subject.recording.weights)
    gain = subject.gain * np.float64(subject.gain_scale)
    fit = subject.to_fit(gaussian_posterior(gain, prior, noise, parts, with_covariance))
    if with_covariance:
        fit.priors = [subject.to_prior([("loose", prior)], noise)]
    return fit
