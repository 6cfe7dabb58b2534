"""The hierarchical multi-dipole sampler: "dipoles"."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._resources import check_memory
from .._solvers.dipoles import MAX_SCATTER, DipoleModel, Draws, make_model, run_chain
from .._solvers.posterior import mixture_posterior
from .._solvers.temporal import split_window
from .base import (
    NOISE_FLOOR,
    WINDOW_LENGTH,
    Convergence,
    Fit,
    Method,
    Problem,
    SubjectFit,
)
from .common.sampling import chain_seeds, check_sampling, r_hat

_NEAR = 0.015  # chains are compared on the dipoles within this distance of a place
_MAX_DISAGREEMENT = 1 / 3


def fit_dipoles(
    problem: Problem,
    *,
    n_chains: int = 4,
    n_samples: int = 120,
    random_state: Any = None,
) -> Fit:
    """Sample a few dipoles per subject, around places that the group shares.

    The result has the ``probability`` of a dipole at each vertex. The moments are
    integrated out, as in Sommariva and Sorrentino (2014)
    :footcite:`SommarivaSorrentino2014`; the model of the group is this package's. See
    :doc:`/bayesian`.

    Parameters
    ----------
    %(sampling)s
    """
    params = check_sampling(n_chains, n_samples, random_state)
    problem = problem.on_strong_axes()
    subjects = problem.subjects
    check_memory(
        2 * len(subjects) * max(subject.gain.nbytes for subject in subjects),
        f"Sampling dipoles for {len(subjects)} subjects",
        "Use a coarser source space, or fixed orientations.",
    )
    distances = problem.once(
        "distances", partial(problem.template.distance_matrix, MAX_SCATTER)
    )
    model = make_model(
        [subject.gain for subject in subjects],
        [subject.moment_scales * subject.gain_scale for subject in subjects],
        problem.components,
        problem.source_sites,
        distances,
        NOISE_FLOOR,
    )
    jobs = [(model, n_samples, seed) for seed in chain_seeds(params)]
    chains = list(
        problem.run_jobs(run_chain, jobs, progress="Chains", share_inputs=True)
    )
    draws = Draws(
        *(
            np.concatenate([getattr(chain, field.name) for chain in chains])
            for field in fields(Draws)
        )
    )
    disagreement = _disagreement(model, chains, distances)
    convergence = Convergence(
        disagreement <= _MAX_DISAGREEMENT, n_iter=len(draws.moment)
    )
    convergence.advice = (
        f"Its chains differ by {disagreement:.0%} in how many subjects have a source "
        "at some place, so the posterior has several modes and the probabilities are "
        "rough. diagnostics tells in which windows. Raise n_samples and n_chains."
    )
    return Fit(
        subjects=(_subject_fit(problem, model, draws, s) for s in range(len(subjects))),
        params=params,
        noise_scale=np.sqrt((draws.noise + draws.background).mean(axis=0)),
        convergence=convergence,
        diagnostics={
            "disagreement": disagreement,
            "window_disagreement": np.array([disagreement]),
            "r_hat": r_hat([chain.log_evidence for chain in chains]),
            "n_dipoles": (draws.dipoles >= 0).sum(axis=2).mean(axis=0),
        },
        has_timeless_map=True,
        remarks=["The model of the group, and its sampler, are this package's own."],
    )


def _subject_fit(
    problem: Problem, model: DipoleModel, draws: Draws, index: int
) -> SubjectFit:
    subject, dipoles = problem.subjects[index], draws.dipoles[:, index]
    sources = np.unique(dipoles[dipoles >= 0])
    places = np.where(dipoles >= 0, np.searchsorted(sources, dipoles), -1)
    width = min(model.gains.shape[3], model.n_channels[index])
    noise = np.outer(draws.background[:, index], model.background[index, :width])
    components, weights = problem.components[index], subject.recording.weights
    parts = split_window(subject.data, components, weights)
    posterior = mixture_posterior(
        model.gains[index, sources, :, :width].astype(float),
        places,
        noise + draws.noise[:, index, None],
        draws.moment,
        [replace(part, data=part.data[:, :width]) for part in parts],
    )
    if not problem.is_detailed:
        posterior.terms = None
    fit = subject.to_fit(posterior, sources, subject.moment_scales[sources])
    fit.probability = _frequencies(places, len(sources))
    sites = np.where(dipoles >= 0, model.sites[index, dipoles], -1)
    fit.on_template = partial(_location_map, sites, len(model.scatter.norms))
    return fit


def _frequencies(draws: np.ndarray, n_places: int) -> np.ndarray:
    """Find the share of (draw, slot)'s rows that hold each place; -1 is none."""
    ordered = np.sort(draws, axis=1)
    visits = ordered[np.diff(ordered, axis=1, prepend=-1) > 0]
    return np.bincount(visits, minlength=n_places) / len(draws)


def _location_map(sites: np.ndarray, n_sites: int) -> np.ndarray:
    return _frequencies(sites, n_sites)[:, None]


def _disagreement(
    model: DipoleModel, chains: list[Draws], distances: sparse.csr_array
) -> float:
    """Find how far chains differ in the share of subjects with a dipole near a place.

    A single chain's two halves are compared instead.
    """
    near = distances.copy()
    near.data = 1.0 * (near.data <= _NEAR)
    runs = [chain.dipoles for chain in chains]
    prevalences = []
    for dipoles in runs if len(runs) > 1 else np.array_split(runs[0], 2):
        draws, subjects, slots = np.nonzero(dipoles >= 0)
        rows = draws * dipoles.shape[1] + subjects
        sites = model.sites[subjects, dipoles[draws, subjects, slots]]
        shape = (dipoles.shape[0] * dipoles.shape[1], near.shape[0])
        visits = sparse.csr_array((np.ones(len(rows)), (rows, sites)), shape)
        prevalences.append((visits @ near > 0).mean(axis=0))
    return float(np.ptp(prevalences, axis=0).max())


METHOD = Method(
    name="dipoles",
    title="Hierarchical multi-dipole model",
    fit=fit_dipoles,
    in_common="a learned distribution of places",
    window_length=WINDOW_LENGTH,
)
