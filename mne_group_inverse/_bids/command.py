"""The command's arguments, its steps and its errors."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import mne
from mne.utils import logger

from .. import __version__, stats, viz
from .._data.estimates import for_display
from .._head.forward import HEADS
from .._inverse.fit import fit_group_inverse
from .._inverse.result import GroupInverseResult
from .._methods import METHODS
from .._operator import fsaverage
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.head import CONDUCTIVITY
from .._report.text import describe_analysis
from .._utils.arguments import find_option, list_names
from .._utils.findings import html_table
from .._utils.hdf5 import draft_folder
from ..stats._designs import make_design
from ..stats._effects import compare_conditions
from ..stats._filters import try_waveforms
from ..stats._format import units_of_rows
from ..stats._variables import Subjects, read_participants
from ..stats._waveforms import Waveforms
from .reader import BidsStudy, Derivatives, read_bids_derivatives

PROGRAM = "mne-group-inverse"
_DESCRIPTION = (
    "Localise the evoked responses that mne-bids-pipeline wrote, all subjects "
    "together. Each session is solved as a group of its own, into a folder of its own: "
    "report.html; the tables of peaks, waveforms and effects; the methods text; each "
    "subject's estimates; and the operator and the result for use in Python."
)
_EXPECTED = (ValueError, TypeError, OSError, MemoryError, FloatingPointError)


def make_parser() -> argparse.ArgumentParser:
    """Describe the command line."""
    parser = argparse.ArgumentParser(PROGRAM, description=_DESCRIPTION)
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument(
        "derivatives",
        metavar="DERIVATIVES",
        type=Path,
        help="the pipeline's deriv_root, or the BIDS folder above it",
    )
    add = parser.add_argument_group("what to read").add_argument
    add("--task", help="needed if there are several")
    add("--session", help="default: each in turn")
    add("--datatype", choices=("eeg", "meg"), help="needed if there are both")
    add("--conditions", nargs="+", metavar="NAME", help="default: all but contrasts")
    add("--subjects", nargs="+", metavar="LABEL", help="default: all")
    add("--exclude-subjects", nargs="+", default=(), metavar="LABEL")
    add("--tmin", type=float, metavar="SECONDS", help="default: the epoch's start")
    add("--tmax", type=float, metavar="SECONDS", help="default: the epoch's end")
    add("--subjects-dir", type=Path, metavar="FOLDER", help="FreeSurfer's subjects")
    add = parser.add_argument_group("how to solve").add_argument
    add("--method", default="champagne", help="default: %(default)s")
    add("--head", choices=HEADS, default="auto", help="if there are no forwards")
    add(
        "--skull",
        type=float,
        default=CONDUCTIVITY[1],
        metavar="S/M",
        help="that head's conductivity of the skull; default: %(default)s",
    )
    add(
        "--spacing",
        choices=fsaverage.SPACINGS,
        default="ico4",
        help="the template's source space; default: %(default)s",
    )
    add("--device", choices=("auto", "cpu", "cuda"), default="auto")
    add("--n-jobs", type=int, metavar="N", help="the number of cores; default: all")
    add = parser.add_argument_group(
        "what to test",
        "COLUMNs are those of participants.tsv. Groups and covariates are tested on "
        "the contrast, or without one on the mean of the conditions.",
    ).add_argument
    add("--contrast", nargs=2, metavar="NAME", help="one condition minus another")
    add("--groups", nargs="+", metavar="COLUMN", help="of several, the interaction")
    add("--covariate", nargs="+", metavar="COLUMN", help="several are tested together")
    add("--confounds", nargs="+", metavar="COLUMN", help="to adjust for")
    add("--participants", type=Path, metavar="FILE", help="default: the BIDS folder's")
    add = parser.add_argument_group("where to write").add_argument
    add(
        "--output",
        type=Path,
        metavar="FOLDER",
        help=f"default: {PROGRAM}, beside the pipeline's folder",
    )
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    add("--quiet", action="store_true", help="print only warnings and errors")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = make_parser().parse_args(arguments)
    try:
        with mne.use_log_level("warning" if options.quiet else "info"):
            _run(options)
    except _EXPECTED as error:
        print(f"{PROGRAM}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted", file=sys.stderr)
        return 130
    return 0


def _run(options: argparse.Namespace) -> None:
    find_option(options.method, METHODS, "method")
    source = Derivatives(options.derivatives)
    recordings = source.select(
        task=options.task, datatype=options.datatype, session=options.session
    )
    root = (options.output or source.root.parent / PROGRAM).expanduser().resolve()
    if root.is_relative_to(source.root) or source.root.is_relative_to(root):
        raise ValueError(
            f"The output folder {root} is the pipeline's, or lies above or inside it. "
            "Pass another as --output."
        )
    task = recordings[0].entity("task")
    sessions = sorted({files.entity("ses") or "" for files in recordings})
    if "" in sessions and len(sessions) > 1:
        raise ValueError("Only some subjects have sessions. Choose one with --session.")
    folders = [OutputFolder(root, task, session) for session in sessions]
    for folder in folders:  # before any long computation
        folder.check(options.overwrite)
    errors = []
    for session, folder in zip(sessions, folders, strict=True):
        try:
            with _reporting_warnings() as notes:
                analysis = _analyse(options, session or None, root, folder.name)
                logger.info("[%s] 4/4: Writing the tables and the report", folder.name)
                folder.write(analysis, notes)
        except ValueError as error:  # the other sessions may be complete
            errors.append(
                f"[{folder.name}] {error}" if len(folders) > 1 else str(error)
            )
        else:
            logger.info("[%s] Done. Open %s", folder.name, folder.path / "report.html")
    if errors:
        raise ValueError(" ".join(errors))


def _analyse(
    options: argparse.Namespace, session: str | None, root: Path, name: str
) -> Analysis:
    logger.info("[%s] 1/4: Reading", name)
    study = read_bids_derivatives(
        options.derivatives,
        task=options.task,
        session=session,
        datatype=options.datatype,
        conditions=options.conditions,
        subjects=options.subjects,
        exclude_subjects=options.exclude_subjects,
        subjects_dir=options.subjects_dir,
    )
    design = read_design(options, study)
    logger.info("[%s] 2/4: Making the operator", name)
    inv = study.make_inverse(
        spacing=options.spacing,
        head=options.head,
        conductivity=(CONDUCTIVITY[0], options.skull, CONDUCTIVITY[2]),
        cache_dir=root / "cache",
        n_jobs=options.n_jobs,
    )
    for conditions in study.evokeds.values():
        for evoked in conditions.values():
            evoked.crop(options.tmin, options.tmax, verbose="warning")
    logger.info("[%s] 3/4: Solving", name)
    result = fit_group_inverse(
        study.evokeds, inv, options.method, device=options.device, n_jobs=options.n_jobs
    )
    tabulate = partial(
        stats.find_peaks,
        result,
        inv,
        subjects_dir=study.subjects_dir,
        n_jobs=options.n_jobs,
    )
    peaks, subjects = tabulate(), tabulate(by_subject=True, verbose="warning")
    analysis = Analysis(study, inv, result, peaks, subjects)
    folder = {"subjects_dir": study.subjects_dir, "n_jobs": options.n_jobs}
    if len(peaks):
        analysis.waves = try_waveforms(result, inv, peaks, **folder)
    if analysis.waves:
        if design is None:
            analysis.effects = compare_conditions(analysis.waves)
        else:
            analysis.effects = stats.estimate_effects(analysis.waves, **design)
    if design is not None:
        analysis.test = stats.permutation_test(
            result, inv, peaks=peaks, **design, **folder
        )
    return analysis


@contextmanager
def _reporting_warnings() -> Iterator[list[str]]:
    """Print each warning once, without Python's file and line, and keep its text."""
    notes: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            print(f"{PROGRAM}: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = show
        yield notes


# The test that the command's arguments ask for.


def read_design(options: argparse.Namespace, study: BidsStudy) -> dict[str, Any] | None:
    """Make the arguments of a test, and check them now, before the long solve."""
    if options.contrast and len({*options.contrast} & {*study.conditions}) < 2:
        raise ValueError(f"--contrast must name two of {study.conditions}.")
    names = ("groups", "covariate", "confounds")
    variables = {name: getattr(options, name) for name in names}
    if not (options.contrast or options.groups or options.covariate):
        if options.confounds or options.participants:
            raise ValueError("Say what to test: --contrast, --groups or --covariate.")
        return None
    participants, conditions = None, options.contrast
    if columns := [column for given in variables.values() for column in given or ()]:
        path = options.participants or _find_participants(study.root)
        participants = read_participants(path, columns)
    if conditions is None and len(study.conditions) > 1:
        conditions = dict.fromkeys(study.conditions, 1 / len(study.conditions))
    subjects = Subjects(list(study.evokeds), True, participants)
    known: list[Hashable] = list(study.conditions)
    make_design(subjects, known, conditions, *variables.values())
    return variables | {"conditions": conditions, "participants": participants}


def _find_participants(root: Path) -> Path:
    """Look in the pipeline's folder, and in the BIDS folder that it usually lies in."""
    places = [folder / "participants.tsv" for folder in (*root.parents[1:2], root)]
    if (path := next(filter(Path.is_file, places), None)) is None:
        raise FileNotFoundError(
            f"There is no {' or '.join(map(str, places))}. Pass it as --participants."
        )
    return path


# What the command writes for one group.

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
