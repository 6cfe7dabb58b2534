"""What the sensors see of the simulated brain."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .. import _fsaverage
from .._operator.for_mne import replace_gain
from ._sensors import is_eeg

_ERROR_RADIUS = 0.01
# MNE samples an OPM's cell at 24 points, whose rounded weights add up to 1.0008. Two
# points, this far along the cell, give the same to second order in a tenth of the time.
_OPM_OFFSET, _OPM_WEIGHT = 0.8357e-3, 1.0008


def compute_forward(
    info: mne.Info, src: mne.SourceSpaces, conductor: mne.bem.ConductorModel
) -> mne.Forward:
    """Compute a forward in the template's head."""
    others = _fsaverage.read_trans(), src, conductor
    if info["chs"][0]["coil_type"] != FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2:
        return mne.make_forward_solution(
            info, *others, mindist=2 if is_eeg(info) else 0
        )
    points = mne.create_info(
        [*info.ch_names, *(f"{name}'" for name in info.ch_names)], info["sfreq"], "mag"
    )
    points["dev_head_t"] = info["dev_head_t"]
    for index, point in enumerate(points["chs"]):
        side, cell = divmod(index, info["nchan"])
        point["loc"] = info["chs"][cell]["loc"].copy()
        point["loc"][:3] += (-1) ** side * _OPM_OFFSET * point["loc"][3:6]
        point["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    forward = mne.make_forward_solution(points, *others)
    gain = _OPM_WEIGHT * np.mean(np.split(forward["sol"]["data"], 2), axis=0)
    forward.pick_channels(info.ch_names)
    replace_gain(forward, gain)
    for channel, cell in zip(forward["info"]["chs"], info["chs"], strict=True):
        channel.update(loc=cell["loc"].copy(), coil_type=cell["coil_type"])
    return forward


def normal_gain(
    forward: mne.Forward, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Get the (channel, source) gain of currents normal to the cortex."""
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    return np.einsum("csk,sk->cs", gain[:, columns], normals[columns])


def wrong_gain(
    forward: mne.Forward,
    columns: np.ndarray,
    deviations: np.ndarray,
    error: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Get some sources' gain, each wrong by a fraction of its norm over the noise."""
    gain, positions = normal_gain(forward, columns), forward["source_rr"]
    if not error:
        return gain

    def norms(fields: np.ndarray) -> np.ndarray:
        return np.linalg.norm(fields / deviations[:, None], axis=0)

    near = KDTree(positions).query_ball_point(positions[columns], _ERROR_RADIUS)
    free = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    others = free[:, [rng.choice(candidates) for candidates in near]]
    smooth = (others * rng.standard_normal((len(columns), 3))).sum(axis=2)
    rough = gain * rng.standard_normal(gain.shape)
    both = smooth / norms(smooth) + rough / norms(rough)
    return gain + error * both * norms(gain) / norms(both)


def noise_covariance(
    forward: mne.Forward, deviations: np.ndarray, background: float
) -> np.ndarray:
    """Mix white noise with the field of random sources, keeping the total variance."""
    relative = (1 - background) * np.eye(len(deviations))
    if background:
        gain = normal_gain(forward) / deviations[:, None]
        if is_eeg(forward["info"]):
            gain -= gain.mean(axis=0)
        relative += background * len(gain) * gain @ gain.T / (gain**2).sum()
    return relative * np.outer(deviations, deviations)
