"""Clusters over times and places, and the largest in each relabelling."""

from typing import NamedTuple

import mne
import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from ._designs import Design
from ._linear import Statistic, count_p_values, without_nuisance

Cells = tuple[np.ndarray, np.ndarray]  # their samples, and their places


class Search(NamedTuple):
    """The user's choices."""

    p_threshold: float
    relabelled: np.ndarray  # see ``relabel``
    n_jobs: int | None


class Clusters(NamedTuple):
    """What was found, the most significant first."""

    statistic: np.ndarray  # (time, place)
    cells: list[Cells]
    masses: np.ndarray
    p_values: np.ndarray
    null: np.ndarray  # empty if there is no cluster


def find_clusters(
    values: np.ndarray,
    adjacency: sparse.csr_array,
    design: Design,
    search: Search,
    is_robust: bool,
    floor_share: float,
) -> Clusters:
    """Test (subject, contrast, time, place).

    Every variance is raised by ``floor_share`` of the largest mean square, which is the
    same for every relabelling.
    """
    shape = values.shape[2:]
    values = values.reshape(*values.shape[:2], -1) / (np.abs(values).max() or 1.0)
    values = without_nuisance(values, design.nuisance)
    totals = np.einsum("sqc,sqc->c", values, values)
    floor = floor_share * totals.max() / np.prod(values.shape[:2]) or 1.0
    n_free = design.n_free * len(design.contrasts)
    critical = stats.f.isf(search.p_threshold, design.n_effects, n_free)
    threshold = critical if design.n_effects > 1 else np.sqrt(critical)
    options = design.tested.shape[1], is_robust, floor
    statistic = Statistic(design.matrix, *options)(values)

    # Only these cells can pass the threshold in any relabelling.
    cells = np.flatnonzero(totals / design.n_effects / floor > critical)
    if not (np.abs(statistic[cells]) > threshold).any():
        return Clusters(statistic.reshape(shape), [], *np.zeros((3, 0)))
    links = mne.stats.combine_adjacency(shape[0], adjacency).tocsr()[cells][:, cells]
    links = sparse.csr_array(sparse.triu(links, 1))
    members, numbers, masses = _label(statistic[cells], threshold, links)
    run, job, n_jobs = mne.parallel.parallel_func(_largest_masses, search.n_jobs)
    shared = np.ascontiguousarray(values[..., cells]), options, threshold, links
    parts = np.array_split(search.relabelled, n_jobs)
    null = np.concatenate(run(job(part, *shared) for part in parts))
    p_values = count_p_values(masses, null, design)
    order = np.lexsort((-masses, p_values))
    found = [divmod(cells[members[numbers == k]], shape[1]) for k in order]
    return Clusters(
        statistic.reshape(shape), found, masses[order], p_values[order], null
    )


def _label(
    statistic: np.ndarray, threshold: float, links: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the cells beyond the threshold, their clusters, and each one's mass."""
    members = np.flatnonzero(np.abs(statistic) > threshold)
    if not len(members):
        return members, members, np.zeros(0)
    graph, values = links[members][:, members].tocoo(), statistic[members]
    graph.data = 1.0 * (values[graph.row] * values[graph.col] > 0)
    graph.eliminate_zeros()
    numbers = connected_components(graph, directed=False)[1]
    return members, numbers, np.bincount(numbers, np.abs(values))


def _largest_masses(
    relabelled: np.ndarray,
    values: np.ndarray,
    options: tuple[int, bool, float],
    threshold: float,
    links: sparse.csr_array,
) -> np.ndarray:
    maps = (Statistic(matrix, *options)(values) for matrix in relabelled)
    return np.array([_label(one, threshold, links)[2].max(initial=0) for one in maps])
