"""Keeping forwards on disk, by what they were computed from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import mne
from mne.utils import logger

from .._head import TemplateHead
from .._utils import draft_folder

_VERSION = 2  # raise it when the built-in head changes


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
    path = folder / f"{digest}-fwd.fif"
    if path.is_file():
        try:
            return mne.read_forward_solution(path, verbose="error")
        except Exception:  # MNE's reader raises many kinds for a damaged file
            logger.info("    %s is damaged, and is computed again", path)
    forward = compute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with draft_folder(folder) as drafts:
            draft = drafts / path.name
            mne.write_forward_solution(draft, forward, verbose="warning")
            draft.replace(path)
    except OSError:  # a read-only home folder costs only time
        return forward
    return mne.read_forward_solution(path, verbose="error")
