"""A study as mne-bids-pipeline left it."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import multimode
from typing import Any, Literal

import mne
from mne.utils import logger

from .._cov import compute_baseline_covariances
from .._head.forward import make_template_forward
from .._operator.group_inverse import GroupInverse
from .._operator.head import CONDUCTIVITY
from .._operator.make import make_group_inverse
from .._utils.arguments import check_type, list_names, read_comment
from .._utils.findings import warn


@dataclass(repr=False, eq=False)
class BidsStudy:
    """What :func:`read_bids_derivatives` returns.

    Its dicts have the keys ``"sub-01"`` and so on, or ``"sub-01_ses-a"`` if several
    sessions were read.

    Attributes
    ----------
    root : pathlib.Path
        The pipeline's folder.
    evokeds : dict of dict of mne.Evoked
        Each subject's conditions, by name.
    forwards : dict of pathlib.Path | None
        The files of the forward solutions, or None if the pipeline computed none.
    noise_covs : dict of mne.Covariance | None
        The noise covariances, or None if it computed none.
    subjects_dir : pathlib.Path | None
        FreeSurfer's subjects directory.
    skipped : dict of str
        Who was left out, and why.
    cov_files : dict of pathlib.Path
        Where the noise covariances were read from.
    """

    root: Path
    evokeds: dict[str, dict[str, mne.Evoked]]
    forwards: dict[str, Path] | None
    noise_covs: dict[str, mne.Covariance] | None
    subjects_dir: Path | None
    skipped: dict[str, str] = field(default_factory=dict)
    cov_files: dict[str, Path] = field(default_factory=dict)

    @property
    def infos(self) -> dict[str, mne.Info]:
        """Each subject's measurement info."""
        first = self.conditions[0]
        return {key: averages[first].info for key, averages in self.evokeds.items()}

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        return list(next(iter(self.evokeds.values())))

    def make_inverse(
        self,
        *,
        spacing: str = "ico4",
        head: str = "auto",
        conductivity: Any = CONDUCTIVITY,
        cache_dir: str | os.PathLike | Literal[False] | None = None,
        **options: Any,
    ) -> GroupInverse:
        """Make the operator, with stand-ins for what the pipeline did not compute.

        A study with no forwards gets :func:`make_template_forward`, and one with no
        covariances :func:`compute_baseline_covariances`. Subjects' own brains are
        related through fsaverage, which must be in ``subjects_dir``.

        Parameters
        ----------
        spacing : str
            The template's source space, unless the forwards are all on one.
        head : str
            As in :func:`make_template_forward`.
        conductivity : tuple of float
            As in :func:`make_template_forward`.
        cache_dir : path-like | None | False
            As in :func:`make_template_forward`.
        **options
            Passed to :func:`make_group_inverse`.

        Returns
        -------
        inv : GroupInverse
            The operator.
        """
        options.setdefault("subjects_dir", self.subjects_dir)
        forwards, folder = self.forwards, options["subjects_dir"]
        if forwards is None:
            forwards = make_template_forward(
                self.infos,
                spacing=spacing,
                head=head,
                conductivity=conductivity,
                subjects_dir=folder,
                cache_dir=cache_dir,
            )
        elif "src" not in options:
            options["src"] = _make_template(list(forwards.values()), spacing, folder)
        covs = self.noise_covs or compute_baseline_covariances(self.evokeds)
        return make_group_inverse(self.evokeds, forwards, covs, **options)

    def __repr__(self) -> str:
        return (
            f"<BidsStudy | {len(self.evokeds)} recordings, {len(self.skipped)} skipped "
            f"| conditions: {', '.join(self.conditions)}>"
        )


