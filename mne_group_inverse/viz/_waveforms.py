"""Figures of the sources' waveforms, and of a design's effect."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy import stats

from .._data.estimates import CURRENT, TimeAxis, for_display, make_stc, unit_of
from .._operator.group_inverse import GroupInverse
from .._utils.arguments import check_number, check_type
from ..stats import ClusterTest, permutation_test
from ..stats._contrast import SMOOTHING, read_contrast
from ..stats._designs import Statistic, estimate_effect
from ..stats._effects import (
    can_compare,
    check_windows,
    design_for_waveforms,
    measure_contrasts,
    searched_values,
)
from ..stats._measures import to_decibels
from ..stats._variables import Subjects
from ..stats._waveforms import Waveforms
from ._figure import (
    Axes,
    Figure,
    finish,
    literal,
    make_axes,
    subject_colors,
    title_condition,
)
from ._maps import draw_rows

_ENTRIES_PER_INCH = 4
_DASHES = ("-", "--", ":", "-.")


def plot_waveforms(
    waves: Waveforms,
    *,
    test: Any = None,
    groups: Any = None,
    alpha: float = 0.05,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Draw a panel for each source, with the conditions overlaid.

    Lines are means over subjects, and bands their standard errors. The shaded times are
    those in which the response is measured. Black bars mark significant clusters.
    For power, each condition is a point.

    Parameters
    ----------
    waves : Waveforms
        The result of :func:`~mne_group_inverse.extract_waveforms`.
    test : stats.ClusterTest | False | None
        A :func:`~mne_group_inverse.stats.permutation_test` of these waveforms. None
        tests for a difference between the conditions, if there are several, and at
        least six subjects.
    groups : list | dict | pandas.Series | None
        Each subject's group, to draw them apart.
    alpha : float
        The largest p-value to mark.
    axes : list of matplotlib.axes.Axes | None
        One for each source.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> waves = mgi.extract_waveforms(result, inv, [[-50, -20, 10], [45, -60, 30]])
    >>> fig = mgi.viz.plot_waveforms(waves)
    """
    check_type(waves, Waveforms, "waves", "the result of extract_waveforms")
    alpha = check_number(alpha, "alpha", 0, 1)
    if test is None and can_compare(waves) and not waves.is_power:
        test = permutation_test(waves, conditions=waves.conditions, verbose="warning")
    if test:
        check_type(test, ClusterTest, "test", "the result of stats.permutation_test")
        if getattr(test.effect, "ch_names", None) != waves.names:
            raise ValueError("test must be a test of these waveforms.")
    labels = np.full(len(waves.subjects), "")
    if groups is not None:
        subjects = Subjects(waves.subjects, waves.has_keys)
        labels = subjects.read(groups, "groups").iloc[:, 0].to_numpy(str)
    figure, panels = make_axes(axes, len(waves.sources), 3, (3.6, 2.5))
    for source, ax in enumerate(panels):
        (_draw_power if waves.is_power else _draw_source)(ax, waves, source, labels)
        ax.set_title(literal(waves.names[source]), fontsize="medium")
    for samples, rows in (
        test.clusters[: (test.p_values <= alpha).sum()] if test else ()
    ):
        mark_times(panels[rows[0]], test.effect.times[samples[[0, -1]]], waves)
    if len(panels[0].get_legend_handles_labels()[0]) > 1:
        _add_legend(figure, panels, axes is None)
    if test and axes is None:
        text = f"Bars: {test.design}, p \N{LESS-THAN OR EQUAL TO} {alpha:g}"
        figure.supxlabel(literal(text), fontsize="small", wrap=True)
    return finish(figure, show)


