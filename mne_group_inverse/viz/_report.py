"""A result as a section of an MNE report."""

import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import signal

from .._anatomy import Anatomy
from .._containers import open_container
from .._inverse import GroupInverseResult, average_source_estimates
from .._inverse.convert.estimates import TimeAxis, shared_axis
from .._inverse.read.inputs import Evokeds, read_evokeds
from .._inverse.read.nesting import flatten
from .._operator import GroupInverse, metadata_of
from .._utils import check_type, html_table
from ..stats import ClusterTest, find_peaks
from ._curves import plot_fit, plot_time_courses, plot_tuning_curve
from ._figure import LARGEST_CURRENT, LARGEST_POWER
from ._maps import plot_foci, plot_group_map
from ._statistics import plot_clusters, plot_peaks

Plot = Callable[..., Any]
_MOST_MAPS, _MOST_CLUSTERS = 4, 10
#: The heading, factor and format of the columns of the tables of ``stats``.
_COLUMNS = {
    "time": ("Time (ms)", 1e3, ".0f"),
    "tmin": ("From (ms)", 1e3, ".0f"),
    "tmax": ("To (ms)", 1e3, ".0f"),
    "mni_x": ("MNI x", 1, "z.0f"),
    "mni_y": ("y", 1, "z.0f"),
    "mni_z": ("z (mm)", 1, "z.0f"),
    "radius_mm": ("95% radius (mm)", 1, ".0f"),
    "amplitude": ("Amplitude", 1, ".3g"),
    "effect": ("Effect", 1, ".3g"),
    "n_subjects": ("Subjects", 1, ""),
    "n_vertices": ("Vertices", 1, ""),
    "p_value": ("p", 1, ".3f"),
    "mass": ("Mass", 1, ".0f"),
    "statistic": ("t or F", 1, ".1f"),
    "peak": ("Peak", 1, ""),
    "region": ("Region", 1, ""),
    "regions": ("Regions in reach", 1, ""),
    "stability": ("Stability", 1, ".2f"),
    "source": ("Source", 1, ""),
}


def add_to_report(
    report: mne.Report,
    result: GroupInverseResult | Any,
    evokeds: Evokeds | None,
    inv: GroupInverse,
    *,
    title: str = "Group inverse",
    tags: tuple[str, ...] = ("group-inverse",),
    replace: bool = False,
    peaks: Any = None,
    tests: ClusterTest | Sequence[ClusterTest] = (),
    subjects_dir: str | os.PathLike | None = None,
) -> None:
    """Add a result's parameters, subjects, peaks and figures to a report.

    Parameters
    ----------
    report : mne.Report
        The report.
    result : GroupInverseResult | list
        The result of :func:`~mne_group_inverse.fit_group_inverse`. Its map is drawn at
        the strongest responses too. Or the powers from
        :func:`~mne_group_inverse.apply_group_inverse_cov`.
    evokeds : list of mne.Evoked | list of list of mne.Evoked | None
        The data that it was fitted to; None for powers.
    inv : GroupInverse
        The operator.
    title : str
        The section's title.
    tags : tuple of str
        Tags to filter the report by.
    replace : bool
        Whether to replace what an earlier call added under this title.
    peaks : pandas.DataFrame | None
        The table of :func:`~mne_group_inverse.stats.find_peaks`. None makes it.
    tests : stats.ClusterTest | list of stats.ClusterTest
        Results of :func:`~mne_group_inverse.stats.permutation_test`, to add as well.
    subjects_dir : path-like | None
        As in :func:`~mne_group_inverse.stats.find_peaks`, whose table is added if the
        template has MNI coordinates.

    Examples
    --------
    >>> report = mne.Report()
    >>> mgi.viz.add_to_report(report, result, evokeds, inv)  # doctest: +SKIP
    >>> report.save("report.html")  # doctest: +SKIP
    """
    import matplotlib.pyplot as plt

    check_type(report, mne.Report, "report", "an mne.Report")
    if isinstance(result, GroupInverseResult) and result.residuals is None:
        result, evokeds = result.stcs, None
    if evokeds is None and not isinstance(result, GroupInverseResult):
        tables: dict[str, str] = {}
        plots = _describe_powers(result, inv)
    else:
        check_type(
            result, GroupInverseResult, "result", "the result of fit_group_inverse"
        )
        tables, plots = _describe_result(result, evokeds or [], inv)
        if peaks is None:
            peaks = _find_peaks(result, inv, subjects_dir)
        if peaks is not None:
            tables["Table of peaks"] = _show(peaks, "No source stands out.")
            plots = {"Peaks": partial(plot_peaks, peaks)} | plots
    for number, test in enumerate(
        [tests] if isinstance(tests, ClusterTest) else tests, 1
    ):
        check_type(test, ClusterTest, "each of tests", "the result of permutation_test")
        clusters = _show(test.table.head(_MOST_CLUSTERS), "There are no clusters.")
        tables[f"Clusters of test {number}"] = f"<p>{escape(test.design)}</p>{clusters}"
        plots[f"Test {number}"] = partial(plot_clusters, test, inv)
    with tempfile.TemporaryDirectory() as folder:
        # Draw everything first, so that a failure leaves the report as it was. Files,
        # because add_figure shears some figures when it shrinks them.
        paths = [Path(folder) / f"{index}.png" for index in range(len(plots))]
        for path, plot in zip(paths, plots.values(), strict=True):
            figure = plot(show=False)
            figure.savefig(path, dpi=100)
            plt.close(figure)
        options = {"section": title, "tags": tags, "replace": replace}
        for name, table in tables.items():
            report.add_html(table, name, **options)
        for name, path in zip(plots, paths, strict=True):
            report.add_image(path, name, **options)


