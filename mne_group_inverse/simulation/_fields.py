"""What the sensors see of the simulated brain."""

import mne
import numpy as np
from scipy.spatial import KDTree

from ._sensors import is_eeg

_ERROR_RADIUS = 0.01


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
