"""The figure of the sources' waveforms."""

from typing import Any

import numpy as np

from .._utils import check_number, check_type
from .._waveforms.measures import to_decibels
from .._waveforms.waveforms import Waveforms
from ..stats import ClusterTest, permutation_test
from ..stats._effects import can_compare
from ..stats._variables import Subjects
from ._effects import mark_times
from ._figure import (
    Axes,
    Figure,
    finish,
    literal,
    make_axes,
    subject_colors,
    title_condition,
)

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
