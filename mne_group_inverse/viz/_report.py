"""A result as a section of an MNE report."""

import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np

from .._inverse import GroupInverseResult
from .._inverse.evokeds import Evokeds, read_evokeds
from .._operator import GroupInverse, group_of
from .._utils import check_type, html_table
from ._curves import plot_fit, plot_time_courses, plot_tuning_curve
from ._figure import subject_names
from ._maps import plot_foci, plot_group_map


def add_to_report(
    report: mne.Report,
    result: GroupInverseResult,
    evokeds: Evokeds,
    inv: GroupInverse,
    *,
    title: str = "Group inverse",
    tags: tuple[str, ...] = ("group-inverse",),
    replace: bool = False,
) -> None:
    """Add a result's parameters, subjects and figures to a report.

    Parameters
    ----------
    report : mne.Report
        The report.
    result : GroupInverseResult
        The result of :func:`~mne_group_inverse.fit_group_inverse`.
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        The data that it was fitted to.
    inv : GroupInverse
        The operator.
    title : str
        The section's title.
    tags : tuple of str
        Tags to filter the report by.
    replace : bool
        Whether to replace what an earlier call added under this title.

    Examples
    --------
    >>> report = mne.Report()
    >>> mgi.viz.add_to_report(report, result, evokeds, inv)  # doctest: +SKIP
    >>> report.save("report.html")  # doctest: +SKIP
    """
    import matplotlib.pyplot as plt

    check_type(report, mne.Report, "report", "an mne.Report")
    check_type(result, GroupInverseResult, "result", "the result of fit_group_inverse")
    group = group_of(inv)
    nested = read_evokeds(evokeds, group).nested
    plots = {}
    if group.has_template:
        for index in range(nested.n_conditions):
            name = "Group map" + f", condition {index}" * (nested.n_conditions > 1)
            plots[name] = partial(plot_group_map, result, inv, condition=index)
        plots["Foci"] = partial(plot_foci, result, inv)
    plots["Time courses"] = partial(plot_time_courses, result, inv)
    plots["Fit"] = partial(plot_fit, result, evokeds, inv)
    if result.tuning_curve is not None:
        plots["Tuning"] = partial(plot_tuning_curve, result)
    with tempfile.TemporaryDirectory() as folder:
        # Draw everything first, so that a failure leaves the report as it was. Files,
        # because add_figure shears some figures when it shrinks them.
        paths = [Path(folder) / f"{index}.png" for index in range(len(plots))]
        for path, plot in zip(paths, plots.values(), strict=True):
            figure = plot(show=False)
            figure.savefig(path, dpi=100)
            plt.close(figure)
        options = {"section": title, "tags": tags, "replace": replace}
        report.add_html(_summary(result, nested.items, inv), "Summary", **options)
        for name, path in zip(plots, paths, strict=True):
            report.add_image(path, name, **options)


def _summary(
    result: GroupInverseResult, evokeds: list[list[mne.Evoked]], inv: GroupInverse
) -> str:
    facts = {"method": result.method, "converged": result.converged} | result.params
    facts |= {"duality gap": result.gap, "free energy": result.free_energy}
    shown = {
        name: f"{value:.5g}" if isinstance(value, float) else str(value)
        for name, value in facts.items()
        if np.isscalar(value)
    }
    rows = [["Subject", "Conditions", "Trials", "Explained variance", "Noise scale"]]
    scores = result.diagnostics.get("subject_disagreement", [])
    rows[0] += ["Disagreement with the group"] * bool(len(scores))
    for s, name in enumerate(subject_names(inv)):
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
