"""The hierarchical multi-dipole sampler: "dipoles"."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._utils.arguments import check_option
from ..._utils.parallel import check_memory
from ..fit import Convergence, Fit, SubjectFit
from ..gaussian import mixture_posterior, split_window
from ..method import Method
from ..problem import Problem
from ..sampling import chain_seeds, check_sampling, r_hat
from ..windows import WINDOW_LENGTH
from .chain import Draws, resume_chain, run_chain
from .model import MAX_SCATTER, DipoleModel, make_model

# A share of the subjects. Modes are told apart by the sources that more than it have.
_MAX_DISAGREEMENT = 1 / 3
# The leading components of filtered noise are larger on the strong axes than on the
# weak ones, which show the level. Below 1, that excess would pass for dipoles.
_NOISE_FLOOR = 1.0
# Chosen: the share of a response's power that dipoles are not asked to explain, where
# the head is a template or a window cuts through other responses. With less, spare
# dipoles fit the model's error, and each chain finds other ones.
_ERROR_SHARE = 0.3
# With n_samples="auto": the draws, and each further round's sweeps per draw.
_N_DRAWS, _LONGER_ROUNDS = 120, (3, 9, 27)


def fit_dipoles(
    problem: Problem,
    *,
    n_chains: int = 4,
    n_samples: int | str = "auto",
    random_state: Any = None,
) -> Fit:
    """Sample a few dipoles per subject, around places that the group shares.

    The result has the ``probability`` of a dipole at each vertex. The moments are
    integrated out, as in Sommariva and Sorrentino (2014)
    :footcite:`SommarivaSorrentino2014`; the model of the group is this package's. See
    :doc:`/bayesian`.

    Parameters
    ----------
    n_chains : int
        The number of Markov chains, which run in parallel.
    n_samples : int | "auto"
        The draws that are kept of each chain, after burn-in. ``"auto"`` keeps 120, and
        runs on for 3, 9 and 27 times as long while the chains disagree.
    random_state : int | numpy.random.Generator | None
        The seed. The result's ``params`` has the one that was used.
    """
    if is_auto := isinstance(n_samples, str):
        check_option(n_samples, ("auto",), "n_samples, unless an integer,")
    params = check_sampling(n_chains, _N_DRAWS if is_auto else n_samples, random_state)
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
    shares_head = len(subjects) > 1 and problem.is_on_template
    model = make_model(
        [subject.gain for subject in subjects],
        [subject.moment_scales * subject.gain_scale for subject in subjects],
        problem.components,
        problem.source_sites,
        distances,
        _NOISE_FLOOR,
        _ERROR_SHARE if shares_head or problem.is_window else 0.0,
        has_folds=not shares_head,
    )
    run = partial(problem.run_jobs, progress="Chains", share_inputs=True)
    jobs = [
        (model, params["n_samples"], seed, index % 2 == 1)
        for index, seed in enumerate(chain_seeds(params))
    ]
    chains, states = zip(*run(run_chain, jobs), strict=True)
    disagreement = find_disagreement(_sites(model, chains), distances)
    for n_sweeps in _LONGER_ROUNDS if is_auto else ():
        if disagreement > _MAX_DISAGREEMENT:  # then all so far was burn-in
            further = [(model, _N_DRAWS, state, n_sweeps) for state in states]
            chains, states = zip(*run(resume_chain, further), strict=True)
            disagreement = find_disagreement(_sites(model, chains), distances)
    modes = find_modes(
        _sites(model, chains), problem.template.positions, _MAX_DISAGREEMENT
    )
    draws = Draws(
        *(
            np.concatenate([getattr(chain, field.name) for chain in chains])
            for field in fields(Draws)
        )
    )
    convergence = Convergence(
        disagreement <= _MAX_DISAGREEMENT, n_iter=len(draws.moment)
    )
    convergence.advice = (
        f"Its chains differ by {disagreement:.0%} in how many subjects have a source "
        "at some place, so the probabilities are rough. diagnostics tells in which "
        "windows, and lists the modes with their weights. Raise n_chains and n_samples."
    )
    remarks = ["The model of the group, and its sampler, are this package's own."]
    if is_auto:
        remarks.append(
            f"Each chain kept {_N_DRAWS} draws, from a run up to {_LONGER_ROUNDS[-1]} "
            "times as long if the chains disagreed at first."
        )
    return Fit(
        subjects=(_subject_fit(problem, model, draws, s) for s in range(len(subjects))),
        params=params | {"n_samples": "auto"} if is_auto else params,
        noise_scale=np.sqrt((draws.noise + draws.background).mean(axis=0)),
        convergence=convergence,
        diagnostics={
            "disagreement": disagreement,
            "window_disagreement": np.array([disagreement]),
            "modes": [modes],
            "r_hat": r_hat([chain.log_evidence for chain in chains]),
            "n_dipoles": (draws.dipoles >= 0).sum(axis=2).mean(axis=0),
        },
        has_timeless_map=True,
        remarks=remarks,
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


def _sites(model: DipoleModel, chains: Sequence[Draws]) -> list[np.ndarray]:
    """Get each chain's dipoles as sites of the template."""
    subjects = np.arange(len(model.sites))[:, None]
    return [
        np.where(chain.dipoles >= 0, model.sites[subjects, chain.dipoles], -1)
        for chain in chains
    ]


