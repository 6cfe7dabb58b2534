"""Forward solutions with no MRI."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, Literal

import joblib
import mne
import numpy as np
import pooch
from mne.utils import ProgressBar, logger

from .._operator import fsaverage
from .._operator.for_mne import replace_gain
from .._operator.head import (
    CONDUCTIVITY,
    FittedHead,
    TemplateHead,
    download_dir,
    fsaverage_files,
    usual_subjects_dirs,
)
from .._operator.sensors import CSD_REFUSAL
from .._utils.arguments import (
    check_number,
    check_option,
    list_names,
    name_subject,
    open_container,
    prefix_errors,
    read_info,
)
from .._utils.findings import warn
from .._utils.hdf5 import draft_folder
from .._utils.parallel import cached_property
from .electrodes import Cap, Electrodes, read_electrodes, stack
from .fit import HeadFit, fit_head, why_not_among_sensors, why_not_fitted

_TURNED = (
    "turned_cap",
    "the electrodes' positions were in other axes or units, and were turned, mirrored "
    "or scaled to suit their names.",
)


@mne.verbose
def make_template_forward(
    infos: Any,
    *,
    spacing: str = "ico4",
    head: str = "auto",
    conductivity: Any = CONDUCTIVITY,
    positions: str = "auto",
    subjects_dir: str | os.PathLike | None = None,
    cache_dir: str | os.PathLike | Literal[False] | None = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Compute the forward solution for a group's EEG or MEG, on a template head.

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
        otherwise fsaverage if it is on this computer, or else the built-in head. It
        downloads nothing. The log says which.
    conductivity : tuple of float
        Of the brain, the skull and the scalp, in S/m, as in :func:`mne.make_bem_model`.
        With other values than MNE's, fsaverage's BEM takes minutes to solve.
    positions : "auto" | "names"
        ``"auto"`` takes digitised positions, the places that are known of a maker's
        layout, or the standard place of a name in the 10-05 system. ``"names"`` takes
        only the last.
    subjects_dir : path-like | None
        Where to look for fsaverage, before the folder that
        :func:`mne.datasets.fetch_fsaverage` uses. None is MNE's ``SUBJECTS_DIR``.
    cache_dir : path-like | None | False
        Where forwards are kept for later calls. None is the
        user's cache folder; False keeps no forward.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    forward : mne.Forward | list | dict
        One forward with every subject's electrodes. With MEG, or if subjects have an
        electrode in different places, one for each, held like ``infos``. Either suits
        :func:`make_group_inverse`. Those of EEG share one source space.

    See Also
    --------
    compute_baseline_covariances

    Notes
    -----
    For MEG, the template is scaled and moved to fit each digitised head. Digitised
    electrodes are fitted to the template's scalp. See :doc:`/inputs`.

    Examples
    --------
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "T3", "T4"], 250, "eeg")
    >>> mgi.make_template_forward(info, spacing="ico2", head="builtin").ch_names
    ['Fz', 'Cz', 'Pz', 'T3', 'T4']
    """
    check_option(positions, ("auto", "names"), "positions")
    keys, entries = open_container(infos) or (None, [infos])
    if not entries:
        raise ValueError("infos is empty.")
    caps: list[Electrodes] = []
    cap_of, megs = {}, {}
    notes = defaultdict(list)  # the subjects of each warning
    for index, entry in enumerate(entries):
        title = str(keys[index]) if keys else None
        with prefix_errors(index, title):
            info = read_info(entry)
            electrodes, fit, messages = _read_sensors(info, positions == "names")
        for message in messages:
            notes[message].append(name_subject(index, title))
        if fit is None:
            cap_of[index] = _join(caps, electrodes)
        else:
            megs[index] = info, fit, electrodes
    for message, subjects in notes.items():
        who = (
            "Every subject"
            if len(subjects) == len(entries) > 1
            else list_names(subjects)
        )
        warn(f"{who}: {message}")
    folder = Path(cache_dir).expanduser() if cache_dir else None
    template = choose_head(head, conductivity, spacing, subjects_dir)
    logger.info("Using %s", template)
    if cache_dir is None:
        folder = Path(pooch.os_cache("mne-group-inverse"))
    fields = HeadFields(template, folder)
    shared = list(fields.of_caps([cap.on_template() for cap in caps]))
    for forward, cap in zip(shared, caps, strict=True):
        FittedHead(template, doubts=(_TURNED,) * cap.was_turned).mark(forward)
    forwards = {index: shared[place] for index, place in cap_of.items()}
    for index in ProgressBar(list(megs), mesg="Heads") if megs else ():
        info, fit, cap = megs[index]
        with prefix_errors(index, str(keys[index]) if keys else None):
            forwards[index] = fields.of_meg(info, fit, cap.on_template())
        doubts = fit.doubts + (_TURNED,) * cap.was_turned
        FittedHead(template, fit.scale, doubts).mark(forwards[index])
    each = [forwards[index] for index in range(len(entries))]
    if (len(shared) == 1 and not megs) or open_container(infos) is None:
        return each[0]
    return each if keys is None else dict(zip(keys, each, strict=True))


