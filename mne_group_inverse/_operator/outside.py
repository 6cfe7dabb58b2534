"""The fields of the eyes and of the heart, as dipoles in an unbounded conductor."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .sensors import channel_indices

#: In head coordinates: the centres of an adult's, and how far they differ, in metres.
_ORGANS = {
    "eyes": ([[-0.032, 0.072, -0.01], [0.032, 0.072, -0.01]], 0.01),
    "heart": ([[-0.03, 0.03, -0.28]], 0.05),
}
#: Siemens per metre: half of the tissues', since the skin doubles a potential.
_CONDUCTIVITY = 0.15
#: Metres between a gradiometer's coils: Neuromag's planar ones, and CTF's or KIT's.
_PLANAR, _AXIAL = 0.0168, 0.05
_AXIAL_COILS = [
    value
    for name, value in FIFF.items()
    if name.startswith("FIFFV_COIL_") and "GRAD" in name
]


def outside_fields(info: mne.Info, names: list[str]) -> dict[str, np.ndarray]:
    """Compute each organ's (channel, dipole), unless some sensor has no position.

    The first three dipoles are its own. The others are their changes if it lies
    elsewhere, or if the eyes differ.
    """
    picks, fields = channel_indices(info.ch_names, names), {}
    for name, (centres, scatter) in _ORGANS.items():
        shifts = np.vstack([np.zeros(3), scatter * np.eye(3)])
        each = _fields(info, picks, shifts[:, None, None] + np.array(centres)[:, None])
        usual = each[0].sum(axis=0)
        changes = [*(each[1:].sum(axis=1) - usual), *np.diff(each[0], axis=0) / 3]
        fields[name] = np.hstack([usual, *changes])
    return fields if all(np.isfinite(x).all() for x in fields.values()) else {}


def _fields(info: mne.Info, picks: list[int], places: np.ndarray) -> np.ndarray:
    """Compute the (..., channel, 3) of dipoles of 1 A m at some (..., 1, 3)."""
    channels = [info["chs"][pick] for pick in picks]
    types = np.array(info.get_channel_types(picks))[:, None]
    locations = np.array([channel["loc"] for channel in channels])

    def coulomb(points: np.ndarray) -> np.ndarray:
        gaps = points - places
        return gaps / np.linalg.norm(gaps, axis=-1, keepdims=True) ** 3 / (4 * np.pi)

    electric = coulomb(locations[:, :3]) / _CONDUCTIVITY
    if (types == "eeg").all():
        return electric
    pose = info["dev_head_t"] or mne.Transform("meg", "head")
    points = apply_trans(pose, locations[:, :3])
    across, normals = (
        apply_trans(pose, locations[:, start : start + 3], move=False)
        for start in (3, 9)
    )

    def magnetic(shifts: np.ndarray | float) -> np.ndarray:
        return 4e-7 * np.pi * np.cross(coulomb(points + shifts), normals)

    planar = magnetic(_PLANAR / 2 * across) - magnetic(-_PLANAR / 2 * across)
    coils = [int(channel["coil_type"]) & 0xFFFF for channel in channels]
    is_axial = np.isin(coils, _AXIAL_COILS)[:, None]
    others = magnetic(0.0) - np.where(is_axial, magnetic(_AXIAL * normals), 0)
    return np.select(
        [types == "eeg", types == "grad"], [electric, planar / _PLANAR], others
    )
