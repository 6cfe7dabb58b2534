"""The report's tables, as HTML in which every user's text is escaped."""

from html import escape
from typing import Any

import mne
import numpy as np

from .._inverse import GroupInverseResult
from .._utils import html_table
from ..stats._reliability import LEVEL
from ._figure import LARGEST_CURRENT, LARGEST_POWER

#: The heading, factor and format of the columns of the tables of ``stats``.
_COLUMNS = {
    "time": ("Time (ms)", 1e3, "z.0f"),
    "tmin": ("From (ms)", 1e3, "z.0f"),
    "tmax": ("To (ms)", 1e3, "z.0f"),
    "mni_x": ("MNI x", 1, "z.0f"),
    "mni_y": ("y", 1, "z.0f"),
    "mni_z": ("z (mm)", 1, "z.0f"),
    "radius_mm": ("95% radius (mm)", 1, ".0f"),
    "amplitude": ("Amplitude", 1, ".3g"),
    "effect": ("Effect", 1, ".3g"),
    "n_subjects": ("Subjects", 1, ""),
    "n_vertices": ("Vertices", 1, ""),
    "p_value": ("p", 1, ".2g"),
    "mass": ("Mass", 1, ".0f"),
    "statistic": ("t or F", 1, ".1f"),
    "peak": ("Row of the table", 1, ""),
    "regions": ("Regions in reach", 1, ""),
    "stability": ("Stability", 1, ".2f"),
}
_MEASURES = {"amplitude": (1e9, "nAm"), "latency": (1e3, "ms"), "power": (1, "dB")}


def paragraph(text: str) -> str:
    """Make a paragraph of plain text."""
    return f"<p>{escape(text)}</p>"


def show_table(table: Any, if_empty: str, has_times: bool = True) -> str:
    """Show the table of peaks or of clusters, in the units of a paper."""
    if table.empty:
        return paragraph(if_empty)
    if not has_times:
        table = table.drop(columns=["time", "tmin", "tmax"], errors="ignore")
    if "regions" in table:  # it is the widest, and begins with the likeliest region
        others = table.columns.difference(["region", "regions"], sort=False)
        table = table[[*others, "regions"]]
    names = np.array(list(map(str, table.index)), object)
    if "stability" in table and "p_value" in table:
        names[(table.p_value > LEVEL).to_numpy()] += " (doubtful)"
    columns = [[str(table.index.name or "").capitalize(), *names]]
    for name, values in table.items():
        heading, factor, style = _COLUMNS.get(name, (str(name).capitalize(), 1, ""))
        if name in ("amplitude", "effect") and values.abs().max() < LARGEST_CURRENT:
            is_power = values.abs().max() < LARGEST_POWER
            factor, unit = (1e18, "(nAm)²") if is_power else (1e9, "nAm")
            heading += f" ({unit})"
        cells = (
            "" if is_missing else f"{value * factor:{style}}" if style else str(value)
            for value, is_missing in zip(values, values.isna(), strict=True)
        )
        columns.append([heading, *cells])
    return _scrolling(list(map(list, zip(*columns, strict=True))))


def show_effects(effects: Any, names: dict[Any, str]) -> str:
    """Show the table of ``estimate_effects``, given each source's name."""
    level = f"{100 * effects.attrs.get('confidence', 0.95):g}% interval"
    rows = [["Peak", "Measure", "Effect", level, "Size", "p, corrected"]]
    for row, is_open in zip(effects.itertuples(), effects.ci_low.isna(), strict=True):
        factor, unit = _MEASURES[row.measure]
        ends = () if is_open else (row.ci_low, row.ci_high)
        rows.append(
            [
                names.get(row.source, str(row.source)),
                f"{row.measure} ({unit})",
                f"{factor * row.effect:z.1f}",
                " to ".join(f"{factor * end:z.1f}" for end in ends),
                f"{row.size:z.2f}",
                f"{row.p_value:.2g}" + (" *" if row.p_value <= 0.05 else ""),
            ]
        )
    return _scrolling(rows)


def show_findings(result: GroupInverseResult, warnings: list[str]) -> str:
    """Show what the checks found, and the warnings that are not among that."""
    findings = result.findings
    html = paragraph("The checks of the data and of the fit found nothing.")
    if len(findings):
        rows = [["Subjects", "Finding", "Action taken"]]
        for (message, action), same in findings.groupby(
            ["message", "action"], sort=False
        ):
            rows.append([", ".join(same.subject), message, action])
        html = _scrolling(rows)
    others = [
        f"<li>{escape(text)}</li>"
        for text in dict.fromkeys(warnings)
        if not any(message in text for message in findings.message)
    ]
    if others:
        html += f"<p>Further warnings:</p><ul>{''.join(others)}</ul>"
    return html


def show_subjects(
    result: GroupInverseResult,
    names: list[str],
    evokeds: list[list[mne.Evoked]] | None,
) -> str:
    """List the subjects, from the one whose data are explained least."""
    columns = {
        "Subject": names,
        "Explained variance": [f"{x:z.0%}" for x in result.explained_variance],
        "Noise scale": [f"{x:.2f}" for x in result.noise_scale],
    }
    if len(scores := result.diagnostics.get("subject_disagreement", [])):
        columns["Disagreement with the group"] = [f"{x:.2f}" for x in scores]
    kinds = result.findings.groupby("subject").kind.agg(", ".join)
    columns["Findings"] = [kinds.get(name, "") for name in names]
    if evokeds is not None:
        columns["Trials"] = [", ".join(map(_count_trials, own)) for own in evokeds]
    rows = np.array(list(columns.values())).T[np.argsort(result.explained_variance)]
    return _scrolling([list(columns), *rows.tolist()])


def _count_trials(evoked: mne.Evoked) -> str:
    count = f"{evoked.nave:g}"
    return f"{count} ({evoked.comment})" if evoked.comment else count


def _scrolling(rows: list[list[str]]) -> str:
    return f'<div style="overflow: auto; max-height: 45em">{html_table(rows)}</div>'
