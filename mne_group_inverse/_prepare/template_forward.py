"""Forward solutions with no MRI."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any, Literal

import mne
import pooch
from mne.utils import ProgressBar, logger

from .._containers import open_container, read_info
from .._findings import warn
from .._head import CONDUCTIVITY, FittedHead
from .._operator.sensors import CSD_REFUSAL
from .._utils import blame, check_option, list_names, name_subject
from .electrodes import Electrodes, read_electrodes
from .head_fields import HeadFields
from .head_fit import HeadFit, fit_head, why_not_among_sensors, why_not_fitted
from .layouts import stack
from .template_head import choose_head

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
    electrodes are fitted to the template's scalp. See :doc:`/averages`.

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
        with blame(index, title):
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
        with blame(index, str(keys[index]) if keys else None):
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
