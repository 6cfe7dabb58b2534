"""What the command writes for one group."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import mne

from .. import __version__, stats, viz
from .._account.analysis import describe_analysis
from .._findings import html_table
from .._hdf5 import draft_folder
from .._inverse.join.result import GroupInverseResult
from .._operator.group_inverse import GroupInverse, metadata_of
from .._prepare.bids import BidsStudy
from .._units import for_display
from .._utils import list_names
from .._waveforms.waveforms import Waveforms
from ..stats._format import units_of_rows

#: It lists what a run wrote, and so all that another may delete.
_MANIFEST = "files.json"
_LONGEST_NAME = 80
# A spreadsheet would run a cell that begins with one of these as a formula.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


@dataclass
class Analysis:
    """One group, solved."""

    study: BidsStudy
    inv: GroupInverse
    result: GroupInverseResult
    peaks: Any  # the group's table
    subjects: Any  # and the subjects'
    waves: Waveforms | None = None
    effects: Any = None
    test: stats.ClusterTest | None = None


class OutputFolder:
    """The folder of one task and session."""

    def __init__(self, root: Path, task: str | None, session: str) -> None:
        self.name = f"task-{task or 'none'}"
        if session:
            self.name = f"ses-{session}_{self.name}"
        self.path = root / self.name

    def check(self, overwrite: bool) -> None:
        """Make sure that writing will be allowed, and will stay inside the folder."""
        for path in (self.path, self.path / "estimates"):
            if path.is_symlink() or path.is_file():
                raise FileExistsError(f"{path} is not a plain folder. Move it away.")
        if (self._listed() or (self.path / "report.html").exists()) and not overwrite:
            raise FileExistsError(
                f"{self.path} holds an earlier run. Pass --overwrite to replace it, or "
                "another folder as --output."
            )
        existing = next(
            path for path in (self.path, *self.path.parents) if path.exists()
        )
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            raise PermissionError(
                f"{existing} is not a folder that you can write in. Pass another as "
                "--output."
            )

    def write(self, analysis: Analysis, notes: list[str]) -> None:
        """Write all files aside, and only then put them in place of any old ones."""
        self.path.mkdir(parents=True, exist_ok=True)
        with draft_folder(self.path) as draft, mne.use_log_level("warning"):
            _write_tables(draft, analysis)
            _write_report(draft, analysis, self.name, notes)
            _write_methods(draft, analysis)
            _write_estimates(draft, analysis)
            new, old = _find_files(draft), self._listed()
            (draft / _MANIFEST).write_text(json.dumps(sorted(new), indent=2), "utf-8")
            # With no list, files of our names beside a report are an earlier version's.
            is_unlisted = not old and (self.path / "report.html").exists()
            if (theirs := new & (_find_files(self.path) - old)) and not is_unlisted:
                raise FileExistsError(
                    f"{self.path} has files that no earlier run wrote, and that this "
                    f"one would replace: {list_names(theirs)}. Move them away."
                )
            (self.path / "estimates").mkdir(exist_ok=True)
            for name in (*new, _MANIFEST):
                (draft / name).replace(self.path / name)
            for name in old - new:
                (self.path / name).unlink()
        _describe_dataset(self.path.parent, analysis.study.root)

    def _listed(self) -> set[str]:
        """Find the files that the last run wrote, and that are still there."""
        if not (path := self.path / _MANIFEST).is_file():
            return set()
        return {*json.loads(path.read_text("utf-8"))} & _find_files(self.path)


def _find_files(folder: Path) -> set[str]:
    paths = *folder.glob("*"), *folder.glob("estimates/*")
    return {path.relative_to(folder).as_posix() for path in paths if not path.is_dir()}


def _describe_dataset(root: Path, source: Path) -> None:
    """Make the folder a BIDS derivative. A description that is there stays."""
    path, name = root / "dataset_description.json", "mne-group-inverse"
    if path.exists() or path.is_symlink():
        return
    description = {
        "Name": "Group source estimates",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": name, "Version": __version__}],
        "SourceDatasets": [{"URL": source.as_uri()}],
    }
    path.write_text(json.dumps(description, indent=2) + "\n", "utf-8")


def _write_estimates(folder: Path, analysis: Analysis) -> None:
    analysis.inv.save(folder / "group-inv.h5")
    analysis.result.save(folder / "group-result.h5")
    (folder / "estimates").mkdir()
    stcs: Any = analysis.result.stcs
    for subject, conditions in stcs.items():
        for number, (name, stc) in enumerate(conditions.items(), 1):
            # The number tells names apart that differ in case, or only once they are
            # cut.
            label = f"{number}-{quote(name, safe='')[:_LONGEST_NAME]}"
            stc.save(folder / "estimates" / f"{subject}_cond-{label}-stc.h5", "h5")


def _write_tables(folder: Path, analysis: Analysis) -> None:
    tables = {"peaks": analysis.peaks, "subjects": analysis.subjects}
    if analysis.waves:
        tables["waveforms"] = analysis.waves.to_data_frame()
        tables["measures"] = analysis.waves.measure()
    if analysis.effects is not None:
        tables["effects"] = analysis.effects
    if analysis.test:
        tables["clusters"] = analysis.test.table.assign(contrast=analysis.test.design)
    for name, table in tables.items():
        table = table.reset_index(drop=table.index.name is None)
        if name != "waveforms":
            table = _add_units_of_papers(table)
        for column in {"subject", "condition", "contrast", "region", "regions"} & {
            *table
        }:
            texts = table[column].astype(str)
            table[column] = texts.str.replace(_FORMULA, r"'\1", regex=True)
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")


def _add_units_of_papers(table: Any) -> Any:
    """Repeat the times in ms, and the amplitudes and effects in nAm or ms."""
    times = 1e3 * table.filter(["time", "tmin", "tmax", "latency"]).add_suffix("_ms")
    sizes = table.columns.intersection(["amplitude", "effect", "ci_low", "ci_high"])
    units = [for_display(unit) for unit in units_of_rows(table)]
    scaled = table[sizes].mul([factor for factor, _ in units], axis=0)
    return (
        table.join(times)
        .join(scaled.add_suffix("_in_unit"))
        .assign(unit=[name for _, name in units])
    )


def _write_methods(folder: Path, analysis: Analysis) -> None:
    text = describe_analysis(
        analysis.result,
        analysis.inv,
        peaks=analysis.peaks,
        waves=analysis.waves,
        effects=analysis.effects,
        tests=analysis.test,
    )
    (folder / "methods.txt").write_text(f"{text}\n", "utf-8")
    (folder / "methods.bib").write_text(text.bibtex, "utf-8")


def _write_report(
    folder: Path, analysis: Analysis, name: str, notes: list[str]
) -> None:
    study = analysis.study
    report = mne.Report(title=f"Group sources, {name}")
    head = metadata_of(analysis.inv).template.head
    kinds = {f"*_{path.name.split('_', 1)[1]}" for path in study.cov_files.values()}
    facts = {
        "Read from": str(study.root),
        "Subjects": str(len(study.evokeds)),
        "Forwards": "the pipeline's" if study.forwards else str(head),
        "Covariances": ", ".join(sorted(kinds)) or "the averages' baselines",
        "Left out": "; ".join(map(" ".join, study.skipped.items())) or "nobody",
    }
    viz.add_to_report(
        report,
        analysis.result,
        study.evokeds,
        analysis.inv,
        peaks=analysis.peaks,
        waves=analysis.waves or False,
        effects=analysis.effects,
        notes=notes,
        tests=[analysis.test] if analysis.test else (),
        subjects_dir=study.subjects_dir,
    )
    report.add_html(html_table([facts]), "Inputs")
    report.save(folder / "report.html", open_browser=False)
