"""A study as mne-bids-pipeline left it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import mne
from mne.utils import logger

from .._containers import read_comment
from .._findings import warn
from .._head import CONDUCTIVITY
from .._operator.group_inverse import GroupInverse
from .._operator.make import make_group_inverse
from .._utils import list_names
from .baseline import compute_baseline_covariances
from .bids_conditions import choose_conditions, match_conditions
from .bids_files import Averages, Derivatives
from .template_forward import make_template_forward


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
    >>> study = mgi.read_bids_derivatives("my_study", session="pre")  # doctest: +SKIP
    >>> inv = study.make_inverse()  # doctest: +SKIP
    >>> result = mgi.fit_group_inverse(study.evokeds, inv)  # doctest: +SKIP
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
        own = [one for one in recordings if one.entity("ses") == session]
        when = f" in session {session}" if session else ""
        if (count := own[0].count_in_grand_average()) not in (None, len(own)):
            warn(
                f"{len(own)} subjects have averages{when}, "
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