def _add_legend(figure: Figure, panels: list[Axes], is_ours: bool) -> None:
    """Put it beside the panels, and make room for it, unless the figure is a user's."""
    handles, labels = panels[0].get_legend_handles_labels()
    style = {"frameon": False, "fontsize": "small"}
    if not is_ours:
        panels[0].legend(**style)
        return
    width, height = figure.get_size_inches()
    n_columns = -(-len(labels) // int(_ENTRIES_PER_INCH * height))
    legend = figure.legend(
        handles, labels, loc="outside right upper", ncols=n_columns, **style
    )
    figure.set_size_inches(
        width + legend.get_window_extent().width / figure.dpi, height
    )


def _draw_source(ax: Axes, waves: Waveforms, source: int, labels: np.ndarray) -> None:
    times = 1e3 * waves.times
    ax.axvspan(*1e3 * waves.spans[source], color="0.93", lw=0)
    ax.axhline(0, color="0.7", lw=0.8)
    groups = list(dict.fromkeys(labels))
    # Colours tell conditions apart, and dashes groups; or colours do, with one
    # condition.
    colors = subject_colors(
        len(waves.conditions) if waves.conditions[1:] else len(groups)
    )
    for number, group in enumerate(groups):
        for index, condition in enumerate(waves.conditions):
            members = (labels == group) & (waves.nave[:, index] > 0)
            if not len(values := 1e9 * waves.data[members, index, source]):
                continue
            name = title_condition(condition)
            # A leading space, as legends hide names that begin with an underscore.
            text = " " + literal(", ".join(filter(None, [group, name])))
            mean = values.mean(axis=0)
            color, dashes = colors[number % len(colors)], "-"
            if len(waves.conditions) > 1:
                color, dashes = colors[index], _DASHES[number % len(_DASHES)]
            ax.plot(times, mean, label=text, lw=1.4, color=color, ls=dashes)
            error = values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))
            band = {"color": color, "alpha": 0.5 / max(len(colors), 2), "lw": 0}
            ax.fill_between(times, mean - error, mean + error, **band)
    ax.margins(x=0, y=0.1)
    ax.set(xlabel="Time (ms)", ylabel="Moment (nAm)")


def _draw_power(ax: Axes, waves: Waveforms, source: int, labels: np.ndarray) -> None:
    # People differ far more in their power than conditions do.
    levels = to_decibels(waves.data[:, :, source])
    if is_centred := len(waves.conditions) > 1:
        levels -= levels[:, -1:]
    names = [literal(title_condition(name)) for name in waves.conditions]
    for group in dict.fromkeys(labels):
        values = levels[labels == group]
        errors = values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))
        ax.errorbar(
            names, values.mean(axis=0), errors, fmt="o", label=" " + literal(group)
        )
    ax.margins(x=0.3)
    ax.set_ylabel(f"Power (dB over {names[-1] if is_centred else '1 (nAm)²'})")


# Figures of a design's effect: on the cortex, over time, and against a covariate.

if TYPE_CHECKING:
    import pandas as pd


