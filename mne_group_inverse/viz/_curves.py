"""Plots against time, against the penalty, and across methods."""

from collections.abc import Sequence
from statistics import median_low
from typing import Any

import mne
import numpy as np

from .._data.estimates import TimeAxis, common_axis
from .._data.subjects import Evokeds, read_evokeds
from .._inverse.compare import MethodComparison
from .._inverse.morph import Estimates
from .._inverse.result import GroupInverseResult
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.models import indices_in_label
from .._utils.arguments import check_option, check_type
from ._figure import (
    Axes,
    Figure,
    find_unit,
    finish,
    literal,
    make_axes,
    subject_colors,
    title_condition,
)

_A_RESULT = "the result of fit_group_inverse"


def plot_time_courses(
    estimates: GroupInverseResult | list[Any],
    inv: GroupInverse,
    *,
    label: mne.Label | mne.BiHemiLabel | None = None,
    unit: str | None = None,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Plot each subject's summed source magnitudes over time, and the group's mean.

    The mean is left out if the subjects' times differ. Grey lines part a result's
    windows.

    Parameters
    ----------
    estimates : GroupInverseResult | list
        A result, or the subjects' estimates on their own vertices.
    inv : GroupInverse
        The operator.
    label : mne.Label | mne.BiHemiLabel | None
        A region of the template to sum over. None is the whole brain.
    unit : str | None
        As in :func:`plot_group_map`.
    axes : matplotlib.axes.Axes | list of matplotlib.axes.Axes | None
        One per condition.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_time_courses(result, inv)
    """
    factor, unit = find_unit(estimates, unit)
    group = metadata_of(inv)
    stcs = Estimates(estimates, group)
    rows: Any = slice(None)
    if label is not None and not len(
        rows := indices_in_label(label, group.template, "label")
    ):
        raise ValueError("label holds no vertex of the template.")

    def add_up(stc: Any) -> tuple[TimeAxis, np.ndarray]:
        data = stc.data[rows].reshape(len(stc.data[rows]), -1, len(stc.times))
        return TimeAxis.of(stc), factor * np.linalg.norm(data, axis=1).sum(axis=0)

    sums = [
        list(map(add_up, one)) for one in (stcs if label is None else stcs.morphed())
    ]
    names = stcs.nested.condition_names
    figure, panels = make_axes(axes, len(names), 2, (5.5, 3.4))
    for index, ax in enumerate(panels):
        samples, courses = zip(*(conditions[index] for conditions in sums), strict=True)
        marker = "o" if samples[0].n_times == 1 else None
        for sampled, course, color in zip(
            samples, courses, subject_colors(len(inv)), strict=True
        ):
            ax.plot(
                1e3 * sampled.times,
                course,
                color=color,
                lw=0.7,
                alpha=0.6,
                marker=marker,
            )
        if axis := common_axis(samples):
            times = 1e3 * axis.times
            ax.plot(
                times,
                np.mean(courses, axis=0),
                "k",
                lw=2.5,
                marker=marker,
                label="Group mean",
            )
            ax.legend(frameon=False)
        for edge in np.unique(getattr(estimates, "windows", []))[1:-1]:
            ax.axvline(1e3 * edge, color="0.9", lw=0.8, zorder=0)
        ax.set(xlabel="Time (ms)", ylabel=f"Summed magnitude ({unit})")
        if len(panels) > 1:
            ax.set_title(literal(title_condition(names[index])))
    if axes is None:
        for ax in panels:
            ax.set_ylim(0, max(other.get_ylim()[1] for other in panels))
    return finish(figure, show)


def plot_fit(
    result: GroupInverseResult,
    evokeds: Evokeds,
    inv: GroupInverse,
    *,
    subjects: Sequence[int] | None = None,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Plot each subject's data, prediction and residual, with the explained variance.

    The curves are the RMS over whitened channels, so a residual of noise is near 1.

    Parameters
    ----------
    result : GroupInverseResult
        The result of :func:`~mne_group_inverse.fit_group_inverse`.
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        The data that it was fitted to. Conditions are drawn over each other.
    inv : GroupInverse
        The operator.
    subjects : list of int | None
        The places of those to draw, in the order to draw them. None is all.
    axes : list of matplotlib.axes.Axes | None
        One per subject.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_fit(result, evokeds, inv)
    """
    check_type(result, GroupInverseResult, "result", _A_RESULT)
    group = metadata_of(inv)
    nested, given = read_evokeds(evokeds, group)
    left = read_evokeds(result.residuals, group)[1]
    shapes = [[[x.shape for x in s.arrays] for s in y.subjects] for y in (given, left)]
    if shapes[0] != shapes[1]:
        raise ValueError("evokeds are not the data that the result was fitted to.")
    subjects = range(len(inv)) if subjects is None else subjects
    for s in subjects:
        check_option(s, range(len(inv)), "each of subjects")
    figure, panels = make_axes(axes, len(subjects), 4, (2.7, 2.0))
    styles = {"Data": ("k", "-"), "Prediction": ("C3", "--"), "Residual": ("C0", "-")}
    for place, (ax, s) in enumerate(zip(panels, subjects, strict=True)):
        for evoked, *pair in zip(
            nested.items[s],
            given.subjects[s].arrays,
            left.subjects[s].arrays,
            strict=True,
        ):
            data, residual = group.subjects[s].whitener @ np.array(pair)
            times = 1e3 * evoked.times
            for fields, (color, style) in zip(
                (data, data - residual, residual), styles.values(), strict=True
            ):
                power = np.sqrt(evoked.nave * np.mean(fields**2, axis=0))
                ax.plot(
                    times,
                    power,
                    style,
                    color=color,
                    lw=1.2,
                    marker="o" if len(times) == 1 else None,
                )
        name, explained = group.distinct_titles[s], result.explained_variance[s]
        ax.set_title(f"{literal(name)}: {explained:.0%} explained", fontsize="medium")
        ax.set_ylim(bottom=0)
        if axes is not None or place % 4 == 0:
            ax.set_ylabel("RMS (noise SD)")
        if axes is not None or place >= len(panels) - 4:
            ax.set_xlabel("Time (ms)")
    lines = panels[0].lines[:3]
    if axes is None:
        figure.legend(
            lines,
            styles,
            loc="outside upper center",
            ncols=min(3, len(panels)),
            frameon=False,
        )
    else:
        panels[0].legend(lines, styles, frameon=False)
    return finish(figure, show)


def plot_tuning_curve(
    result: GroupInverseResult, *, axes: Axes = None, show: bool = True
) -> Figure:
    """Plot the penalties that were tried, and mark the one that was chosen.

    Only ``"roi_lasso"`` with ``weights="norm"`` takes the curve's minimum. The others
    take the penalty that suits the error, which is sparser.

    Parameters
    ----------
    result : GroupInverseResult
        The result of a sparse method whose ``alpha`` was chosen for you.
    axes : matplotlib.axes.Axes | None
        Where to draw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_tuning_curve(mgi.fit_group_inverse(evokeds, inv, "mwe"))
    """
    check_type(result, GroupInverseResult, "result", _A_RESULT)
    if (curve := result.tuning_curve) is None:
        raise ValueError(
            'The result has no tuning curve. Use a sparse method with alpha="auto".'
        )
    figure, (ax,) = make_axes(axes, 1, 1, (5.5, 3.4))
    is_error, alpha = "gcv" in curve, median_low(np.atleast_1d(result.params["alpha"]))
    ax.semilogx(curve["alpha"], curve["gcv" if is_error else "n_sources"], "o-", ms=4)
    ax.axvline(alpha, color="k", linestyle="--", label=f"Chosen: {alpha:.3g}")
    ax.set_xlabel("alpha (fraction of the silencing penalty)")
    ax.set_ylabel(
        "Held-out error (noise variances)" if is_error else "Sources per subject"
    )
    ax.legend(frameon=False)
    return finish(figure, show)


def plot_comparison(
    comparison: MethodComparison, *, axes: Axes = None, show: bool = True
) -> Figure:
    """Plot the columns of a comparison between methods.

    Parameters
    ----------
    comparison : MethodComparison
        The result of :func:`~mne_group_inverse.compare_methods`.
    axes : list of matplotlib.axes.Axes | None
        Five of them.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> comparison = mgi.compare_methods(evokeds, inv, ["iid", "MNE"], n_folds=2)
    >>> fig = mgi.viz.plot_comparison(comparison)
    """
    check_type(
        comparison, MethodComparison, "comparison", "the result of compare_methods"
    )
    columns = {
        "Free energy below\nthe best (nats)": comparison.free_energy.max()
        - comparison.free_energy,
        "Held-out\nerror (%)": 100 * comparison.held_out_error,
        "Explained\nvariance (%)": 100 * comparison.explained_variance,
        "Sources\nper subject": comparison.n_sources,
        "Time (s)": comparison.time,
    }
    rows = np.arange(len(comparison.methods))
    figure, panels = make_axes(axes, 5, 5, (2.2, 1.2 + 0.3 * len(rows)))
    for ax, (title, values) in zip(panels, columns.items(), strict=True):
        texts = [
            f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in values
        ]
        ax.bar_label(ax.barh(rows, values), texts, padding=2, fontsize="small")
        ax.margins(x=0.35)
        ax.set(xlabel=title, yticks=[], ylim=(len(rows) - 0.4, -0.6))
    panels[0].set_yticks(rows, [literal(name) for name in comparison.methods])
    return finish(figure, show)
