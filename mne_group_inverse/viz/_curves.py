"""Plots against time, of sources and sensors; against the penalty; across methods."""

from collections import Counter
from collections.abc import Sequence
from statistics import median_low
from typing import Any, NamedTuple

import mne
import numpy as np

from .._data.estimates import TimeAxis, common_axis, shared_axis
from .._data.subjects import Evokeds, axes_of, read_evokeds
from .._head.electrodes import look_up, standard_cap
from .._inverse.compare import MethodComparison
from .._inverse.morph import Estimates
from .._inverse.refit import nesting_of
from .._inverse.result import GroupInverseResult
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.models import Group, indices_in_label
from .._operator.sensors import spelling_key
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


_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV")}
_FEWEST_SENSORS = 4


class SensorMeans(NamedTuple):
    """The grand averages of one type of sensors."""

    info: mne.Info
    times: np.ndarray
    #: (measured or predicted, condition, channel, time), in the ``unit``.
    values: np.ndarray
    unit: str


def average_sensors(
    result: GroupInverseResult, evokeds: Evokeds, group: Group
) -> SensorMeans | None:
    """Average over the subjects; None if they have no times in common."""
    nested, data = read_evokeds(evokeds, group)
    axis = shared_axis([one for subject in data.subjects for one in axes_of(subject)])
    if axis is None:
        return None
    residuals = nesting_of(result, group).align(result.residuals)
    info = _choose_sensors([conditions[0].info for conditions in residuals])
    keys = list(map(spelling_key, info.ch_names))
    sums = np.zeros((2, nested.n_conditions, len(keys), axis.n_times))
    counts = np.zeros((nested.n_conditions, len(keys), 1))
    parts = group.subjects, data.subjects, nested.items, residuals
    for model, subject, given, left in zip(*parts, strict=True):
        for k in (k for k, array in enumerate(subject.arrays) if array.any()):
            measured = model.to_evoked(subject.arrays[k], given[k])
            rows = {spelling_key(name): r for r, name in enumerate(measured.ch_names)}
            has = np.array([key in rows for key in keys])
            samples = np.abs(measured.times[:, None] - axis.times).argmin(axis=0)
            cells = np.ix_([rows[key] for key in keys if key in rows], samples)
            values = measured.data[cells]
            sums[:, k, has] += values, values - left[k].data[cells]
            counts[k, has] += 1
    factor, unit = _UNITS[info.get_channel_types()[0]]
    return SensorMeans(info, axis.times, factor * sums / np.maximum(counts, 1), unit)


def draw_butterflies(means: SensorMeans, conditions: list[Any]) -> Figure:
    """Draw the grand average, and the first condition minus the second."""
    rows = {"Grand average": means.values.mean(axis=1)}
    if len(conditions) > 1:
        title = " minus ".join(map(title_condition, conditions[:2]))
        rows[title] = means.values[:, 0] - means.values[:, 1]
    figure, panels = make_axes(None, 2 * len(rows), 2, (5.0, 2.8))
    style = {"lw": 0.6, "marker": "." if len(means.times) == 1 else None}
    for index, (title, pair) in enumerate(rows.items()):
        axes, top = panels[2 * index : 2 * index + 2], 1.05 * np.abs(pair).max() or 1.0
        names = "measured", f"predicted: {_share_predicted(pair):z.0%} of it"
        for values, ax, name in zip(pair, axes, names, strict=True):
            ax.plot(1e3 * means.times, values.T, **style)
            ax.set(xlabel="Time (ms)", ylabel=means.unit, ylim=(-top, top), xmargin=0)
            ax.set_title(literal(f"{title}, {name}"), fontsize="medium")
    return figure


def draw_topographies(means: SensorMeans, table: Any) -> Figure | None:
    """Draw the conditions' mean at each row's time; None if no sensor has a place."""
    if (info := _place_sensors(means.info)) is None:
        return None
    picks = list(map(means.info.ch_names.index, info.ch_names))
    grand = means.values[:, :, picks].mean(axis=1)
    figure, panels = make_axes(None, 2 * len(table), 6, (1.7, 2.0))
    for index, (name, time) in enumerate(table.time.items()):
        pair = grand[..., np.abs(means.times - time).argmin()]
        axes, top = panels[2 * index : 2 * index + 2], np.abs(pair).max() or 1.0
        low = 0 if means.unit == "fT/cm" else -top  # pairs of gradiometers are joined
        for values, ax in zip(pair, axes, strict=True):
            mne.viz.plot_topomap(values, info, vlim=(low, top), axes=ax, show=False)
        title = literal(f"{name}: {1e3 * time:z.0f} ms")
        axes[0].set_title(
            f"{title}, measured\nup to {top:.3g} {means.unit}", fontsize="small"
        )
        share = _share_predicted(pair)
        axes[1].set_title(f"predicted\n{share:z.0%} of it", fontsize="small")
    return figure


def _share_predicted(pair: np.ndarray) -> float:
    return 1 - np.sum((pair[0] - pair[1]) ** 2) / (np.sum(pair[0] ** 2) or 1)


def _choose_sensors(infos: list[mne.Info]) -> mne.Info:
    """Take one type of sensors, of a subject who has the usual ones."""
    usual = Counter(tuple(info.ch_names) for info in infos).most_common(1)[0][0]
    info = next(info for info in infos if tuple(info.ch_names) == usual)
    types = np.array(info.get_channel_types())
    kind = next(kind for kind in ("mag", "eeg", "grad") if kind in types)
    return mne.pick_info(info, np.flatnonzero(types == kind), verbose=False)


def _place_sensors(info: mne.Info) -> mne.Info | None:
    """Keep those that have a place on a map, if there are enough."""
    kind = info.get_channel_types()[0]
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    is_placed = np.isfinite(places).all(axis=1) & places.any(axis=1)
    if kind == "eeg" and is_placed.sum() < _FEWEST_SENSORS:
        known = look_up(info.ch_names, standard_cap())
        if len(known) < _FEWEST_SENSORS:
            return None
        montage = mne.channels.make_dig_montage(known, coord_frame="head")
        return mne.create_info(list(known), 1.0, "eeg").set_montage(montage)
    # Sensors at one place, such as the axes of an OPM, cannot make one map.
    n_places = len(np.unique(places[is_placed].round(4), axis=0))
    if n_places < _FEWEST_SENSORS or (kind != "grad" and n_places < is_placed.sum()):
        return None
    return mne.pick_info(info, np.flatnonzero(is_placed), verbose=False)
