"""Putting the entries of a result's story into an MNE report."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
from mne.utils import logger

from .._inverse.join.result import GroupInverseResult, check_result
from .._inverse.read.inputs import Evokeds
from .._operator.group_inverse import GroupInverse, metadata_of
from .._steps import keeps_warnings, kept_warnings
from .._utils import check_type
from .._waveforms.waveforms import Waveforms
from ..stats import ClusterTest
from . import _tables
from ._story import TITLES, Entry, Story, tell_of_powers, tell_of_tests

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
    >>> mgi.viz.add_to_report(report, result, evokeds, inv)  # doctest: +SKIP
    >>> report.save("report.html")  # doctest: +SKIP
    """
    check_type(report, mne.Report, "report", "an mne.Report")
    logger.info("Adding the group's sources to the report")
    tests = [tests] if isinstance(tests, ClusterTest) else list(tests)
    for test in tests:
        check_type(test, ClusterTest, "each of tests", "the result of permutation_test")
    if evokeds is None and not isinstance(result, GroupInverseResult):
        entries = [tell_of_powers(result, inv), tell_of_tests(tests, inv, False)]
    else:
        check_result(result, metadata_of(inv))
        story = Story(result, evokeds, inv, subjects_dir, peaks, waves, effects, tests)
        notes = [notes] if isinstance(notes, str) else notes
        entries = [
            story.tell_what_was_found(),
            tell_of_tests(tests, inv, story.has_times),
            story.tell_of_checks([*notes, *kept_warnings()]),
            story.tell_the_methods(),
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
                text = _tables.paragraph(caption) if caption else ""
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
