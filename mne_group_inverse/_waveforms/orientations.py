"""The direction and the sign of each subject's dipole.

A subject's conditions count only through their mean over all trials, and through the
squares of their departures from it. So no choice favours a condition.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._solvers.noise import count_dimensions
from .measures import half_height

#: The group's mean gives the direction if noise reaches it this seldom. Otherwise signs
#: play no part, so a test against zero errs this much more often at most.
_CLEAR_MEAN = 1e-3
#: Chosen: subjects share an axis if it holds this share of their moments' power, as it
#: does if they are tilted by about 35 degrees.
_SHARED_AXIS = 2 / 3


@dataclass
class Orientations:
    """What the subjects' moments show of one response."""

    axis: np.ndarray  # (3,): the group's direction
    own: np.ndarray  # (subject, 3): each one's, with the sign of the group's response
    is_shared: bool  # whether the subjects lie along the axis, one way or the other
    span: np.ndarray  # when the response has half of its height


def find_orientations(
    moments: np.ndarray, shares: np.ndarray, times: np.ndarray
) -> Orientations:
    """Read (subject, condition, 3, time), given the conditions' shares of trials."""
    weighted = moments * np.sqrt(shares)[..., None, None]
    # Large responses count for more, but one subject must not decide.
    sizes = np.sqrt(np.linalg.norm(weighted.reshape(len(moments), -1), axis=1))
    sizes = np.where(sizes, sizes, 1)[:, None, None, None]
    stacked = (weighted / sizes).reshape(-1, moments.shape[-1])
    shape = np.linalg.svd(stacked, full_matrices=False)[2][0]
    peak = int(np.abs(shape).argmax())
    vectors = moments / sizes @ (shape * np.sign(shape[peak]))
    pooled = np.einsum("sc,sck->sk", shares, vectors)
    seconds = np.einsum("sc,sck,scl->skl", shares, vectors, vectors)
    total = seconds.sum(axis=0)
    axis = np.linalg.eigh(total)[1][:, -1]
    if mean_p_value(pooled) < _CLEAR_MEAN:
        axis = pooled.sum(axis=0) / np.linalg.norm(pooled.sum(axis=0))
    axis = axis if axis @ pooled.sum(axis=0) >= 0 else -axis
    powers, own = np.linalg.eigh(seconds)
    own, along = own[..., -1], np.einsum("sk,sk->s", own[..., -1], pooled)
    # Conditions of opposite polarity cancel, and leave the sign to the group.
    along = np.where(4 * along**2 > powers[:, -1], along, own @ axis)
    own *= np.where(along < 0, -1, 1)[:, None]
    is_shared = np.linalg.eigvalsh(total)[-1] >= _SHARED_AXIS * np.trace(total)
    return Orientations(axis, own, bool(is_shared), half_height(shape, times, peak))


def mean_p_value(vectors: np.ndarray) -> float:
    """Test whether the mean of (subject, any) is zero, after Greenhouse and Geisser."""
    count, departures = len(vectors), vectors - vectors.mean(axis=0)
    scatter = departures.T @ departures
    if not scatter.any():
        return 1.0 if count < 2 or not vectors.any() else 0.0
    n_dimensions = count_dimensions(scatter)
    ratio = (
        count * (count - 1) * (vectors.mean(axis=0) ** 2).sum() / (departures**2).sum()
    )
    return float(stats.f.sf(ratio, n_dimensions, n_dimensions * (count - 1)))
