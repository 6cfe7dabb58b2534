"""The outcome of a cluster test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from .._anatomy import MNI_COLUMNS, Anatomy
from .._inverse.convert.estimates import Stc
from .._utils import check_number
from ._cluster_search import Clusters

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
        fewer. It is empty if there are no clusters.
    table : pandas.DataFrame
        For each cluster, its ``p_value``, ``mass``, ``tmin``, ``tmax`` and
        ``n_vertices``, and its most extreme ``statistic``. Its ``effect`` is summed
        over its vertices, as :func:`~mne_group_inverse.viz.plot_clusters` draws it, at
        the ``time`` when that is largest. The vertex with the most of it gives
        ``mni_x``, ``mni_y`` and ``mni_z`` in mm and the ``region``, where those are
        known. ``peak`` is the row of the table of sources that the cluster belongs to,
        and is missing (``pandas.NA``) if there is none. A cluster was chosen for being
        large, so its effect is overstated: report that of :func:`estimate_effects`.
    step : tuple | None
        The record that :func:`~mne_group_inverse.describe_analysis` reads.
    """

    design: str
    statistic: Stc
    effect: Stc
    clusters: list[tuple[np.ndarray, np.ndarray]]
    p_values: np.ndarray
    null: np.ndarray
    table: "pd.DataFrame"
    step: tuple | None = None

    def significant_effect(self, alpha: float = 0.05) -> Stc:
        """Get the effect inside the significant clusters, with zeros elsewhere.

        Parameters
        ----------
        alpha : float
            The largest p-value to keep.

        Returns
        -------
        stc : source estimate
            On the template.
        """
        alpha, stc = check_number(alpha, "alpha", 0, 1), self.effect.copy()
        stc.data[:] = 0
        for (samples, rows), p_value in zip(self.clusters, self.p_values, strict=True):
            if p_value <= alpha:
                stc.data[rows, samples] = self.effect.data[rows, samples]
        return stc

    def __repr__(self) -> str:
        least = f", least p = {self.p_values[0]:.3g}" if self.clusters else ""
        return f"<ClusterTest | {self.design} | {len(self.clusters)} clusters{least}>"


def tabulate_clusters(
    found: Clusters, effect: np.ndarray, times: np.ndarray
) -> tuple["pd.DataFrame", np.ndarray]:
    """Describe each cluster, and find the place with the most of its (time, place)."""
    import pandas as pd

    rows, peaks = [], []
    for samples, places in found.cells:
        course = effect[:, np.unique(places)].sum(axis=1)
        sample = samples[np.abs(course[samples]).argmax()]
        then, statistics = places[samples == sample], found.statistic[samples, places]
        peaks.append(then[np.abs(effect[sample, then]).argmax()])
        span = times[samples.min()], times[samples.max()]
        extreme = statistics[np.abs(statistics).argmax()]
        rows.append((*span, len({*places}), times[sample], course[sample], extreme))
    names = ["tmin", "tmax", "n_vertices", "time", "effect", "statistic"]
    table = pd.DataFrame(rows, columns=names, dtype=float).astype({"n_vertices": int})
    table.insert(0, "p_value", found.p_values)
    table.insert(1, "mass", found.masses)
    return table.rename_axis("cluster"), np.array(peaks, int)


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
    peaks = peaks.dropna(subset=MNI_COLUMNS)
    centres = anatomy.from_mni(peaks[MNI_COLUMNS].to_numpy(float))
    radii, starts, stops = peaks[["radius_mm", "tmin", "tmax"]].to_numpy(float).T
    template, slack = anatomy.template, test.effect.tstep / 2
    for index, (samples, rows) in enumerate(test.clusters):
        points = template.positions[np.searchsorted(template.sites, rows)]
        times = test.effect.times[samples, None]
        is_inside = (times > starts - slack) & (times < stops + slack)
        is_inside &= 1e3 * cdist(points, centres) <= radii
        if (held := np.abs(test.effect.data[rows, samples]) @ is_inside).any():
            found[index] = peaks.index[held.argmax()]
    return pd.array(found, "Int64" if peaks.index.dtype.kind == "i" else object)
