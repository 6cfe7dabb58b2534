"""Clusters over times and places, and the outcome of their test."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from mne.utils import ProgressBar
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .._data.estimates import Stc, unit_of
from .._head.atlas import MNI_COLUMNS, Anatomy
from .._utils.arguments import check_number
from .._utils.findings import Step
from .._utils.parallel import count_cores, run_jobs
from ._designs import (
    Design,
    Statistic,
    balance,
    count_p_values,
    in_batches,
    without_nuisance,
)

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


# The outcome of a cluster test.

if TYPE_CHECKING:
    import pandas as pd


@dataclass(repr=False, eq=False)
class ClusterTest:
    """What :func:`permutation_test` returns.

    Attributes
    ----------
    design : str
        What was tested, in words.
    statistic : source estimate
        On the template: t, or F if several effects are tested. For waveforms, this and
        ``effect`` are Evokeds with a channel for each source.
    effect : source estimate
        On the template, in the estimates' unit: the mean, the first group's mean minus
        the second's, or the slope. For an F test, the range of the fitted means.
    clusters : list of tuple
        Each cluster's ``(samples, rows)`` in those estimates, most significant first.
    p_values : ndarray, shape (n_clusters,)
        Corrected for all vertices and samples.
    null : ndarray, shape (n_permutations,)
        The largest cluster's mass in each permutation, or in all that exist if they are
        fewer. The field's masses are scaled to have the map's 95th percentile.
    table : pandas.DataFrame
        For each cluster, its ``p_value``, ``mass``, ``tmin``, ``tmax`` and
        ``n_vertices``, and its most extreme ``statistic``. Its ``effect`` is summed
        over its vertices, as :func:`~mne_group_inverse.viz.plot_clusters` draws it, at
        the ``time`` when that is largest. The vertex with the most of it gives
        ``mni_x``, ``mni_y`` and ``mni_z`` in mm and the ``region``, where those are
        known. ``peak`` is the row of the table of sources that the cluster belongs to,
        and is missing (``pandas.NA``) if there is none. A cluster was chosen for being
        large, so its effect is overstated: report that of :func:`estimate_effects`.
        If the field was tested, ``kind`` is ``"map"`` or ``"field"``.
    field_effect : source estimate | None
        If the signed field was tested, the size of the smooth currents that make its
        effect, in A m. A cluster of the field has only times; its vertices are those
        with half of this map, and say roughly where to look. If noise would bias the
        estimates, the field is tested alone, and ``statistic`` and ``effect`` are 0.
    """

    design: str
    statistic: Stc
    effect: Stc
    clusters: list[tuple[np.ndarray, np.ndarray]]
    p_values: np.ndarray
    null: np.ndarray
    table: pd.DataFrame
    field_effect: Stc | None = None
    _steps: list[Step] = field(default_factory=list)

    def significant_effect(self, alpha: float = 0.05) -> Stc:
        """Get the effect inside the significant clusters, with zeros elsewhere.

        Clusters of the field are left out at times when the map has one, since it is
        sharper, and says whether the effect is a rise or a fall; and always, if the
        map has any in another unit.

        Parameters
        ----------
        alpha : float
            The largest p-value to keep.

        Returns
        -------
        stc : source estimate
            On the template.
        """
        alpha = check_number(alpha, "alpha", 0, 1)
        significant = np.flatnonzero(self.p_values <= alpha).tolist()
        significant.sort(key=self._is_field)
        stc = (self.effect_of(significant[0]) if significant else self.effect).copy()
        stc.data[:] = 0
        is_mapped = np.zeros(len(stc.times), bool)
        for index in significant:
            samples, rows = self.clusters[index]
            if self._is_field(index):
                samples, rows = samples[~is_mapped[samples]], rows[~is_mapped[samples]]
            else:
                is_mapped[samples] = True
            effect = self.effect_of(index)
            if unit_of(effect) == unit_of(stc):
                stc.data[rows, samples] = effect.data[rows, samples]
        return stc

    def effect_of(self, cluster: int) -> Stc:
        """Get ``effect`` or ``field_effect``, whichever a cluster was found in.

        Parameters
        ----------
        cluster : int
            Its place in the table.

        Returns
        -------
        stc : source estimate
            On the template.
        """
        return self.field_effect if self._is_field(cluster) else self.effect

    def _is_field(self, cluster: int) -> bool:
        return "kind" in self.table and self.table["kind"][cluster] == "field"

    def __repr__(self) -> str:
        least = f", least p = {self.p_values[0]:.3g}" if self.clusters else ""
        return f"<ClusterTest | {self.design} | {len(self.clusters)} clusters{least}>"


def tabulate_clusters(
    kinds: dict[str, tuple[Clusters, np.ndarray]], design: Design, times: np.ndarray
) -> tuple[pd.DataFrame, list[Cells], np.ndarray, np.ndarray]:
    """Correct all kinds of clusters together, given each kind's (time, place) effect.

    This returns the table, most significant first; each cluster's cells; its place with
    the most of the effect; and the null distribution.
    """
    import pandas as pd

    factors, null = balance([found.null.max(axis=1) for found, _ in kinds.values()])
    rows, cells, peaks = [], [], []
    for factor, (kind, (found, effect)) in zip(factors, kinds.items(), strict=True):
        for (samples, places), mass in zip(found.cells, found.masses, strict=True):
            course = effect[:, np.unique(places)].sum(axis=1)
            sample = samples[np.abs(course[samples]).argmax()]
            then, statistics = (
                places[samples == sample],
                found.statistic[samples, places],
            )
            peaks.append(then[np.abs(effect[sample, then]).argmax()])
            span = times[samples.min()], times[samples.max()]
            extreme = statistics[np.abs(statistics).argmax()]
            values = len({*places}), times[sample], course[sample], extreme
            rows.append((kind, factor * mass, *span, *values))
            cells.append((samples, places))
    names = ["mass", "tmin", "tmax", "n_vertices", "time", "effect", "statistic"]
    table = pd.DataFrame(rows, columns=["kind", *names])
    table = table.astype(dict.fromkeys(names, float) | {"n_vertices": int})
    table.insert(1, "p_value", count_p_values(table["mass"].to_numpy(), null, design))
    # Of equal p-values, those of the map come first.
    order = np.lexsort((-table["mass"], table["kind"] == "field", table["p_value"]))
    table = table.iloc[order].reset_index(drop=True).rename_axis("cluster")
    table = table if "field" in kinds else table.drop(columns="kind")
    return table, [cells[k] for k in order], np.array(peaks, int)[order], null


def find_rows(test: ClusterTest, peaks: Any, anatomy: Anatomy) -> Any:
    """Find the row whose radius and times hold the most of each cluster's effect."""
    import pandas as pd

    found = [pd.NA] * len(test.clusters)
    if peaks is None or peaks is False:
        return pd.array(found, "Int64")
    if not {*MNI_COLUMNS, "radius_mm", "tmin", "tmax"} <= {
        *getattr(peaks, "columns", ())
    }:
        raise TypeError("peaks must be the group's table from stats.find_peaks.")
    # A widespread row reaches everywhere, but only clusters of the field belong to it.
    is_compact = peaks[MNI_COLUMNS].notna().all(axis=1).to_numpy()
    centres = anatomy.from_mni(peaks[MNI_COLUMNS].fillna(0).to_numpy(float))
    radii, starts, stops = peaks[["radius_mm", "tmin", "tmax"]].to_numpy(float).T
    template, slack = anatomy.template, test.effect.tstep / 2
    for index, (samples, rows) in enumerate(test.clusters):
        points = template.positions[np.searchsorted(template.sites, rows)]
        times = test.effect.times[samples, None]
        is_inside = (times > starts - slack) & (times < stops + slack)
        is_near = 1e3 * cdist(points, centres) <= radii
        is_inside &= np.where(is_compact, is_near, test._is_field(index))
        if (
            held := np.abs(test.effect_of(index).data[rows, samples]) @ is_inside
        ).any():
            found[index] = peaks.index[held.argmax()]
    return pd.array(found, "Int64" if peaks.index.dtype.kind == "i" else object)
