"""The command's arguments, its steps and its errors."""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import mne
from mne.utils import logger

from .. import __version__, _fsaverage, stats
from .._head import CONDUCTIVITY
from .._inverse.apply import fit_group_inverse
from .._methods import METHODS
from .._prepare.bids import read_bids_derivatives
from .._prepare.bids_files import Derivatives
from .._prepare.template_head import HEADS
from .._waveforms.extract import try_waveforms
from ..stats._effects import compare_conditions
from .design import read_design
from .folder import Analysis, OutputFolder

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
        choices=_fsaverage.SPACINGS,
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
    METHODS[options.method]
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
