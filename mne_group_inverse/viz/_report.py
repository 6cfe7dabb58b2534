"""A result in an MNE report: what was found, checks, and the methods."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import logger

from .._data.estimates import Stc, TimeAxis, shared_axis
from .._data.subjects import Evokeds, flatten, read_evokeds
from .._head.atlas import Anatomy
from .._inverse.morph import average_source_estimates
from .._inverse.refit import has_data, nesting_of
from .._inverse.result import GroupInverseResult, check_result, list_axes
from .._methods.gaussian import highest_peaks
from .._operator.group_inverse import GroupInverse, metadata_of
from .._report.text import describe_steps, gather_steps
from .._utils.arguments import check_type, open_container
from .._utils.findings import html_table, keeps_warnings, kept_warnings
from ..stats import ClusterTest, find_peaks, format_table
from ..stats._effects import can_compare, compare_conditions, design_for_waveforms
from ..stats._filters import try_waveforms
from ..stats._reliability import LEVEL
from ..stats._waveforms import Waveforms
from ._curves import (
    average_sensors,
    draw_butterflies,
    draw_topographies,
    plot_fit,
    plot_time_courses,
    plot_tuning_curve,
)
from ._figure import Figure, find_unit, title_condition
from ._maps import THRESHOLD, draw_conditions, make_turning_brain, plot_foci
from ._statistics import plot_clusters, plot_peaks
from ._waveforms import plot_differences, plot_waveforms

_TITLE = "Group inverse"


@keeps_warnings
def add_to_report(
    report: mne.Report,
    result: GroupInverseResult | Any,
    evokeds: Evokeds | None,
    inv: GroupInverse,
    *,
    title: str = _TITLE,
    tags: tuple[str, ...] = ("group-inverse",),
    replace: bool = False,
    peaks: Any = None,
    waves: Waveforms | bool | None = None,
    effects: Any = None,
    tests: ClusterTest | Sequence[ClusterTest] = (),
    notes: Sequence[str] = (),
    subjects_dir: str | os.PathLike | None = None,
) -> None:
    """Add what was found, whether to believe it, and the methods text to a report.

    See :doc:`/reporting`. The page needs no network.

    Parameters
    ----------
    report : mne.Report
        The report.
    result : GroupInverseResult | list
        The result of :func:`~mne_group_inverse.fit_group_inverse`. The powers from
        :func:`~mne_group_inverse.apply_group_inverse_cov` give their maps alone.
    evokeds : list of mne.Evoked | list of list of mne.Evoked | None
        The data that it was fitted to; None for powers.
    inv : GroupInverse
        The operator.
    title : str
        Any other than the default goes in front of each entry's title, so that a report
        can hold several results.
    tags : tuple of str
        Tags to filter the report by.
    replace : bool
        Whether to replace what an earlier call added with this title and these tags.
    peaks : pandas.DataFrame | None
        The table of :func:`~mne_group_inverse.stats.find_peaks`. None makes it.
    waves : Waveforms | False | None
        The result of :func:`~mne_group_inverse.extract_waveforms`. None extracts those
        of the table, and False leaves them out.
    effects : pandas.DataFrame | list of pandas.DataFrame | None
        Results of :func:`~mne_group_inverse.stats.estimate_effects`. None compares the
        conditions, if there are several and at least six subjects.
    tests : stats.ClusterTest | list of stats.ClusterTest
        Results of :func:`~mne_group_inverse.stats.permutation_test`, to add as well.
    notes : list of str
        Warnings of your own, to list with those of the solve and of the statistics.
    subjects_dir : path-like | None
        As in :func:`~mne_group_inverse.stats.find_peaks`, whose table is added if the
        template has MNI coordinates.

    Examples
    --------
    >>> report = mne.Report()
    >>> mgi.viz.add_to_report(report, result, evokeds, inv)
    >>> path = report.save("report.html", open_browser=False)
    """
    check_type(report, mne.Report, "report", "an mne.Report")
    logger.info("Adding the group's sources to the report")
    tests = [tests] if isinstance(tests, ClusterTest) else list(tests)
    for test in tests:
        check_type(test, ClusterTest, "each of tests", "the result of permutation_test")
    if evokeds is None and not isinstance(result, GroupInverseResult):
        entries = [list_powers(result, inv), list_tests(tests, inv, False)]
    else:
        check_result(result, metadata_of(inv))
        contents = ReportContents(
            result, evokeds, inv, subjects_dir, peaks, waves, effects, tests
        )
        notes = [notes] if isinstance(notes, str) else notes
        entries = [
            contents.list_results(),
            list_tests(tests, inv, contents.has_times),
            contents.list_checks([*notes, *kept_warnings()]),
            contents.list_methods(),
        ]
    prefix = "" if title == _TITLE else f"{title}: "
    with tempfile.TemporaryDirectory() as folder:
        # Draw everything first, so that a failure leaves the report as it was.
        drawn = [_draw(entry, Path(folder)) for part in entries for entry in part]
        if replace:
            _remove_entries(report, prefix, tags)
        for name, caption, content in drawn:
            name = prefix + name
            if isinstance(content, Path):
                report.add_image(content, name, caption=caption, tags=tags)
            else:
                text = paragraph(caption) if caption else ""
                report.add_html(text + content, name, tags=tags)


def _draw(entry: Entry, folder: Path) -> Entry:
    """Turn a figure into a file, as ``add_figure`` shears those that it shrinks."""
    import matplotlib.pyplot as plt

    logger.info("    %s", entry.title)
    if isinstance(entry.content, str):
        return entry
    path = folder / f"{len(list(folder.iterdir()))}.png"
    try:
        entry.content.savefig(path, dpi=100)
    finally:
        plt.close(entry.content)
    return entry._replace(content=path)


def _remove_entries(report: mne.Report, prefix: str, tags: tuple[str, ...]) -> None:
    for name in set(report.get_contents()[0]):
        if name.startswith(prefix) and TITLES.fullmatch(name, len(prefix)):
            report.remove(title=name, tags=tags, remove_all=True)


# What a report says of a result: what was found, checks, and the methods.

#: Every entry's title, by which ``replace`` tells it from the user's own entries.
TITLES = re.compile(
    r"Sensors|Table of peaks|Peaks|Waveforms|Differences|Effects( \d+)?"
    r"|Group map( at -?\d+ ms)?"
    r"|Brain to turn|(Clusters of test|Test) \d+|Findings and warnings|Subjects|Fit"
    r"|Topographies|Doubtful rows|Foci|Time courses|Tuning|Methods"
)
# They keep the page small, and quick to make.
_MOST_MAPS, _MOST_TIMES, _MOST_CLUSTERS, _MOST_PANELS = 12, 4, 10, 12


class Entry(NamedTuple):
    """One item of the contents."""

    title: str
    caption: str
    content: Figure | str  # a figure, or HTML


@dataclass
class ReportContents:
    """A result, with the table, waveforms and effects that go with it."""

    result: GroupInverseResult
    evokeds: Any
    inv: GroupInverse
    subjects_dir: Any
    peaks: Any
    waves: Any
    effects: Any
    tests: list[ClusterTest]

    def __post_init__(self) -> None:
        result, self.group = self.result, metadata_of(self.inv)
        self.has_times = result.residuals is not None
        self.given, self.means = None, None
        if self.has_times:
            self.given = read_evokeds(self.evokeds or [], self.group)[0].items
            self.means = average_sensors(result, self.evokeds, self.group)
        self.conditions = nesting_of(result, self.group).condition_names
        if self.peaks is None and self._can_tabulate():
            self.peaks = find_peaks(result, self.inv, subjects_dir=self.subjects_dir)
        self.has_rows = self.peaks is not None and len(self.peaks) > 0
        if self.waves is None and self.has_rows and has_data(result):
            parts = result, self.inv, self.peaks
            self.waves = try_waveforms(*parts, subjects_dir=self.subjects_dir)
        if self.effects is None and self.waves:
            self.effects = compare_conditions(self.waves)
        if not isinstance(self.effects, list | tuple):
            self.effects = [] if self.effects is None else [self.effects]
        self.steps = gather_steps(
            result, self.peaks, self.waves, self.effects, self.tests
        )

    def _can_tabulate(self) -> bool:
        group = self.group
        if not (
            group.has_template and Anatomy(group.template, self.subjects_dir).has_mni
        ):
            return False
        return shared_axis(list_axes(self.result)) is not None

    def list_results(self) -> Iterator[Entry]:
        if self.means:
            caption = (
                "The sensors, averaged over subjects, beside what the estimates "
                "predict. Noise is measured too, so no weak response is all predicted."
            )
            yield Entry(
                "Sensors", caption, draw_butterflies(self.means, self.conditions)
            )
        if self.peaks is not None:
            caption = (
                "Each row is a source of the group at one of its responses. The radius "
                "is made to hold the centre of the population's sources 19 times in "
                "20. A widespread row is a response that has no one place."
            )
            if "stability" not in self.peaks:
                caption += " These rows are untested: another group may not find them."
            html = show_table(self.peaks, "No source stands out.", self.has_times)
            yield Entry("Table of peaks", caption, html)
        if self.has_rows:
            caption = "The table's rows, each as a circle of its 95% radius"
            if self.has_times:
                caption += ", and at their latencies and amplitudes"
            yield Entry("Peaks", f"{caption}.", plot_peaks(self.peaks, show=False))
        if self.waves:
            caption = (
                "Each row's mean over subjects, with its standard error. It comes from "
                "the data through one filter for all conditions, not from the map. The "
                "grey band is the row's response."
            )
            figure = plot_waveforms(self.waves, test=False, show=False)
            yield Entry("Waveforms", caption, figure)
        is_pair = self.has_times and len(self.conditions) == 2
        if self.waves and is_pair and can_compare(self.waves):
            caption, same = "Each row's first condition minus its second.", None
            design = design_for_waveforms(self.waves, None, None, None, None, None)
            for effects in self.effects:
                if {*effects.get("contrast", ())} == {design.description}:
                    same = effects
            yield Entry(
                "Differences",
                caption,
                plot_differences(self.waves, effects=same, show=False),
            )
        for number, effects in enumerate(self.effects, 1):
            contrasts = dict.fromkeys(effects.get("contrast", ["the design"]))
            caption = (
                f"The effect of {' and of '.join(contrasts)}. A star "
                "marks p \N{LESS-THAN OR EQUAL TO} 0.05, corrected over all rows. The "
                "size is Cohen's d, or f for an F test."
            )
            title = f"Effects {number}" if len(self.effects) > 1 else "Effects"
            waves = self.waves
            names = dict(zip(waves.sources, waves.names, strict=True)) if waves else {}
            yield Entry(title, caption, show_effects(effects, names))
        if self.group.has_template:
            maps = flatten([self.result.group_stc])[0]
            is_split = len(self.result.windows) > 1
            yield from _list_maps(maps, self.conditions, self.inv, is_split)

    def list_checks(self, notes: list[str]) -> Iterator[Entry]:
        result, inv = self.result, self.inv
        warnings = notes + [text for step in self.steps for text in step.warnings]
        yield Entry("Findings and warnings", "", show_findings(result, warnings))
        caption = (
            "The worst fit is first. A noise scale far from 1 contradicts the "
            "covariance. A high disagreement may be a wrong coregistration."
        )
        html = show_subjects(result, self.group.distinct_titles, self.given)
        yield Entry("Subjects", caption, html)
        if self.has_times:
            worst = np.argsort(result.explained_variance)[:_MOST_PANELS].tolist()
            caption = (
                f"{len(worst)} of the {len(inv)} subjects, the worst fit first, with a "
                "line for each condition. A residual near 1 is noise."
            )
            figure = plot_fit(result, self.evokeds, inv, subjects=worst, show=False)
            yield Entry("Fit", caption, figure)
        if self.means and self.has_rows:
            rows = self.peaks.loc[self.peaks.amplitude.nlargest(_MOST_PANELS).index]
            parts = self.means, rows.sort_values("time")
            caption = (
                f"The sensors at the times of {len(rows)} rows, averaged over subjects "
                "and conditions, beside what all sources together predict, and the "
                "share of the variance that this explains. Each pair has one scale. A "
                "good match does not prove the places."
            )
            missing = paragraph("The sensors' positions are not known.")
            yield Entry("Topographies", caption, draw_topographies(*parts) or missing)
        if self.peaks is not None and "stability" in self.peaks and has_data(result):
            yield self._show_doubtful()
        if self.group.has_template:
            yield _show_foci(result, inv)
        if self.has_times:
            caption = "Each subject's magnitudes, summed over the brain."
            if len(result.windows) > 1:
                caption += " Grey lines part the windows."
            yield Entry(
                "Time courses", caption, plot_time_courses(result, inv, show=False)
            )
        if result.tuning_curve is not None:
            caption = "The penalties that were tried in the strongest window."
            yield Entry("Tuning", caption, plot_tuning_curve(result, show=False))

    def _show_doubtful(self) -> Entry:
        searched = set(map(str, self.peaks.get("searched_in", ())))
        every = find_peaks(
            self.result,
            self.inv,
            condition=next(
                (k for k, name in enumerate(self.conditions) if str(name) in searched),
                None,
            ),
            min_stability=0,
            subjects_dir=self.subjects_dir,
            verbose="error",
        )
        # To the digits that a table keeps in a file.
        found, listed = (
            table[["tmin", "mni_x", "mni_y", "mni_z"]].fillna(0).to_numpy(float)
            for table in (every, self.peaks)
        )
        is_same = np.isclose(found[:, None], listed, rtol=1e-4, atol=1e-6).all(axis=2)
        doubtful = every[~is_same.any(axis=1)].drop(columns="source")
        doubtful.index = [f"d{k}" for k in range(len(doubtful))]
        caption = (
            "Peaks of the map that are not in the table, since too few subjects' "
            "own data show them. Do not report them."
        )
        html = show_table(doubtful, "There are none.", self.has_times)
        return Entry("Doubtful rows", caption, html)

    def list_methods(self) -> Iterator[Entry]:
        text = describe_steps(self.result, self.group, self.steps)
        caption = "This is yours to copy. Add how the data were recorded and cleaned."
        yield Entry("Methods", caption, text._repr_html_())


def _list_maps(
    maps: list[Stc], names: list[Any], inv: GroupInverse, is_split: bool
) -> Iterator[Entry]:
    """Draw all conditions on one scale, and at the same times."""
    template, unit = metadata_of(inv).template, find_unit(maps, None)
    titles = [title_condition(name) for name in names]
    titles = titles if len(maps) > 1 or isinstance(names[0], str) else [""]
    what = "The mean of the subjects' estimates"
    scale = "All maps have one scale, and hide what is below a tenth of it."
    peak = ", at each vertex's peak" if len(maps[0].times) > 1 else ""
    figure = draw_conditions(maps, titles, template, None, *unit)
    yield Entry("Group map", f"{what}{peak}. {scale}", figure)
    count = min(max(_MOST_MAPS // len(maps) - 1, 1), _MOST_TIMES)
    for time in _response_times(maps, count) if is_split else ():
        figure, when = draw_conditions(maps, titles, template, time, *unit), 1e3 * time
        yield Entry(f"Group map at {when:z.0f} ms", f"{what}. {scale}", figure)
    if (html := make_turning_brain(maps, template, *unit)) is not None:
        caption = (
            f"{what}{peak}, in the condition where it is largest. Drag to turn it."
        )
        yield Entry("Brain to turn", caption, html)


def _response_times(maps: list[Stc], most: int) -> np.ndarray:
    """Find when the total amplitude of all conditions has its highest peaks."""
    axis = shared_axis([TimeAxis.of(stc) for stc in maps])
    if axis is None or axis.n_times < 2:
        return np.zeros(0)

    def over_time(reduce: Any) -> np.ndarray:
        courses = (reduce(np.abs(stc.data), axis=0) for stc in maps)
        pairs = zip(maps, courses, strict=True)
        return reduce([np.interp(axis.times, s.times, c) for s, c in pairs], axis=0)

    total, highest = over_time(np.sum), over_time(np.max)
    peaks = highest_peaks(total, least_height=0.1 * total.max())
    shown = peaks[highest[peaks] >= THRESHOLD * highest.max()]  # others would be blank
    return axis.times[np.sort(shown[:most])]


def _show_foci(estimates: Any, inv: GroupInverse) -> Entry:
    caption = (
        "Each subject's strongest foci. A joint solve draws them together, so their "
        "overlap is no evidence; a subject that lies apart is worth a look."
    )
    return Entry("Foci", caption, plot_foci(estimates, inv, show=False))


def list_powers(powers: Any, inv: GroupInverse) -> Iterator[Entry]:
    means = average_source_estimates(powers, inv, "signed")
    keys, maps = open_container(means) or (None, [means])
    yield from _list_maps(maps, keys or list(range(len(maps))), inv, False)
    yield _show_foci(powers, inv)


def list_tests(
    tests: list[ClusterTest], inv: GroupInverse, has_times: bool
) -> Iterator[Entry]:
    for number, test in enumerate(tests, 1):
        caption = (
            f"A cluster test of {test.design}. A cluster shows that there is an "
            "effect, not that all of it has one; and it overstates the effect."
        )
        clusters = test.table.head(_MOST_CLUSTERS)
        html = show_table(clusters, "There are no clusters.", has_times)
        yield Entry(f"Clusters of test {number}", caption, html)
        if not isinstance(test.effect, mne.Evoked):
            caption = (
                "The effect in the significant clusters, which are numbered. A curve "
                "is the sum over a cluster's vertices, and is thick while it lasts."
            )
            yield Entry(f"Test {number}", caption, plot_clusters(test, inv, show=False))


# The report's tables, as HTML in which every user's text is escaped.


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
    text = format_table(table).rename(columns={"Peak": "Peak of the table"})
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
        columns["Trials"] = [
            ", ".join(map(_count_trials, conditions)) for conditions in evokeds
        ]
    return _scrolling(pd.DataFrame(columns).iloc[np.argsort(result.explained_variance)])


def _count_trials(evoked: mne.Evoked) -> str:
    count = f"{evoked.nave:g}"
    return f"{count} ({evoked.comment})" if evoked.comment else count


def _scrolling(table: Any) -> str:
    return f'<div style="overflow: auto; max-height: 45em">{html_table(table)}</div>'
