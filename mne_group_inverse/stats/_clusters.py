"""The outcome of a cluster test."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from .._anatomy import MNI_COLUMNS, Anatomy
from .._inverse.convert.estimates import Stc
from .._steps import Step
from .._units import unit_of
from .._utils import check_number
from ._cluster_search import Cells, Clusters
from ._designs import Design
from ._linear import balance, count_p_values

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
    table: "pd.DataFrame"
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
) -> tuple["pd.DataFrame", list[Cells], np.ndarray, np.ndarray]:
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