@mne.verbose
def read_bids_derivatives(
    root: str | os.PathLike,
    *,
    task: str | None = None,
    session: str | None = None,
    datatype: str | None = None,
    conditions: str | Sequence[str] | None = None,
    subjects: Sequence[str] | None = None,
    exclude_subjects: Sequence[str] = (),
    subjects_dir: str | os.PathLike | None = None,
    verbose: bool | str | int | None = None,
) -> BidsStudy:
    """Read the averages, covariances and forwards that mne-bids-pipeline wrote.

    A subject who lacks a file or a condition that others have is left out, with a
    warning.

    Parameters
    ----------
    root : path-like
        The pipeline's ``deriv_root``, or the BIDS folder that has it in its usual
        place.
    task : str | None
        The task, if there are several.
    session : str | None
        The session. None reads all, each as a recording of its own. They can be solved
        together, but are not independent subjects for statistics.
    datatype : "eeg" | "meg" | None
        The type of data, if there are both.
    conditions : list of str | None
        The averages to read, by the tags that their events share, such as ``"tone"``.
        None reads all but the contrasts.
    subjects : list of str | None
        Whom to read, as ``"01"`` or ``"sub-01"``. None is everybody.
    exclude_subjects : list of str
        Whom not to read. The pipeline leaves the old files of those that it excludes.
    subjects_dir : path-like | None
        FreeSurfer's subjects directory. None is ``derivatives/freesurfer/subjects`` if
        that exists, and else MNE's ``SUBJECTS_DIR`` setting.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    study : BidsStudy
        The inputs of :func:`make_group_inverse` and :func:`fit_group_inverse`.

    Examples
    --------
    >>> study = mgi.read_bids_derivatives("my_study", session="pre")
    >>> inv = study.make_inverse()
    >>> list(mgi.apply_group_inverse(study.evokeds, inv))
    ['sub-01', 'sub-02', 'sub-03']
    """
    folder = Derivatives(root)
    chosen = _choose_subjects(folder, subjects, exclude_subjects)
    recordings = folder.select(task=task, datatype=datatype, session=session)
    if subjects is None and not exclude_subjects:
        _warn_of_old_runs(recordings)
    files = _name_recordings([one for one in recordings if one.subject in chosen])
    found = {recording.subject for recording in files.values()}
    skipped = dict.fromkeys(chosen - found, "has no averages")
    averages = _read_each(
        {k: v.path for k, v in files.items()}, _read_averages, skipped
    )
    named = (
        choose_conditions(match_conditions(averages), conditions) if averages else {}
    )
    for key in averages:
        if missing := [name for name, one in named.items() if key not in one.evokeds]:
            skipped[key] = f"lacks the conditions {list_names(missing)}"
    for name, condition in named.items():
        for evoked in condition.evokeds.values():
            evoked.comment = name
    forwards = _find_each(files, Averages.find_forward, "forward solution", skipped)
    paths = _choose_covariances(
        _find_each(files, Averages.find_covariances, "noise covariance", skipped)
    )
    covs = _read_each(paths, lambda path: mne.read_cov(path, verbose=False), skipped)
    kept = [key for key in files if key not in skipped]
    reasons = "; ".join(f"{key} {reason}" for key, reason in sorted(skipped.items()))
    if not kept:
        raise ValueError(f"No subject in {folder.root} can be used: {reasons}.")
    if skipped:
        warn(f"Some subjects are left out: {reasons}.")
    usual = folder.root.parent / "freesurfer" / "subjects"
    study = BidsStudy(
        root=folder.root,
        evokeds={
            key: {name: named[name].evokeds[key] for name in named} for key in kept
        },
        forwards={key: forwards[key] for key in kept} if forwards else None,
        noise_covs={key: covs[key] for key in kept} if paths else None,
        subjects_dir=mne.utils.get_subjects_dir(
            usual if subjects_dir is None and usual.is_dir() else subjects_dir,
            raise_error=subjects_dir is not None,
        ),
        skipped=dict(sorted(skipped.items())),
        cov_files={key: paths[key] for key in kept if key in paths},
    )
    logger.info("Read %r", study)
    return study


def _name_recordings(recordings: list[Averages]) -> dict[str, Averages]:
    has_sessions = len({recording.entity("ses") for recording in recordings}) > 1
    named: dict[str, Averages] = {}
    for recording in recordings:
        key = recording.subject
        if has_sessions:
            key += f"_ses-{recording.entity('ses')}"
        if named.setdefault(key, recording) is not recording:
            raise ValueError(
                f"{key} has two files of averages, {named[key].path.name} and "
                f"{recording.path.name}. Give each run of the pipeline a deriv_root."
            )
    return named


def _find_each(
    files: dict[str, Averages],
    find: Callable[[Averages], Any],
    what: str,
    skipped: dict[str, str],
) -> dict[str, Any]:
    """Find a file for each recording; if any has one, skip those that have none."""
    found = {key: path for key, recording in files.items() if (path := find(recording))}
    for key in files.keys() - found.keys() if found else ():
        skipped.setdefault(key, f"has no {what}")
    return found


def _read_each(
    paths: dict[str, Path], read: Callable[[Path], Any], skipped: dict[str, str]
) -> dict[str, Any]:
    items = {}
    for key, path in paths.items():
        try:
            items[key] = read(path)
        except Exception as error:  # MNE's readers raise many kinds for a damaged file
            skipped[key] = f"has a file that cannot be read ({path.name}: {error})"
    return items


