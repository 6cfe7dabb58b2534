"""Pictures of the brain."""

import textwrap
from typing import Any

import numpy as np

from .._data.estimates import STC_CLASSES, Stc, amplitude
from .._inverse.morph import Estimates
from .._inverse.result import GroupInverseResult
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.template import Template
from .._utils.arguments import (
    check_count,
    check_number,
    check_type,
    find_condition,
    has_vertices,
    open_container,
)
from ._brain import Cortex, Projections, Surface, find_surface, make_brain
from ._figure import Axes, Figure, find_unit, finish, literal, make_axes, subject_colors

THRESHOLD = 0.1
_SEPARATION = 0.02  # between two foci of a subject


def plot_group_map(
    group: GroupInverseResult | Stc,
    inv: GroupInverse,
    *,
    time: float | None = None,
    condition: Any = 0,
    threshold: float = THRESHOLD,
    unit: str | None = None,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Draw a map on the template.

    fsaverage is drawn as its inflated cortex, with each source at least 7 mm wide. Any
    other template is drawn in three projections. For an interactive view, use the
    estimate's own ``plot``.

    Parameters
    ----------
    group : GroupInverseResult | source estimate
        A result, whose ``group_stc`` is drawn, or an estimate on the template.
    inv : GroupInverse
        The operator.
    time : float | None
        The time to draw, in seconds. None draws each vertex's largest value.
    condition : int | str
        Which of a result's conditions to draw: its place, or its key.
    threshold : float
        Values below this fraction of the largest are hidden.
    unit : str | None
        The colour bar's label, for values to be drawn as they are. None takes the unit
        that the solve recorded, and draws currents in nAm and power in (nAm)². Another
        program's estimate is taken to be in A m if a brain could have such currents.
    axes : list of matplotlib.axes.Axes | None
        Four with ``projection="3d"`` for fsaverage, or else three plain ones.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_group_map(result, inv, time=0.004)
    """
    template = metadata_of(inv).template
    stc: Stc = group
    threshold = check_number(threshold, "threshold", 0, 1)
    if isinstance(group, GroupInverseResult):
        keys, maps = open_container(group.group_stc) or (None, [group.group_stc])
        stc = maps[find_condition(keys or range(len(maps)), condition, "condition")]
    factor, unit = find_unit(stc, unit)
    check_type(stc, STC_CLASSES, "group", "a result or one source estimate")
    if not has_vertices(stc, template.vertices):
        raise ValueError("The estimate is not on the template. Use morph_to_template.")
    if not np.isfinite(stc.data).all():
        raise ValueError("The estimate holds NaN or infinite values.")
    brain = draw_map(stc, template, time, factor, unit, threshold, axes)
    return finish(brain.figure, show)


def draw_map(
    stc: Stc,
    template: Template,
    time: float | None,
    factor: float,
    unit: str,
    threshold: float = THRESHOLD,
    axes: Axes = None,
) -> Cortex | Projections:
    """Draw one map on its own scale."""
    values, title = _values_at(stc, time)
    colors = _colors(factor * values)
    brain = make_brain(template, find_surface(template), axes)
    brain.paint(factor * values, max(threshold, 1e-12) * colors.norm.vmax, colors)
    label = f"{title} ({unit})" if title else unit
    brain.figure.colorbar(colors, ax=brain.axes, shrink=0.7, pad=0.06, label=label)
    return brain


def draw_conditions(
    maps: list[Stc],
    titles: list[str],
    template: Template,
    time: float | None,
    factor: float,
    unit: str,
) -> Figure:
    """Draw a row of views for each map, on the scale that holds all their times."""
    colors = _colors(factor * np.hstack([_values_at(stc, None)[0] for stc in maps]))
    surface = find_surface(template)
    figure, panels = _make_rows(titles, surface)
    for stc, axes in zip(maps, panels, strict=True):
        values, when = _values_at(stc, time)
        brain = make_brain(template, surface, axes)
        brain.paint(factor * values, THRESHOLD * colors.norm.vmax, colors)
    label = f"{when} ({unit})" if when else unit
    figure.colorbar(colors, ax=panels, shrink=0.8, pad=0.04, label=label)
    return figure


def draw_rows(maps: list[tuple[str, Stc, float, str]], template: Template) -> Figure:
    """Draw a row for each title, map, factor and unit, each on its own scale."""
    surface = find_surface(template)
    figure, panels = _make_rows([title for title, *_ in maps], surface)
    for (_, stc, factor, unit), axes in zip(maps, panels, strict=True):
        colors = _colors(values := factor * stc.data[:, 0])
        make_brain(template, surface, axes).paint(values, colors.norm.vmax / 3, colors)
        figure.colorbar(colors, ax=axes, shrink=0.8, pad=0.04, label=literal(unit))
    return figure


def _make_rows(titles: list[str], surface: Surface | None) -> tuple[Figure, np.ndarray]:
    """Make the (row, view) of a figure, with a title beside each row."""
    if surface:
        figure, panels = make_axes(
            None, 4 * len(titles), 4, (2.7, 2.2), projection="3d"
        )
    else:
        figure, panels = make_axes(None, 3 * len(titles), 3, (3.4, 3.3))
    rows = np.reshape(panels, (len(titles), -1))
    style = {"rotation": 90, "ha": "right", "va": "center", "weight": "bold"}
    for title, ax in zip(titles, rows[:, 0], strict=True):
        write, x = (ax.text2D, -0.2) if surface else (ax.text, -0.3)
        text = literal(textwrap.fill(title, 22, max_lines=3))
        write(x, 0.5, text, transform=ax.transAxes, **style)
    return figure, rows


def make_turning_brain(
    maps: list[Stc], template: Template, factor: float, unit: str
) -> str | None:
    """Make HTML of each vertex's largest value, if the template is fsaverage."""
    if (surface := find_surface(template)) is None:
        return None
    values = factor * _extremes(
        np.transpose([_values_at(stc, None)[0] for stc in maps])
    )
    if not values.any():
        return None
    colors = _colors(values)
    return surface.to_html(values, THRESHOLD * colors.norm.vmax, colors, unit)


def _values_at(stc: Stc, time: float | None) -> tuple[np.ndarray, str]:
    """Get a sample, or each row's peak; and say which."""
    data = (stc.magnitude() if stc.data.ndim == 3 else stc).data
    if time is None:
        return _extremes(data), "Peak over time" if len(stc.times) > 1 else ""
    limits = stc.times[0] - stc.tstep / 2, stc.times[-1] + stc.tstep / 2
    time = check_number(time, "time", *limits, hint="Times are in seconds.")
    sample = np.abs(stc.times - time).argmin()
    return data[:, sample], f"{1e3 * stc.times[sample]:.0f} ms"


def _extremes(data: np.ndarray) -> np.ndarray:
    return data[np.arange(len(data)), np.abs(data).argmax(axis=1)]


def _colors(values: np.ndarray) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    top, is_signed = np.abs(values).max() or 1.0, values.min() < 0
    if is_signed:
        return ScalarMappable(Normalize(-top, top), "RdBu_r")
    return ScalarMappable(Normalize(0, top), "YlOrRd")


def plot_foci(
    estimates: GroupInverseResult | list[Any],
    inv: GroupInverse,
    *,
    n_foci: int = 5,
    threshold: float = 0.2,
    axes: Axes = None,
    show: bool = True,
) -> Figure:
    """Draw every subject's foci on the template, with a colour per subject.

    A focus is a peak of the RMS amplitude over all conditions, at least 20 mm from a
    stronger one. Its area shows its amplitude relative to the subject's largest. Foci
    at one vertex are drawn slightly apart.

    Parameters
    ----------
    estimates : GroupInverseResult | list
        A result, or the subjects' estimates on their own vertices.
    inv : GroupInverse
        The operator.
    n_foci : int
        The most foci per subject.
    threshold : float
        Foci below this fraction of a subject's largest are hidden.
    axes : list of matplotlib.axes.Axes | None
        As in :func:`plot_group_map`.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> fig = mgi.viz.plot_foci(result, inv, n_foci=2)
    """
    from matplotlib.lines import Line2D

    n_foci = check_count(n_foci, "n_foci")
    threshold = check_number(threshold, "threshold", 0, 1)
    group = metadata_of(inv)
    aligned = Estimates(estimates, group).morphed()
    template = group.template
    foci = []
    for subject, conditions in enumerate(aligned):
        sizes = np.linalg.norm([amplitude(stc) for stc in conditions], axis=0)[
            template.sites
        ]
        sizes /= sizes.max() or 1
        blocked, found = np.zeros(len(sizes), bool), 0
        while (
            found < n_foci and (left := np.where(blocked, 0, sizes)).max() > threshold
        ):
            site = left.argmax()
            near = np.isfinite(template.distances(np.array([site]), _SEPARATION)[0])
            blocked |= near
            if sizes[site] >= sizes[near].max():
                foci.append((template.sites[site], sizes[site], subject))
                found += 1
    brain = make_brain(template, find_surface(template), axes)
    colors = subject_colors(len(inv))
    brain.paint(None, 0, None)
    if foci:
        rows, sizes, subjects = map(np.array, zip(*foci, strict=True))
        brain.mark(rows, 45 * sizes, colors[subjects])
    if axes is None and len(inv) <= 40:
        legend = brain.figure.legend(
            [Line2D([], [], marker="o", linestyle="", color=color) for color in colors],
            [literal(name) for name in metadata_of(inv).distinct_titles],
            loc="outside right center",
            ncols=2 if len(inv) > 16 else 1,
            fontsize="small",
            frameon=False,
        )
        # The brains keep their size, and would overlap in what the legend leaves.
        room = legend.get_window_extent().width / brain.figure.dpi
        brain.figure.set_figwidth(brain.figure.get_figwidth() + room)
    return finish(brain.figure, show)
