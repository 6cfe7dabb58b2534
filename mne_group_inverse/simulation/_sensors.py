"""Sensor arrays around the template's head."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger
from scipy.spatial.transform import Rotation

from .. import _fsaverage

SENSORS = (
    "neuromag",
    "neuromag_grad",
    "ctf151",
    "ctf275",
    "opm",
    "eeg",
    "eeg64",
    "eeg32",
)
_SFREQ = 1000.0
_N_OPMS, _OPM_STANDOFF = 85, 0.0065
_SQUID_STANDOFF = 0.025
_LOWEST_OPM = -0.035  # MRI z, about the level of the ears


def make_info(sensors: str, rng: np.random.Generator) -> mne.Info:
    """Describe an array; the head sits in a helmet a little differently each time."""
    if sensors.startswith("eeg"):
        montage = mne.channels.make_standard_montage(f"biosemi{sensors[3:] or 128}")
        info = mne.create_info(montage.ch_names, _SFREQ, "eeg")
        info.set_montage(montage if sensors == "eeg" else _fsaverage.standard_montage())
        carrier = mne.EvokedArray(np.zeros((len(montage.ch_names), 1)), info)
        return carrier.set_eeg_reference(projection=True).info
    if sensors == "opm":
        names = [f"OPM{k:02}" for k in range(_N_OPMS)]
        coil = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
        return _cover_scalp(names, [("mag", coil)], _OPM_STANDOFF)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xyz", rng.normal(0, 3, 3), True).as_matrix()
    pose[:3, 3] = rng.normal(0, 0.003, 3)
    if not hasattr(mne.channels, "read_meg_canonical_info"):
        info = _imitate_helmet(sensors)
        info["dev_head_t"] = mne.Transform("meg", "head", pose)
        return info
    info = mne.channels.read_meg_canonical_info(sensors.removesuffix("_grad"))
    if sensors == "neuromag_grad":
        info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    # Centre the helmet on the scalp, with a 2 cm gap at the top.
    coils = np.array([channel["loc"][:3] for channel in info["chs"]])
    scalp = _scalp_in_head()[0]
    shift = (scalp.min(0) + scalp.max(0) - coils.min(0) - coils.max(0)) / 2
    shift[2] = scalp[:, 2].max() + 0.02 - coils[:, 2].max()
    pose[:3, 3] += shift
    info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return info


def is_eeg(info: mne.Info) -> bool:
    """Tell whether an array is of electrodes."""
    return "eeg" in info.get_channel_types()


def meg_head_model() -> mne.bem.ConductorModel:
    """Get a spherical conductor, centred in the skull."""
    return mne.make_sphere_model(_scalp_in_head()[0].mean(axis=0), head_radius=None)


def _scalp_in_head(offset: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, _, outward = _fsaverage.make_shell(_fsaverage.SCALP_OFFSET + offset)
    to_head = mne.transforms.invert_transform(_fsaverage.read_trans())
    return (
        mne.transforms.apply_trans(to_head, points),
        mne.transforms.apply_trans(to_head, outward, move=False),
        points[:, 2] > _LOWEST_OPM,
    )


def _imitate_helmet(sensors: str) -> mne.Info:
    """Spread a system's coils over the head, for an MNE that lacks their places."""
    logger.info("This MNE has no %s helmet, so its coils are spread evenly", sensors)
    coils = [("grad", FIFF.FIFFV_COIL_VV_PLANAR_T1)] * 2
    if sensors.startswith("ctf"):
        coils = [("mag", FIFF.FIFFV_COIL_CTF_GRAD)]
    elif sensors == "neuromag":
        coils.append(("mag", FIFF.FIFFV_COIL_VV_MAG_T3))
    count = int(sensors[3:]) if sensors.startswith("ctf") else 102 * len(coils)
    return _cover_scalp([f"MEG {k:04}" for k in range(count)], coils, _SQUID_STANDOFF)


def _cover_scalp(
    names: list[str], coils: list[tuple[str, int]], standoff: float
) -> mne.Info:
    """Put a set of coils at each of some even places, each across the last."""
    points, outward, on_cap = _scalp_in_head(standoff)
    points, outward = points[on_cap], outward[on_cap]
    types = [ch_type for ch_type, _ in coils] * (len(names) // len(coils))
    info = mne.create_info(names, _SFREQ, types)
    info["dev_head_t"] = mne.Transform("meg", "head")
    gaps = 1 + points[:, 2]  # start at the vertex, then fill the widest gap
    for index, channel in enumerate(info["chs"]):
        if not (turn := index % len(coils)):
            slot = int(np.argmax(gaps))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[slot], axis=1))
        frame = Rotation.align_vectors(outward[slot], [0, 0, 1])[0]
        axes = (frame * Rotation.from_euler("z", 90 * turn, True)).as_matrix().T
        channel["loc"] = np.r_[points[slot], axes.ravel()]
        channel["coil_type"] = coils[turn][1]
    return info