def _choose_subjects(
    folder: Derivatives, subjects: Sequence[str] | None, excluded: Sequence[str]
) -> set[str]:
    def spell(labels: Sequence[str]) -> set[str]:
        listed = [labels] if isinstance(labels, str) else labels
        return {f"sub-{str(label).removeprefix('sub-')}" for label in listed}

    chosen = set(folder.subjects) if subjects is None else spell(subjects)
    if unknown := (chosen | spell(excluded)) - set(folder.subjects):
        raise ValueError(f"{folder.root} has no subject {list_names(unknown)}.")
    return chosen - spell(excluded)


def _warn_of_old_runs(recordings: list[Averages]) -> None:
    """Count the subjects in the grand average, which is that of the last run."""
    for session in {recording.entity("ses") for recording in recordings}:
        of_session = [one for one in recordings if one.entity("ses") == session]
        when = f" in session {session}" if session else ""
        if (count := of_session[0].count_in_grand_average()) not in (
            None,
            len(of_session),
        ):
            warn(
                f"{len(of_session)} subjects have averages{when}, "
                f"but the pipeline's grand average is of {count}. Some files may be "
                "those of an earlier run. Choose with subjects or exclude_subjects."
            )


def _choose_covariances(found: dict[str, list[Path]]) -> dict[str, Path]:
    if several := [key for key, paths in found.items() if len(paths) > 1]:
        warn(
            f"There are several noise covariances for {list_names(several)}, from runs "
            "with different noise_cov. The newest are used, such as "
            f"{found[several[0]][0].name}. Delete those that you do not want."
        )
    return {key: paths[0] for key, paths in found.items()}


def _read_averages(path: Path) -> list[mne.Evoked]:
    averages = mne.read_evokeds(path, proj=False, verbose=False)
    for evoked in averages:
        evoked.comment = read_comment(evoked)
    return averages


def _make_template(
    forwards: list[Path], spacing: str, subjects_dir: str | os.PathLike | None
) -> mne.SourceSpaces | None:
    """Set up fsaverage's source space, unless the forwards are on one brain."""
    ends = (mne.read_source_spaces(forwards[k], verbose=False) for k in (0, -1))
    names = {src[0].get("subject_his_id") for src in ends}
    if (len(forwards) > 1 and len(names) == 1) or names == {"fsaverage"}:
        return None
    if not subjects_dir or not Path(subjects_dir, "fsaverage/surf/lh.white").is_file():
        raise FileNotFoundError(
            "The subjects' brains are related through fsaverage, which is not in "
            f"subjects_dir ({subjects_dir}). Pass FreeSurfer's subjects directory; "
            "mne.datasets.fetch_fsaverage can put fsaverage there."
        )
    return mne.setup_source_space(
        "fsaverage", spacing, subjects_dir=subjects_dir, add_dist=False, verbose=False
    )


# Finding the files that mne-bids-pipeline wrote.

_PIPELINE = "mne-bids-pipeline"
_NOT_PEOPLE = {"sub-average", "sub-emptyroom"}
# The pipeline's kinds of covariance, as (task, processing), from the best. The task of
# the first is that of the averages, or none, depending on its version.
_COVARIANCES = [
    (None, "clean"),
    (None, "custom"),
    ("rest", "clean"),
    ("noise", "clean"),
    (None, "adhoc"),
]


@dataclass(frozen=True)
class Averages:
    """The file of one recording's Evokeds."""

    path: Path

    @property
    def subject(self) -> str:
        """The subject, as in ``"sub-01"``."""
        return self.path.name.split("_")[0]

    def entity(self, key: str) -> str | None:
        """Get the label of ``"ses"``, ``"task"`` or ``"datatype"``."""
        if key == "datatype":
            return self.path.parent.name
        return _entities(self.path).get(key)

    def find_forward(self) -> Path | None:
        """Find the recording's forward solution."""
        return self._companions("fwd").get((None, None))

    def find_covariances(self) -> list[Path]:
        """Find the recording's noise covariances, the newest first."""
        found = self._companions("cov")
        paths = [found[kind] for kind in _COVARIANCES if kind in found]
        return sorted(paths, key=lambda path: -path.stat().st_mtime)

    def count_in_grand_average(self) -> int | None:
        """Tell how many subjects the pipeline averaged, if it did."""
        subject_folder = next(p for p in self.path.parents if p.name.startswith("sub-"))
        folder = subject_folder.with_name("sub-average") / self.path.parent.relative_to(
            subject_folder
        )
        wanted = _entities(self.path) | {"sub": "average", "proc": "clean"}
        for path in folder.glob("sub-average_*_ave.fif"):
            if _entities(path) == wanted:
                with suppress(Exception):  # it may be empty, and is only a cross-check
                    return int(mne.read_evokeds(path, 0, verbose="error").nave)
        return None

    def _companions(self, suffix: str) -> dict[tuple[str | None, str | None], Path]:
        mine, found = _entities(self.path), {}
        task = mine.pop("task", None)
        for path in sorted(self.path.parent.glob(f"sub-*_{suffix}.fif")):
            theirs = _entities(path)
            other, processing = theirs.pop("task", None), theirs.pop("proc", None)
            if theirs == mine:
                found[None if other == task else other, processing] = path
        return found