def _read_sensors(
    info: mne.Info, by_name: bool
) -> tuple[Electrodes, HeadFit | None, list[str]]:
    """Find the electrodes, fit the head if there is MEG, and list what to warn of."""
    has_eeg = bool(len(mne.pick_types(info, eeg=True, exclude=[])))
    has_meg = bool(len(mne.pick_types(info, meg=True, ref_meg=False, exclude=[])))
    obstacle = why_not_fitted(info) if has_meg else "there are no MEG channels"
    electrodes = read_electrodes(info, by_name) if has_eeg else Electrodes({}, {})
    is_on_head = bool(electrodes.measured) and not electrodes.was_turned
    if "csd" in info.get_channel_types() and not (has_eeg or has_meg):
        raise ValueError(CSD_REFUSAL)
    if not obstacle:
        _check_compensation(info)
        with mne.use_log_level("warning"):
            fit = fit_head(info, is_on_head)
        obstacle = why_not_among_sensors(info, fit)
    if obstacle and not has_eeg:
        raise ValueError(f"there are no EEG channels, and {obstacle}.")
    messages = [_TURNED[1]] * electrodes.was_turned
    if electrodes.unknown:
        messages.append(
            "some EEG channels have no position and no standard name, and are left "
            f"out: {list_names(electrodes.unknown)}. Give them a position, or another "
            "channel type."
        )
    if obstacle:
        left_out = [f"MEG is left out: {obstacle}."] if has_meg else []
        return electrodes, None, messages + left_out
    if is_on_head:
        points = fit.to_template(stack(electrodes.measured))
        electrodes.measured = dict(zip(electrodes.measured, points, strict=True))
    return electrodes, fit, messages + [message for _, message in fit.doubts]


def _check_compensation(info: mne.Info) -> None:
    if info.compensation_grade and not info["comps"]:
        raise ValueError(
            f"the MEG has compensation grade {info.compensation_grade}, but its "
            "reference channels have been dropped, so that cannot be modelled. Keep "
            "them, or average data of grade 0."
        )


def _join(caps: list[Electrodes], new: Electrodes) -> int:
    """Add electrodes to the first cap that agrees with them, or as a new one."""
    for index, cap in enumerate(caps):
        if cap.agrees(new):
            cap.measured |= new.measured
            cap.standard |= new.standard
            return index
    caps.append(new)
    return len(caps) - 1


# Choosing the head for subjects who have no MRI.

HEADS = ("auto", "fsaverage", "builtin")


def choose_head(
    head: str,
    conductivity: Any,
    spacing: str,
    subjects_dir: str | os.PathLike | None,
) -> TemplateHead:
    """Find fsaverage, fetching it only if it is asked for; or the built-in head."""
    check_option(spacing, fsaverage.SPACINGS, "spacing")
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


# Computing forwards on a template head: of many caps at once, or of one MEG.

_MINDIST = 4.0  # in mm; nearer to the skull, a BEM's potentials are unreliable
_BATCH = 400  # electrodes


