"""Finding a stimulator's artefact in whitened data."""

import numpy as np
from scipy import ndimage
from scipy.linalg import orth

from ..._solvers.noise import NO_NOISE
from ..._solvers.scan import dipole_bases
from . import limits

_CHANNELS_PER_DIPOLE, _MOST_DIPOLES = 10, 6  # more would fit any field


def find_pulses(
    data: np.ndarray, times: np.ndarray, gain: np.ndarray, n_orient: int
) -> np.ndarray:
    """Mark the samples of brief, huge deflections that no dipoles explain."""
    centred = data - np.median(data, axis=1, keepdims=True)
    weak = np.mean(centred[len(data) // 2 :] ** 2, axis=0)
    found = np.zeros(len(weak), bool)
    if (usual := np.median(weak)) < NO_NOISE:
        return found
    high, low = usual * np.array(limits.PULSE)
    runs = ndimage.label(weak > low)[0]
    for run in np.unique(runs[weak > high]):
        own = np.where(runs == run, weak, 0)
        is_brief = np.ptp(times[own > own.max() / 2]) <= limits.BRIEF_PULSE
        field = centred[:, own.argmax()]
        if is_brief and _unexplained(field, gain, n_orient) > limits.UNEXPLAINED:
            found |= runs == run
    return found & (found.mean() < limits.MOST_PULSE)


def _unexplained(field: np.ndarray, gain: np.ndarray, n_orient: int) -> float:
    """Fit dipoles one after another, and find the share of the power that is left."""
    bases = dipole_bases(gain, len(gain) // n_orient)[0]
    count = np.clip(len(field) // _CHANNELS_PER_DIPOLE, 2, _MOST_DIPOLES)
    chosen: list[int] = []
    # Each is chosen again once the others are there, since the first lies between them.
    for _ in range(2 * count):
        chosen = chosen[-(count - 1) :]
        others = orth(bases[chosen].reshape(-1, len(field)).T)
        left = field - others @ (others.T @ field)
        chosen.append(int(((bases @ left) ** 2).sum(axis=1).argmax()))
    fitted = orth(bases[chosen].reshape(-1, len(field)).T).T @ field
    return float(1 - fitted @ fitted / (field @ field))