class Derivatives:
    """The pipeline's folder, given that or a folder above it."""

    def __init__(self, root: str | os.PathLike) -> None:
        check_type(root, (str, os.PathLike), "root", "a path")
        given = Path(root).expanduser().resolve()
        if not given.is_dir():
            raise FileNotFoundError(f"The folder {given} does not exist.")
        options = given / "derivatives" / _PIPELINE, given / _PIPELINE, given
        self.root = next(path for path in options if path.is_dir())
        self.averages = [
            Averages(path)
            for pattern in ("sub-*/?eg/sub-*_ave.fif", "sub-*/ses-*/?eg/sub-*_ave.fif")
            for path in sorted(self.root.glob(pattern))
            if "proc" not in _entities(path)
            and Averages(path).subject not in _NOT_PEOPLE
        ]
        if not self.averages:
            raise FileNotFoundError(
                f"{self.root} holds no subject's averages (sub-*_ave.fif). Pass the "
                f"folder that {_PIPELINE} wrote, after its sensor steps have run."
            )

    @property
    def subjects(self) -> list[str]:
        """All who have a folder here, or in the raw data that this lies in."""
        folders = [self.root]
        if self.root.parent.name == "derivatives":
            folders.append(self.root.parents[1])
        found = {p.name for f in folders for p in f.glob("sub-*") if p.is_dir()}
        return sorted(found - _NOT_PEOPLE)

    def select(self, **wanted: str | None) -> list[Averages]:
        """Find the recordings of one task and type, and of one session or all."""
        chosen = self.averages
        for name, label in wanted.items():
            key = "ses" if name == "session" else name
            labels = {files.entity(key) or "none" for files in chosen}
            if label is not None:
                label = str(label).removeprefix(f"{key}-")
                chosen = [files for files in chosen if files.entity(key) == label]
            if not chosen or (label is None and len(labels) > 1 and key != "ses"):
                raise ValueError(
                    f"Choose a {name} among {list_names(labels)}"
                    + ("." if label is None else f"; there is no {label!r}.")
                )
        return chosen


def _entities(path: Path) -> dict[str, str]:
    parts = (part.partition("-") for part in path.name.split("_")[:-1])
    return {key: label for key, _, label in parts}


# Telling the pipeline's conditions from its files, which do not hold their names.
#
# A file has the conditions in the order of the configuration, and then the contrasts.
# An average's comment lists the events that this subject had of it.

# MNE gives events two decimals, and the terms of a contrast three. Renaming a condition
# such as "1", the pipeline replaces those digits too.
_SHARE = re.compile(
    r"(?:^| \+ )(?!\d\.\d{3} )[^\N{MULTIPLICATION SIGN}+(/]*\."
    r"[^\N{MULTIPLICATION SIGN}+/]* \N{MULTIPLICATION SIGN} "
)
_WEIGHT = re.compile(r"\d\.\d+ \N{MULTIPLICATION SIGN} ")


@dataclass
class Condition:
    """One of the group's, or a contrast."""

    name: str
    evokeds: dict[str, mne.Evoked]  # of the subjects that have it
    is_contrast: bool
    is_rare: bool = False  # only some subjects' files have a place for it

    @property
    def spellings(self) -> set[str]:
        """Its name, and the subjects' comments without their weights."""
        return {self.name, *(_WEIGHT.sub("", e.comment) for e in self.evokeds.values())}