class HeadFields:
    """Loads the head only if some forward is not in the cache's folder."""

    def __init__(self, head: TemplateHead, folder: Path | None) -> None:
        self.head, self.folder = head, folder
        self._conductors: dict[bool, mne.bem.ConductorModel] = {}

    @cached_property
    def _src(self) -> mne.SourceSpaces:
        return self.head.make_source_space()

    def _conductor(self, has_eeg: bool) -> mne.bem.ConductorModel:
        if has_eeg not in self._conductors:
            self._conductors[has_eeg] = self.head.make_conductor(has_eeg)
        return self._conductors[has_eeg]

    def of_caps(self, caps: list[Cap]) -> Iterator[mne.Forward]:
        """Yield forwards that share all but their channels and gains."""
        step = max(_BATCH // max(map(len, caps), default=1), 1)
        starts, shared = range(0, len(caps), step), None
        for start in ProgressBar(starts, mesg="Caps") if len(starts) > 1 else starts:
            batch = caps[start : start + step]
            joint = self._of_electrodes(np.vstack(list(map(stack, batch))))
            shared = shared or joint
            ends = np.cumsum([0, *map(len, batch)])
            for cap, first, last in zip(batch, ends, ends[1:], strict=False):
                info = mne.pick_info(joint["info"], np.arange(first, last))
                mne.rename_channels(info, dict(zip(info.ch_names, cap, strict=True)))
                rows = {"nrow": len(cap), "row_names": list(cap)}
                of_cap = {"info": info, "nchan": len(cap), "sol": joint["sol"] | rows}
                forward = mne.Forward(dict(shared) | of_cap)
                replace_gain(forward, joint["sol"]["data"][first:last].copy())
                yield forward

    def _of_electrodes(self, points: np.ndarray) -> mne.Forward:
        def compute() -> mne.Forward:
            places = {str(index): point for index, point in enumerate(points)}
            info = mne.create_info(list(places), 1.0, "eeg")
            info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
            parts = fsaverage.read_trans(), self._src, self._conductor(True)
            return mne.make_forward_solution(info, *parts, mindist=_MINDIST)

        with mne.use_log_level("warning"):
            return cached_forward(compute, self.head, _microns(points), self.folder)

    def of_meg(self, info: mne.Info, fit: HeadFit, cap: Cap) -> mne.Forward:
        """Compute the forward of the MEG, and of a cap on the template's scalp."""
        picks = mne.pick_types(info, meg=True, include=list(cap), exclude=[])
        info = mne.pick_info(info, picks)
        info["bads"] = []
        for channel in info["chs"]:
            if channel["ch_name"] in cap:
                channel["loc"][:3] = fit.from_template(cap[channel["ch_name"]])
                channel["loc"][3:6] = 0  # MNE would subtract each one's own reference

        def compute() -> mne.Forward:
            src, bem = deepcopy(self._src), self._conductor(bool(cap)).copy()
            for space in src:
                space["rr"] = fit.scale * space["rr"]
            # A BEM's solution is made of solid angles, which do not change with size.
            bem["surfs"] = [
                mne.surface.complete_surface_info(one | {"rr": fit.scale * one["rr"]})
                for one in bem["surfs"]
            ]
            return mne.make_forward_solution(
                info, fit.trans, src, bem, eeg=bool(cap), mindist=_MINDIST * fit.scale
            )

        geometry = [fit.scale], fit.trans["trans"], info["dev_head_t"]["trans"]
        key = (
            [
                (c["ch_name"], int(c["coil_type"]), _microns(c["loc"]))
                for c in info["chs"]
            ],
            [comp["data"]["data"] for comp in info["comps"]],
            list(map(_microns, geometry)),
        )
        with mne.use_log_level("warning"):
            forward = cached_forward(compute, self.head, key, self.folder)
        replace_gain(forward, forward["sol"]["data"])
        return forward


def _microns(values: object) -> list:
    return np.rint(1e6 * np.nan_to_num(np.array(values, float))).astype(int).tolist()


# Keeping forwards on disk, by what they were computed from.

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
