"""Forward solutions for EEG with no MRI."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import joblib
import mne
import numpy as np
import pooch
from mne.utils import ProgressBar, logger

from .. import _fsaverage
from .._containers import open_container
from .._utils import blame, check_option, check_type, list_names, warn
from .electrodes import Cap, fit_cap, read_cap
from .template_head import TemplateHead, choose_head

_CACHE_VERSION = 1  # raise it when the built-in head changes
_MINDIST = 4.0  # in mm; nearer to the skull, a BEM's potentials are unreliable
_SAME_PLACE = 1e-5
_BATCH = 400  # electrodes


@mne.verbose
def make_template_forward(
    infos: Any,
    *,
    spacing: str = "ico4",
    head: str = "auto",
    positions: str = "auto",
    subjects_dir: str | os.PathLike | None = None,
    cache_dir: str | os.PathLike | Literal[False] | None = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Compute the forward solution for a group's EEG, on a template head.

    Parameters
    ----------
    infos : list | dict | mne.Info
        Each subject's measurement info, its file, or the data that have it.
    spacing : str
        The source space, from ``"ico2"`` to ``"ico5"``, or ``"oct4"`` or ``"oct5"``.
    head : "auto" | "fsaverage" | "builtin"
        ``"fsaverage"`` is MNE's, with its three-layer boundary element model. It is
        downloaded if it is missing. ``"builtin"`` needs no download: fsaverage5's
        cortex, in three shells that have the shape of its inner skull. ``"auto"`` is
        the environment variable ``MNE_GROUP_INVERSE_HEAD`` if that is set, and
        otherwise the first of the two that can be had. The log says which.
    positions : "auto" | "names"
        ``"auto"`` takes the infos' positions, and for electrodes that have none, the
        standard place of their name in the 10-05 system. ``"names"`` takes only those.
    subjects_dir : path-like | None
        Where to look for fsaverage, before the folder that
        :func:`mne.datasets.fetch_fsaverage` uses. None is MNE's ``SUBJECTS_DIR``.
    cache_dir : path-like | None | False
        Where forwards are kept for later calls, and then downloads too. None is the
        user's cache folder; False keeps no forward.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    forward : mne.Forward | list | dict
        One forward with every subject's electrodes. If subjects have an electrode in
        different places, one for each, held like ``infos``. Either suits
        :func:`make_group_inverse`.

    See Also
    --------
    compute_baseline_covariances

    Notes
    -----
    Digitised positions are scaled and shifted to fit the template's scalp. An electrode
    that is then over 25 mm from it is an error. See :doc:`/averages`.

    Examples
    --------
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "T3", "T4"], 250, "eeg")
    >>> mgi.make_template_forward(info, spacing="ico2", head="builtin").ch_names
    ['Fz', 'Cz', 'Pz', 'T3', 'T4']
    """
    check_option(spacing, _fsaverage.SPACINGS, "spacing")
    check_option(positions, ("auto", "names"), "positions")
    keys, entries = open_container(infos) or (None, [infos])
    if not entries:
        raise ValueError("infos is empty.")
    caps: list[_SharedCap] = []
    chosen, unknown = [], set()
    for index, entry in enumerate(entries):
        with blame(index, str(keys[index]) if keys else None):
            measured, standard, lost = read_cap(_read_info(entry), positions == "names")
        chosen.append(_join(caps, _SharedCap(measured, standard)))
        unknown.update(lost)
    if unknown:
        warn(
            "Some EEG channels have no position and no standard name, and are left "
            f"out: {list_names(unknown)}. Give them a position, or another channel "
            "type."
        )
    folder = Path(cache_dir).expanduser() if cache_dir else None
    template = choose_head(head, subjects_dir, folder and folder / "subjects")
    logger.info("Using %s", template)
    if cache_dir is None:
        folder = Path(pooch.os_cache("mne-group-inverse"))
    forwards = _get_forwards([cap.fit() for cap in caps], template, spacing, folder)
    if len(forwards) == 1:
        return forwards[0]
    each = [forwards[index] for index in chosen]
    return each if keys is None else dict(zip(keys, each, strict=True))