DIPOLES = Method(
    name="dipoles",
    title="Hierarchical multi-dipole model",
    fit=fit_dipoles,
    in_common="a learned distribution of places",
    window_length=WINDOW_LENGTH,
)


# Comparing chains: how far they differ, and which modes they visit.
#
# ``sites`` is a chain's (draw, subject, slot), with the site of each dipole or -1.

_NEAR = 0.015  # chains are compared on the dipoles within this distance of a place
_MIN_WEIGHT = 0.05  # of a mode that is listed; a chain gives that only a few draws


def find_disagreement(
    chains: Sequence[np.ndarray], distances: sparse.csr_array
) -> float:
    """Find how far chains differ in the share of subjects with a dipole near a place.

    A single chain's two halves are compared instead.
    """
    near = distances.copy()
    near.data = (near.data <= _NEAR).astype(float)
    runs = chains if len(chains) > 1 else np.array_split(chains[0], 2)
    prevalences = [_reaches(sites, near).mean(axis=0) for sites in runs]
    return float(np.ptp(prevalences, axis=0).max())


def find_modes(
    chains: Sequence[np.ndarray], positions: np.ndarray, min_share: float
) -> list[dict[str, Any]]:
    """Sort the draws by where the group has sources, and weigh each sort.

    The cortex is divided among the peaks of the density of all dipoles. A draw has a
    source at a peak if over ``min_share`` of the subjects have a dipole in its part.
    """
    pooled = np.concatenate(chains)
    peaks, basins = _find_basins(pooled[pooled >= 0], positions)
    tallies = []
    for sites in chains:
        shape = *sites.shape[:2], len(peaks)
        shares = _reaches(sites, basins).toarray().reshape(shape).mean(axis=1)
        tallies.append(Counter(tuple(peaks[draw]) for draw in shares > min_share))
    return [
        {
            "positions": positions[list(sources)],
            "weight": count / len(pooled),
            "chain_weights": np.array(
                [tally[sources] / tally.total() for tally in tallies]
            ),
        }
        for sources, count in sum(tallies, Counter()).most_common()
        if count >= _MIN_WEIGHT * len(pooled)
    ]


def _reaches(sites: np.ndarray, regions: sparse.csr_array) -> sparse.csr_array:
    """Tell whether each draw of each subject has a dipole in each (site, region)."""
    slots = sites.reshape(-1, sites.shape[2])
    pairs = np.nonzero(slots >= 0)[0], slots[slots >= 0]
    shape = len(slots), regions.shape[0]
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), shape) @ regions > 0


def _find_basins(
    visits: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Get the peaks of the visits' density, and the (site, peak) that climb to each.

    Distances are straight, since sensors hardly tell the banks of a sulcus apart.
    """
    sites, counts = np.unique(visits, return_counts=True)
    points = positions[sites]
    tree, density = KDTree(points), np.empty(len(sites))
    for index, point in enumerate(points):
        near = tree.query_ball_point(point, MAX_SCATTER)
        squares = ((points[near] - point) ** 2).sum(axis=1)
        density[index] = counts[near] @ (1 - squares / MAX_SCATTER**2)
    uphill = np.arange(len(sites))
    for index, point in enumerate(points):
        near = tree.query_ball_point(point, MAX_SCATTER, return_sorted=True)
        uphill[index] = near[density[near].argmax()]
    while (uphill[uphill] != uphill).any():
        uphill = uphill[uphill]
    peaks, owners = np.unique(sites[uphill], return_inverse=True)
    shape = len(positions), len(peaks)
    return peaks, sparse.csr_array((np.ones(len(sites)), (sites, owners)), shape)