@mne.verbose
def plot_contrast(
    result: Any,
    inv: GroupInverse,
    groups: Any = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    covariate: Any = None,
    confounds: Any = None,
    conditions: Any = None,
    participants: pd.DataFrame | str | os.PathLike | None = None,
    n_jobs: int | None = None,
    show: bool = True,
    verbose: bool | str | int | None = None,
) -> Figure:
    """Draw the map of a contrast, averaged over a window.

    The first row is the effect on the estimates, smoothed by 6 mm. The second is the
    size of the smooth currents that make the effect on the signed field, which also
    shows a change of sign. They are what
    :func:`~mne_group_inverse.stats.permutation_test` tests, and a row that it would
    leave out is not drawn. Neither is thresholded by a test.

    Parameters
    ----------
    result : GroupInverseResult | list
        A result. The subjects' estimates alone give the first row.
    inv : GroupInverse
        The operator.
    groups : object
        The groups to compare, if any.
    tmin, tmax : float | None
        The window, in seconds. None is the start, or the end.
    covariate, confounds, conditions, participants : object
        The rest of the design, as in :func:`~mne_group_inverse.stats.permutation_test`.
    n_jobs : int | None
        The number of cores.
    show : bool
        Whether to show the figure.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_contrast(result, inv, covariate=ages)
    """
    variables = conditions, groups, covariate, confounds
    contrast = read_contrast(
        result, inv, participants, variables, tmin, tmax, True, n_jobs
    )
    design, template = contrast.design, contrast.maps.group.template
    rows = []
    if contrast.is_valid:
        values = estimate_effect(design, contrast.smooth(SMOOTHING).mean(axis=2))
        rows.append(("Estimates", values, unit_of(result)))
    if contrast.fields is not None:
        values = contrast.fields.map_effect(design, is_mean=True)[0]
        rows.append(("Signed field", values, CURRENT))
    maps = []
    for title, values, unit in rows:
        data = np.zeros((template.n_vertices, 1))
        data[template.sites, 0] = values
        stc = make_stc(data, template, TimeAxis(0.0, 1.0, 1))
        maps.append((title, stc, *for_display(unit)))
    figure, (first, last) = draw_rows(maps, template), contrast.maps.times[[0, -1]]
    when = f", {1e3 * first:z.0f} to {1e3 * last:z.0f} ms" if last > first else ""
    figure.suptitle(literal(design.description + when), fontsize="medium")
    return finish(figure, show)