def match_conditions(files: dict[str, list[mne.Evoked]]) -> list[Condition]:
    """Match the subjects' averages by their places, unless their events forbid it."""
    count = max(multimode(map(len, files.values())), default=0)
    usual = [averages for averages in files.values() if len(averages) == count]
    conditions: list[Condition] = []
    for place, averages in enumerate(zip(*usual, strict=True)):
        held = Counter(tag for evoked in averages for tag in _tags([evoked]))
        tags = {tag for tag, n_subjects in held.items() if 2 * n_subjects > len(usual)}
        if is_contrast := _is_contrast(usual[0], place):
            tags = set()  # its comment is no list of events
        found = {}
        for key, subject_files in files.items():
            scores = [
                len(tags & {*_tags([e])})
                if _is_contrast(subject_files, k) == is_contrast
                else -1
                for k, e in enumerate(subject_files)
            ]
            if len(subject_files) == count and scores[place] >= max(
                *scores, bool(tags)
            ):
                found[key] = subject_files[place]
            elif tags and len(tags) in scores:  # from a run with other conditions
                found[key] = subject_files[scores.index(len(tags))]
        name = _name(list(found.values() or averages), is_contrast)
        if any(name == other.name for other in conditions):  # chosen by metadata
            name += f" ({place + 1})"
        conditions.append(Condition(name, found, is_contrast))
    return conditions + _find_rare(files, conditions)


def _find_rare(
    files: dict[str, list[mne.Evoked]], usual: list[Condition]
) -> list[Condition]:
    """Collect the averages that none of the usual conditions has taken."""
    taken = {id(evoked) for one in usual for evoked in one.evokeds.values()}
    names, rare = {one.name for one in usual}, defaultdict[str, dict](dict)
    for key, subject_files in files.items():
        for place, evoked in enumerate(subject_files):
            if id(evoked) not in taken and not _is_contrast(subject_files, place):
                rare[_name([evoked], False)][key] = evoked
    return [
        Condition(name, rare[name], False, True) for name in rare if name not in names
    ]


def choose_conditions(
    conditions: list[Condition], wanted: str | Sequence[str] | None
) -> dict[str, Condition]:
    """Find those that the user names, perhaps by some of their tags."""
    if wanted is None:
        usual = [one for one in conditions if not (one.is_contrast or one.is_rare)]
        known = {tag for one in usual for tag in _terms(one.spellings)}
        contrasts = [one for one in conditions if one.is_contrast]
        if names := [one.name for one in contrasts]:
            logger.info("Not reading the contrasts: %s", list_names(names))
        doubts = {
            "only some subjects have": [one.name for one in conditions if one.is_rare],
            "are named like contrasts, but of unknown conditions": [
                one.name for one in contrasts if not _terms([one.name]) <= known
            ],
        }
        for reason, names in doubts.items():
            if names:
                warn(
                    f"Averages that {reason} are left out: {list_names(names)}. Name "
                    "them in conditions to read them."
                )
        return {one.name: one for one in usual}
    chosen = {}
    for name in [wanted] if isinstance(wanted, str) else wanted:
        chosen[name] = (
            [one for one in conditions if name == one.name]
            or [one for one in conditions if name in one.spellings]
            or [
                one
                for one in conditions
                if {*name.split("/")} <= {*one.name.split("/")} and not one.is_contrast
            ]
        )
    if not chosen or any(len(found) != 1 for found in chosen.values()):
        names = [one.name for one in conditions]
        raise ValueError(f"conditions must be among {names}, got {list(chosen)}.")
    return {name: found[0] for name, found in chosen.items()}


def _terms(names: Iterable[str]) -> set[str]:
    """Split sums of events into their tags."""
    parts = (re.split(r" [+-] |[()/]|^-", name) for name in names)
    return {tag.strip() for tags in parts for tag in tags} - {""}


def _events(evoked: mne.Evoked) -> list[str]:
    comment = evoked.comment
    return _SHARE.split(comment)[1:] if _SHARE.match(comment) else [comment]


def _tags(evokeds: Sequence[mne.Evoked]) -> list[str]:
    """List the tags that all events have."""
    first, *others = (event.split("/") for e in evokeds for event in _events(e))
    return [tag for tag in first if all(tag in other for other in others)]


def _name(evokeds: list[mne.Evoked], is_contrast: bool) -> str:
    if is_contrast:
        return _WEIGHT.sub("", evokeds[0].comment)
    events = dict.fromkeys(event for evoked in evokeds for event in _events(evoked))
    listed = " + ".join(events) if len(events) <= 5 else list_names(events)
    return "/".join(_tags(evokeds)) or listed


def _is_contrast(averages: list[mne.Evoked], place: int) -> bool:
    """Tell whether it and all after it are sums, beyond what the first name has."""

    def count_operators(evoked: mne.Evoked) -> int:
        pattern = rf" [+-] |{_WEIGHT.pattern}"
        return max(len(re.findall(pattern, event)) for event in _events(evoked))

    least = count_operators(averages[0])
    return all(count_operators(evoked) > least for evoked in averages[place:])
