"""Figures of the table of peaks, and of a cluster test."""

from typing import Any

import numpy as np

from .._data.estimates import CURRENT, STC_CLASSES, for_display, unit_of
from .._head.atlas import MNI_COLUMNS
from .._operator.group_inverse import GroupInverse, metadata_of
from .._utils.arguments import check_type
from ..stats import ClusterTest
from ..stats._format import units_of_rows
from ._figure import (
    LABEL,
    LETTER,
    Axes,
    Figure,
    find_unit,
    finish,
    literal,
    merge_labels,
)
from ._maps import draw_map

_PLANES = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}
_MOST_CLUSTERS = 8


def plot_peaks(table: Any, *, show: bool = True) -> Figure:
    """Draw where and when a group has its sources.

    Each row is a circle of its radius in a glass brain, seen from the side, from behind
    and from above. Below, it is a point at its latency and amplitude, with a line for
    as long as it has half of that. A widespread row has no circle, and a square for its
    point. The numbers are the table's index.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of :func:`~mne_group_inverse.stats.find_peaks`, or some of its rows.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_peaks(mgi.stats.find_peaks(result, inv, verbose="error"))
    """
    import matplotlib.pyplot as plt
    from matplotlib.patches import Circle
    from nilearn.plotting import plot_glass_brain

    needed = {*MNI_COLUMNS, "time", "tmin", "tmax", "radius_mm", "amplitude"}
    if not needed <= set(getattr(table, "columns", ())):
        raise TypeError("table must be the group's table from stats.find_peaks.")
    figure = plt.figure(figsize=(9, 5.6))
    brain = plot_glass_brain(None, figure=figure, axes=(0.01, 0.42, 0.98, 0.57))
    ax = figure.add_axes((0.09, 0.1, 0.88, 0.29))
    ranks = table["time"].rank(method="dense").to_numpy()
    colors = plt.colormaps["turbo"](0.1 + 0.85 * (ranks - 1) / ranks.max(initial=1))
    factor, unit = for_display([*units_of_rows(table), CURRENT][0])
    for (_, row), color in zip(table.iterrows(), colors, strict=True):
        centre = row[MNI_COLUMNS].to_numpy(float)
        for direction, plane in _PLANES.items() if np.isfinite(centre).all() else ():
            style = {"facecolor": (color[:3], 0.15), "edgecolor": color}
            circle = Circle(centre[list(plane)], row["radius_mm"], **style)
            brain.axes[direction].ax.add_patch(circle).set(zorder=1001, clip_on=False)
        height = row["amplitude"] * factor
        ax.plot([1e3 * row["tmin"], 1e3 * row["tmax"]], [height] * 2, color=color)
        ax.plot(
            1e3 * row["time"],
            height,
            "o" if np.isfinite(centre).all() else "s",
            color=color,
            ms=13,
            alpha=0.7,
        )
    if table.empty:
        ax.text(0.5, 0.5, "No source stands out", transform=ax.transAxes, ha="center")
    ax.set(xlabel="Time (ms)", ylabel=f"Amplitude ({unit})")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    if len(table) and not table[["tmin", "tmax"]].to_numpy().any():  # power has no time
        ax.set(xlabel="", xticks=[])
    compact = table.dropna(subset=MNI_COLUMNS)
    for direction, plane in _PLANES.items():
        places = compact[MNI_COLUMNS].to_numpy(float)[:, plane]
        _label(brain.axes[direction].ax, places, compact.index, LETTER)
    places = table[["time", "amplitude"]].to_numpy(float) * [1e3, factor]
    _label(
        ax, places, table.index, np.ptp([ax.get_xlim(), ax.get_ylim()], 1) / [80, 10]
    )
    return finish(figure, show)


def _label(ax: Axes, places: np.ndarray, names: Any, letter: Any) -> None:
    for place, text in merge_labels(places, names, letter):
        ax.text(*place, text, zorder=1002, **LABEL)


def plot_clusters(
    test: ClusterTest,
    inv: GroupInverse,
    *,
    alpha: float = 0.05,
    unit: str | None = None,
    show: bool = True,
) -> Figure:
    """Draw the effect in a test's significant clusters, in space and in time.

    The curves are the effect, summed over each cluster's vertices. They are thick for
    as long as the cluster lasts. The numbers are those of the test's table. A
    cluster of the signed field is drawn as the size of its smooth currents.

    Parameters
    ----------
    test : stats.ClusterTest
        The result of :func:`~mne_group_inverse.stats.permutation_test`.
    inv : GroupInverse
        The operator.
    alpha : float
        The largest p-value to draw.
    unit : str | None
        As in :func:`plot_group_map`.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> test = mgi.stats.permutation_test(result, inv, covariate=ages)
    >>> fig = mgi.viz.plot_clusters(test, inv)
    """
    check_type(test, ClusterTest, "test", "the result of stats.permutation_test")
    if not isinstance(test.effect, STC_CLASSES):
        raise TypeError("This is a test of waveforms. Pass it to viz.plot_waveforms.")
    shown = test.significant_effect(alpha)
    factor, unit = find_unit(shown, unit)
    brain = draw_map(shown, metadata_of(inv).template, None, factor, unit)
    figure, count = brain.figure, int((test.p_values <= alpha).sum())
    clusters = test.clusters[: min(count, _MOST_CLUSTERS)]
    peaks = [
        rows[np.abs(test.effect_of(index).data[rows, samples]).argmax()]
        for index, (samples, rows) in enumerate(clusters)
    ]
    brain.number(np.array(peaks, int))
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, height + 2.4)
    share = 2.4 / (height + 2.4)
    figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))
    ax = figure.add_axes((0.11, 0.22 * share, 0.85, 0.62 * share))
    ax.set_in_layout(False)
    times = 1e3 * test.effect.times
    for index, (samples, rows) in enumerate(clusters):
        if unit_of(test.effect_of(index)) != unit_of(shown):
            continue
        course = factor * test.effect_of(index).data[np.unique(rows)].sum(axis=0)
        inside = slice(samples.min(), samples.max() + 1)
        kind = " (field)" if test.effect_of(index) is test.field_effect else ""
        label = f"{index}{kind}: p = {test.p_values[index]:.3f}"
        (line,) = ax.plot(times, course, lw=0.8)
        ax.plot(
            times[inside], course[inside], ".-", c=line.get_color(), lw=3, label=label
        )
    ax.axhline(0, color="0.8", lw=0.8, zorder=0)
    if count:
        ax.legend(frameon=False, fontsize="small", ncols=2)
    else:
        text = f"No cluster has p \N{LESS-THAN OR EQUAL TO} {alpha:g}"
        ax.text(0.5, 0.7, text, transform=ax.transAxes, ha="center")
    ax.set(xlabel="Time (ms)", ylabel=f"Effect ({unit})")
    ax.set_title(literal(test.design), fontsize="medium")
    return finish(figure, show)