@dataclass
class _SharedCap:
    """The electrodes of subjects who agree on where they are."""

    measured: Cap
    standard: Cap

    def agrees(self, other: "_SharedCap") -> bool:
        mine, theirs = self.measured | self.standard, other.measured | other.standard
        # Measured positions are fitted together, so they must be of one head.
        is_related = self.measured.keys() & other.measured.keys() or not (
            self.measured or other.measured
        )
        return bool(is_related) and all(
            np.abs(mine[name] - theirs[name]).max() < _SAME_PLACE
            for name in mine.keys() & theirs.keys()
        )

    def fit(self) -> Cap:
        return (self.measured and fit_cap(self.measured)) | self.standard


def _join(caps: list[_SharedCap], new: _SharedCap) -> int:
    """Add electrodes to the first cap that agrees with them, or as a new one."""
    for index, cap in enumerate(caps):
        if cap.agrees(new):
            cap.measured |= new.measured
            cap.standard |= new.standard
            return index
    caps.append(new)
    return len(caps) - 1


def _read_info(entry: Any) -> mne.Info:
    if (conditions := open_container(entry)) and conditions[1]:
        entry = conditions[1][0]
    if isinstance(entry, str | os.PathLike):
        return mne.io.read_info(entry, verbose=False)
    info = getattr(entry, "info", entry)
    check_type(info, mne.Info, "each of infos", "an mne.Info, its file, or data")
    return info


def _get_forwards(
    caps: list[Cap], template: TemplateHead, spacing: str, folder: Path | None
) -> list[mne.Forward]:
    """Read the forwards that are cached, and compute the others."""
    setup = _CACHE_VERSION, mne.__version__, template.fingerprint, spacing
    paths = []
    for cap in caps:
        microns = np.rint(1e6 * np.array(list(cap.values()))).astype(int)
        digest = joblib.hash((setup, list(cap), microns))
        paths.append(folder and folder / f"{digest}-fwd.fif")
    forwards = list(map(_read_cached, paths))
    missing = [index for index, forward in enumerate(forwards) if forward is None]
    if len(missing) < len(caps):
        logger.info(
            "    Read %d from the cache in %s", len(caps) - len(missing), folder
        )
    if missing:
        made = _compute([caps[index] for index in missing], template, spacing)
        steps = ProgressBar(missing, mesg="Caps") if len(missing) > 1 else missing
        for index in steps:
            with mne.use_log_level("warning"):
                forwards[index] = _store(next(made), paths[index])
    return forwards


def _compute(
    caps: list[Cap], template: TemplateHead, spacing: str
) -> Iterator[mne.Forward]:
    """Compute several caps at once, since most of the work depends on none of them."""
    src, bem = template.load(spacing)
    step = max(_BATCH // max(map(len, caps)), 1)
    for start in range(0, len(caps), step):
        batch = caps[start : start + step]
        aliases = [
            {f"{c}-{k}": name for k, name in enumerate(cap)}
            for c, cap in enumerate(batch)
        ]
        places = {
            alias: cap[name]
            for cap, of_cap in zip(batch, aliases, strict=True)
            for alias, name in of_cap.items()
        }
        info = mne.create_info(list(places), 1.0, "eeg")
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        joint = mne.make_forward_solution(
            info, _fsaverage.read_trans(), src, bem, mindist=_MINDIST
        )
        for of_cap in aliases:
            forward = mne.pick_channels_forward(joint, list(of_cap), ordered=True)
            mne.rename_channels(forward["info"], of_cap)
            forward["sol"]["row_names"] = list(of_cap.values())
            yield forward


def _read_cached(path: Path | None) -> mne.Forward | None:
    if path is None or not path.is_file():
        return None
    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception:  # MNE's reader raises many kinds for a damaged file
        logger.info("    %s is damaged, and is computed again", path)
        return None


def _store(forward: mne.Forward, path: Path | None) -> mne.Forward:
    """Cache a forward, and return it as later calls will get it."""
    if path is None:
        return forward
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".saving-") as folder:
            draft = Path(folder) / path.name
            mne.write_forward_solution(draft, forward)
            draft.replace(path)
    except OSError:  # a read-only home folder costs only time
        return forward
    return mne.read_forward_solution(path)