def plot_differences(
    waves: Waveforms,
    groups: Any = None,
    *,
    covariate: Any = None,
    confounds: Any = None,
    conditions: Any = None,
    participants: pd.DataFrame | str | os.PathLike | None = None,
    effects: pd.DataFrame | None = None,
    confidence: float = 0.95,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Draw each source's difference wave, with its confidence interval.

    The band is a t interval at each sample. It is not corrected, so it leaves zero now
    and then by chance.

    Parameters
    ----------
    waves : Waveforms
        The result of :func:`~mne_group_inverse.extract_waveforms`.
    groups, covariate, confounds, conditions, participants : object
        The design, as in :func:`~mne_group_inverse.stats.permutation_test`. It must
        have one effect, not the several of an F test.
    effects : pandas.DataFrame | None
        Those of that design. Their significant windows and clusters get a bar.
    confidence : float
        The level of the band.
    axes : list of matplotlib.axes.Axes | None
        One for each source.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> waves = mgi.extract_waveforms(result, inv, [[-50, -20, 10]])
    >>> fig = mgi.viz.plot_differences(waves)
    """
    check_type(waves, Waveforms, "waves", "the result of extract_waveforms")
    confidence = check_number(confidence, "confidence", 0.5, 0.9999)
    variables = conditions, groups, covariate, confounds
    design = design_for_waveforms(waves, participants, *variables)
    if design.n_effects > 1 or waves.is_power:
        raise ValueError(
            "A difference wave takes Evokeds, and a design with one effect."
        )
    if effects is not None and {*effects["contrast"]} != {design.description}:
        raise ValueError(f"effects must be those of {design.description}.")
    values, times = 1e9 * searched_values(waves, design), 1e3 * waves.times
    sizes = np.bincount(design.labels)
    # With unequal variances, the smallest group may be all that counts.
    n_free = sizes.min() - 1 if len(sizes) else design.n_free
    critical = stats.t.isf((1 - confidence) / 2, n_free)
    statistic = Statistic(design.matrix, 1, 1e-18)
    figure, panels = make_axes(axes, len(waves.sources), 3, (3.6, 2.5))
    for source, ax in enumerate(panels):
        effect, t = (
            estimate_effect(design, values[..., source]),
            statistic(values[..., source]),
        )
        half = critical * np.abs(effect / np.where(t, t, np.inf))
        ax.axhline(0, color="0.7", lw=0.8)
        ax.plot(times, effect, "C3", lw=1.4)
        ax.fill_between(times, effect - half, effect + half, fc="C3", alpha=0.25)
        ax.margins(x=0, y=0.1)
        ax.set(xlabel="Time (ms)", ylabel="Effect (nAm)")
        ax.set_title(literal(waves.names[source]), fontsize="medium")
    text = f"{design.description}, with its {100 * confidence:g}% interval"
    if effects is not None:
        text += ". Bars: p \N{LESS-THAN OR EQUAL TO} 0.05, corrected"
        found = effects.query(
            "p_value <= 0.05 and measure not in ('amplitude', 'latency')"
        )
        for row in found.itertuples():
            mark_times(
                panels[waves.sources.index(row.source)], (row.tmin, row.tmax), waves
            )
    if axes is None:
        figure.supxlabel(literal(text), fontsize="small", wrap=True)
    return finish(figure, show)


def mark_times(ax: Axes, span: Any, waves: Waveforms) -> None:
    """Put a bar under some samples."""
    ends = 1e3 * (np.array(span) + np.array([-0.5, 0.5]) / waves.sfreq)
    bar = {"lw": 4, "solid_capstyle": "butt", "gid": "significant"}
    ax.plot(ends, [0.02] * 2, "k", transform=ax.get_xaxis_transform(), **bar)


def plot_covariate(
    waves: Waveforms,
    covariate: Any,
    *,
    measure: str | tuple[float, float] = "amplitude",
    confounds: Any = None,
    conditions: Any = None,
    participants: pd.DataFrame | str | os.PathLike | None = None,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Draw each subject's response against a covariate, with the slope that is tested.

    Parameters
    ----------
    waves : Waveforms
        The result of :func:`~mne_group_inverse.extract_waveforms`.
    covariate : list | ndarray | dict | pandas.Series | str
        One number for each subject.
    measure : "amplitude" | "latency" | tuple
        What to draw. ``(tmin, tmax)`` is the mean in that window, in seconds. For
        covariances it is always the power.
    confounds, conditions, participants : object
        The rest of the design, as in :func:`~mne_group_inverse.stats.permutation_test`.
        What the confounds fit is taken out of the points.
    axes : list of matplotlib.axes.Axes | None
        One for each source.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> waves = mgi.extract_waveforms(result, inv, [[-50, -20, 10]])
    >>> fig = mgi.viz.plot_covariate(waves, ages)
    """
    check_type(waves, Waveforms, "waves", "the result of extract_waveforms")
    variables = conditions, None, covariate, confounds
    design = design_for_waveforms(waves, participants, *variables)
    if design.n_effects > 1 or design.is_within:
        raise ValueError("A scatter plot takes one covariate, and one contrast.")
    windows = {}
    if measure not in ("amplitude", "latency"):
        windows, measure = check_windows({"mean": measure}, waves), "mean"
    name = "power" if waves.is_power else measure
    factor, unit = for_display({"latency": "s", "power": "dB"}.get(name, CURRENT))
    given = Subjects(waves.subjects, waves.has_keys, participants)
    ((title, numbers),) = given.read(covariate, "covariate").astype(float).items()
    figure, panels = make_axes(axes, len(waves.sources), 3, (3.6, 2.8))
    for one in measure_contrasts(waves, design, windows):
        if one.measure != name:
            continue
        ax, has, scales = panels[one.source], one.weights > 0, np.sqrt(one.weights)
        if has.any():
            values = factor * one.values[:, 0]
            fit = np.linalg.lstsq(scales[:, None] * design.matrix, scales * values)[0]
            others = (design.nuisance - design.nuisance.mean(axis=0)) @ fit[:-1]
            ax.scatter(numbers[has], (values - others)[has], 25 * one.weights[has])
            ax.plot(numbers, design.matrix @ fit - others, "k", lw=1.2)
        ax.set_xlabel(literal(title if isinstance(title, str) else "Covariate"))
        ax.set_ylabel(f"{name.capitalize()} ({unit})")
        ax.set_title(literal(waves.names[one.source]), fontsize="medium")
    if axes is None:
        figure.supxlabel(literal(design.description), fontsize="small", wrap=True)
    return finish(figure, show)
