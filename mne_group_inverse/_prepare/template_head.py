"""Choosing the head for subjects who have no MRI."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .. import _fsaverage
from .._head import TemplateHead, download_dir, fsaverage_files, usual_subjects_dirs
from .._utils import check_number, check_option

HEADS = ("auto", "fsaverage", "builtin")


def choose_head(
    head: str,
    conductivity: Any,
    spacing: str,
    subjects_dir: str | os.PathLike | None,
) -> TemplateHead:
    """Find fsaverage, fetching it only if it is asked for; or the built-in head."""
    check_option(spacing, _fsaverage.SPACINGS, "spacing")
    if np.shape(conductivity) != (3,):
        raise ValueError("conductivity must be that of the brain, skull and scalp.")
    check = partial(
        check_number, name="conductivity", low=1e-4, high=3, hint="It is in S/m."
    )
    sigmas = tuple(map(check, conductivity))
    folder = _find_fsaverage(head, subjects_dir)
    if folder is None:
        return TemplateHead("builtin", sigmas, spacing)
    return TemplateHead("fsaverage", sigmas, spacing, str(folder.resolve()))


def _find_fsaverage(head: str, subjects_dir: str | os.PathLike | None) -> Path | None:
    check_option(head, HEADS, "head")
    if head == "auto":
        head = os.environ.get("MNE_GROUP_INVERSE_HEAD", head)
        check_option(head, HEADS, "MNE_GROUP_INVERSE_HEAD")
    if head == "builtin":
        return None
    if folder := next(filter(fsaverage_files, usual_subjects_dirs(subjects_dir)), None):
        return folder
    if head == "auto":  # or the head would depend on the network
        return None
    # Not into the user's subjects directory, where fsaverage may be FreeSurfer's own.
    target = download_dir()
    try:
        target.mkdir(parents=True, exist_ok=True)
        _fetch_fsaverage(target)
    except (OSError, ValueError, RuntimeError) as error:
        raise FileNotFoundError(
            f"fsaverage and its BEM are not at hand, and cannot be fetched ({error}). "
            'Pass the subjects_dir that holds them, or head="builtin".'
        ) from error
    return target


def _fetch_fsaverage(target: Path) -> None:
    # Unless the variable is set, MNE stores the folder in the user's settings.
    is_set = "SUBJECTS_DIR" in os.environ
    os.environ.setdefault("SUBJECTS_DIR", str(target))
    try:
        mne.datasets.fetch_fsaverage(target)
    finally:
        if not is_set:
            del os.environ["SUBJECTS_DIR"]
