"""Keeping forwards on disk, by what they were computed from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import mne
import pooch
from mne.utils import logger

from .._hdf5 import draft_folder
from .._head import TemplateHead

_VERSION = 3  # raise it when the built-in head changes


def cached_forward(
    compute: Callable[[], mne.Forward],
    head: TemplateHead,
    key: Any,
    folder: Path | None,
) -> mne.Forward:
    """Read a forward, or compute it and return it as later calls will get it."""
    if folder is None:
        return compute()
    digest = joblib.hash((_VERSION, mne.__version__, head.fingerprint, key))
    for path in folder.glob(f"{digest}-*-fwd.fif"):
        if path.name == _name(digest, path):
            return mne.read_forward_solution(path, verbose="error")
        logger.info("    %s is damaged, and is computed again", path)
    forward = compute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with draft_folder(folder) as drafts:
            mne.write_forward_solution(draft := drafts / "a-fwd.fif", forward)
            stored = mne.read_forward_solution(draft, verbose="error")
            if stored["sol"]["row_names"] != forward["sol"]["row_names"]:
                return forward  # the format cannot hold some names, as with a colon
            for path in folder.glob(f"{digest}-*fwd.fif"):
                path.unlink(missing_ok=True)
            draft.replace(folder / _name(digest, draft))
    except (OSError, ValueError):  # a read-only home folder costs only time
        return forward
    return stored


def _name(digest: str, path: Path) -> str:
    """Name a file by what it was computed from, and by its checksum."""
    return f"{digest}-{pooch.file_hash(str(path))[:16]}-fwd.fif"
