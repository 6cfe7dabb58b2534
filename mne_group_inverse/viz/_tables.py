"""The report's tables, as HTML in which every user's text is escaped."""

from html import escape
from typing import Any

import mne
import numpy as np

from .._findings import html_table
from .._inverse.join.result import GroupInverseResult
from ..stats import format_table
from ..stats._reliability import LEVEL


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
    text = format_table(table).rename(columns={"Peak": "Row of the table"})
    names = np.array(list(map(str, table.index)), object)
    if "stability" in table and "p_value" in table:
        names[(table.p_value > LEVEL).to_numpy()] += " (doubtful)"
    text.insert(0, str(table.index.name or "").capitalize(), names, True)
    return _scrolling(text)


def show_effects(effects: Any, names: dict[Any, str]) -> str:
    """Show the table of ``estimate_effects``, given each source's name."""
    level = f"{100 * effects.attrs.get('confidence', 0.95):g}% interval from"
    left_out = ["contrast", "statistic", "p_uncorrected"]
    text = format_table(effects.drop(columns=left_out, errors="ignore"))
    text["Source"] = [names.get(source, str(source)) for source in effects["source"]]
    text["p"] += np.where(effects["p_value"] <= LEVEL, " *", "")
    headings = {"Source": "Peak", "Interval from": level, "p": "p, corrected"}
    return _scrolling(text.rename(columns=headings))


def show_findings(result: GroupInverseResult, warnings: list[str]) -> str:
    """Show what the checks found, and the warnings that are not among that."""
    findings = result.findings
    html = paragraph("The checks of the data and of the fit found nothing.")
    if len(findings):
        same = findings.groupby(["message", "action"], sort=False)["subject"]
        table = same.agg(", ".join).reset_index()[["subject", "message", "action"]]
        html = _scrolling(
            table.set_axis(["Subjects", "Finding", "Action taken"], axis=1)
        )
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
    import pandas as pd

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
    return _scrolling(pd.DataFrame(columns).iloc[np.argsort(result.explained_variance)])


def _count_trials(evoked: mne.Evoked) -> str:
    count = f"{evoked.nave:g}"
    return f"{count} ({evoked.comment})" if evoked.comment else count


def _scrolling(table: Any) -> str:
    return f'<div style="overflow: auto; max-height: 45em">{html_table(table)}</div>'
