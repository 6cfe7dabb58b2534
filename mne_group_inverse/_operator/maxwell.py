"""The subspace that Maxwell filtering leaves the data in."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import orth

from .channels import channel_indices


def maxwell_basis(
    info: mne.Info, names: list[str], scale: np.ndarray
) -> np.ndarray | None:
    """Get an orthonormal (channel, component) for MEG divided by each channel's scale.

    It is None unless the info records a filtering, with all that is needed to redo it.
    """
    records = [step.get("max_info", {}) for step in info.get("proc_history", [])]
    sss: dict = next((r["sss_info"] for r in records if r.get("sss_info")), {})
    if not {"origin", "in_order", "components", "frame"} <= sss.keys():
        return None
    in_head = sss["frame"] == FIFF.FIFFV_COORD_HEAD
    if in_head and info["dev_head_t"] is None:
        return None
    # MNE refuses an info that has been filtered, so it gets only the sensors.
    picks = channel_indices(info.ch_names, names)
    sensors = mne.create_info(names, 1.0, info.get_channel_types(picks))
    sensors["dev_head_t"] = info["dev_head_t"]
    for channel, pick in zip(sensors["chs"], picks, strict=True):
        channel.update({key: info["chs"][pick][key] for key in ("loc", "coil_type")})
    fields, *_, n_inner = mne.preprocessing.compute_maxwell_basis(
        sensors,
        np.array(sss["origin"], float),
        int(sss["in_order"]),
        0,
        coord_frame="head" if in_head else "meg",
        regularize=None,
        bad_condition="ignore",
        verbose="error",
    )
    kept = fields[:, :n_inner][:, np.flatnonzero(sss["components"][:n_inner])]
    kept = kept / scale[:, None]
    return orth(kept / np.linalg.norm(kept, axis=0))
