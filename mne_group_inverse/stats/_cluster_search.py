"""Clusters over times and places, and the largest in each relabelling."""

from typing import NamedTuple

import mne
import numpy as np
from mne.utils import ProgressBar
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from .._parallel import count_cores, run_jobs
from ._designs import Design
from ._linear import Statistic, in_batches, without_nuisance

Cells = tuple[np.ndarray, np.ndarray]  # their samples, and their places
# Added to every variance of a map, as a share of the largest mean square. It keeps the
# faint fringes of sparse estimates, and vertices that are zero in all, out of clusters.
_MAP_FLOOR = 1e-3
ROUNDING = 1e-12  # as a share of a mean square; far below any real variance


class Search(NamedTuple):
    """The user's choices."""

    p_threshold: float
    relabelled: np.ndarray  # see ``relabel``
    n_jobs: int | None = None


class Clusters(NamedTuple):
    """What was found, in no order."""

    statistic: np.ndarray  # (time, place)
    cells: list[Cells]
    masses: np.ndarray
    null: np.ndarray  # the largest mass of each (relabelling, place that is apart)


def find_clusters(
    values: np.ndarray, adjacency: sparse.csr_array, design: Design, search: Search
) -> Clusters:
    """Test (subject, contrast, time, place), whose places are neighbours on a map."""
    shape = values.shape[2:]
    values = _prepare(values, design)
    totals = np.einsum("sqc,sqc->c", values, values)
    floor = _MAP_FLOOR * totals.max() / np.prod(values.shape[:2]) or 1.0
    threshold = _threshold(design, len(design.contrasts), search.p_threshold)
    options = design.tested.shape[1], floor
    # Only these cells can pass the threshold in any relabelling.
    critical = threshold if design.n_effects > 1 else threshold**2
    cells = np.flatnonzero(totals / design.n_effects / floor > critical)
    statistic = np.zeros(len(totals))
    statistic[totals > 0] = Statistic(design.matrix, *options)(values[..., totals > 0])
    links = mne.stats.combine_adjacency(shape[0], adjacency).tocsr()[cells][:, cells]
    links = sparse.coo_array(sparse.triu(links, 1))
    members, numbers, masses = _label(statistic[cells], threshold, links)
    found = [divmod(cells[members[numbers == k]], shape[1]) for k in range(len(masses))]
    n_jobs = count_cores(search.n_jobs)
    shared = np.ascontiguousarray(values[..., cells]), options, threshold, links
    parts = np.array_split(search.relabelled, min(n_jobs, len(search.relabelled)))
    jobs = [(part, *shared, k == 0) for k, part in enumerate(parts)]
    null = np.concatenate(list(run_jobs(_largest_masses, jobs, n_jobs)))
    return Clusters(statistic.reshape(shape), found, masses, null[:, None])


def find_stretches(
    values: np.ndarray, design: Design, search: Search, n_dimensions: float = 0
) -> Clusters:
    """Test (subject, contrast, time, place), whose places are apart.

    If the contrasts are not independent, ``n_dimensions`` says how many they are worth.
    """
    shape, count = values.shape[2:], design.tested.shape[1]
    threshold = _threshold(design, n_dimensions or values.shape[1], search.p_threshold)
    values = _prepare(values, design)
    floor = ROUNDING * np.max(values**2) or 1.0
    statistic = Statistic(design.matrix, count, floor)(values).reshape(shape)
    cells, masses = [], []
    for sign in (1, -1):
        sums = np.pad(_running_masses(sign * statistic, threshold), [(1, 1), (0, 0)])
        starts, stops = (
            np.argwhere(np.diff(np.sign(sums.T)) == change) for change in (1, -1)
        )
        for (place, start), (_, stop) in zip(starts, stops, strict=True):
            cells.append((np.arange(start, stop), np.full(stop - start, place)))
            masses.append(sums[stop, place])
    null = []
    batches = in_batches(search.relabelled, count, values[0].size)
    for batch in ProgressBar(batches, mesg="Permutations"):
        shuffled = Statistic(batch, count, floor)(values).reshape(-1, *shape)
        sides = (_running_masses(sign * shuffled, threshold) for sign in (1, -1))
        null.append(np.maximum(*(sums.max(axis=1) for sums in sides)))
    return Clusters(statistic, cells, np.array(masses), np.vstack(null))


def _prepare(values: np.ndarray, design: Design) -> np.ndarray:
    """Get (subject, contrast, cell) of a size near 1, without the nuisance."""
    values = values.reshape(*values.shape[:2], -1) / (np.abs(values).max() or 1.0)
    return without_nuisance(values, design.nuisance, design.precisions)


def _threshold(design: Design, n_contrasts: float, p_threshold: float) -> float:
    n_effects = n_contrasts * design.tested.shape[1]
    critical = stats.f.isf(p_threshold, n_effects, design.n_free * n_contrasts)
    return critical if n_effects > 1 else np.sqrt(critical)


def _running_masses(statistic: np.ndarray, threshold: float) -> np.ndarray:
    """Add up (..., time, place) since it last was below the threshold."""
    is_above = statistic > threshold
    sums = np.cumsum(np.where(is_above, statistic, 0), axis=-2)
    return sums - np.maximum.accumulate(np.where(is_above, 0, sums), axis=-2)


def _label(
    statistic: np.ndarray, threshold: float, links: sparse.coo_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the cells beyond the threshold, their clusters, and each one's mass."""
    signs = np.where(np.abs(statistic) > threshold, np.sign(statistic), 0)
    members = np.flatnonzero(signs)
    if not len(members):
        return members, members, np.zeros(0)
    kept = np.flatnonzero(signs[links.row])
    kept = kept[signs[links.row[kept]] == signs[links.col[kept]]]
    ranks = np.cumsum(signs != 0) - 1
    ends = ranks[links.row[kept]], ranks[links.col[kept]]
    graph = sparse.csr_array((np.ones(len(kept)), ends), (len(members),) * 2)
    numbers = connected_components(graph, directed=False)[1]
    return members, numbers, np.bincount(numbers, np.abs(statistic[members]))


def _largest_masses(
    relabelled: np.ndarray,
    values: np.ndarray,
    options: tuple[int, float],
    threshold: float,
    links: sparse.coo_array,
    shows_progress: bool,
) -> np.ndarray:
    batches: list[np.ndarray] = in_batches(relabelled, options[0], values[0].size // 16)
    if shows_progress:
        batches = ProgressBar(batches, mesg="Permutations")
    return np.array(
        [
            _label(statistic, threshold, links)[2].max(initial=0)
            for batch in batches
            for statistic in Statistic(batch, *options)(values)
        ]
    )