def _describe_result(
    result: GroupInverseResult, evokeds: Evokeds, inv: GroupInverse
) -> tuple[dict[str, str], dict[str, Plot]]:
    group = metadata_of(inv)
    nested = read_evokeds(evokeds, group)[0]
    tables = {"Summary": _summary(result, nested.items, inv)}
    plots: dict[str, Plot] = {}
    if group.has_template:
        for suffix, stc, index in _conditions(result.group_stc):
            draw = partial(plot_group_map, result, inv, condition=index)
            plots[f"Group map{suffix}"] = draw
            for time in (
                _response_times(stc, _MOST_MAPS) if len(result.windows) > 1 else ()
            ):
                plots[f"Group map{suffix} at {1e3 * time:.0f} ms"] = partial(
                    draw, time=time
                )
        plots["Foci"] = partial(plot_foci, result, inv)
    plots["Time courses"] = partial(plot_time_courses, result, inv)
    plots["Fit"] = partial(plot_fit, result, evokeds, inv)
    if result.tuning_curve is not None:
        plots["Tuning"] = partial(plot_tuning_curve, result)
    return tables, plots


def _find_peaks(
    result: GroupInverseResult, inv: GroupInverse, subjects_dir: Any
) -> Any:
    """Make the table, if the template and the subjects' times allow it."""
    group = metadata_of(inv)
    if not (group.has_template and Anatomy(group.template, subjects_dir).has_mni):
        return None
    axes = [TimeAxis.of(stc) for stcs in flatten(result.stcs) for stc in stcs]
    return shared_axis(axes) and find_peaks(result, inv, subjects_dir=subjects_dir)


def _show(table: Any, if_empty: str) -> str:
    if table.empty:
        return f"<p>{if_empty}</p>"
    columns = [[table.index.name.capitalize(), *map(str, table.index)]]
    for name, values in table.items():
        heading, factor, style = _COLUMNS[name]
        if name in ("amplitude", "effect") and values.abs().max() < LARGEST_CURRENT:
            is_power = values.abs().max() < LARGEST_POWER
            factor, unit = (1e18, "(nAm)²") if is_power else (1e9, "nAm")
            heading += f" ({unit})"
        cells = (
            "" if is_missing else f"{value * factor:{style}}"
            for value, is_missing in zip(values, values.isna(), strict=True)
        )
        columns.append([heading, *cells])
    return html_table(list(map(list, zip(*columns, strict=True))))


def _describe_powers(powers: Any, inv: GroupInverse) -> dict[str, Plot]:
    means = average_source_estimates(powers, inv, "signed")
    plots: dict[str, Plot] = {
        f"Group map{suffix}": partial(plot_group_map, stc, inv)
        for suffix, stc, _ in _conditions(means)
    }
    return plots | {"Foci": partial(plot_foci, powers, inv)}


def _conditions(maps: Any) -> list[tuple[str, Any, int]]:
    """List what each condition adds to a title, its map, and its place."""
    keys, stcs = open_container(maps) or (None, [maps])
    return [
        # MNE puts titles into the page as they are.
        (escape(f", condition {key}") * (len(stcs) > 1), stc, index)
        for index, (key, stc) in enumerate(
            zip(keys or range(len(stcs)), stcs, strict=True)
        )
    ]


def _response_times(stc: Any, most: int) -> np.ndarray:
    """Find when a map's total amplitude has its highest peaks."""
    total = np.abs(stc.data).reshape(-1, len(stc.times)).sum(axis=0)
    peaks, facts = signal.find_peaks(np.pad(total, 1), prominence=0.1 * total.max())
    return stc.times[np.sort(peaks[np.argsort(-facts["prominences"])[:most]] - 1)]


def _summary(
    result: GroupInverseResult, evokeds: list[list[mne.Evoked]], inv: GroupInverse
) -> str:
    facts = {"method": result.method, "converged": result.converged} | result.params
    facts |= {"duality gap": result.gap, "free energy": result.free_energy}
    facts["time windows"] = len(result.windows)
    shown = {
        name: f"{value:.5g}" if isinstance(value, float) else str(value)
        for name, value in facts.items()
        if np.isscalar(value)
    }
    rows = [["Subject", "Conditions", "Trials", "Explained variance", "Noise scale"]]
    scores = result.diagnostics.get("subject_disagreement", [])
    rows[0] += ["Disagreement with the group"] * bool(len(scores))
    for s, name in enumerate(metadata_of(inv).distinct_titles):
        rows.append(
            [
                name,
                ", ".join(evoked.comment or "unnamed" for evoked in evokeds[s]),
                ", ".join(f"{evoked.nave:g}" for evoked in evokeds[s]),
                f"{result.explained_variance[s]:.1%}",
                f"{result.noise_scale[s]:.2f}",
                *(f"{score:.2f}" for score in scores[s : s + 1]),
            ]
        )
    return html_table([list(shown), list(shown.values())]) + html_table(rows)
