"""fsaverage's scalp, and fitting points to it, in head coordinates and metres."""

from functools import cache

import numpy as np
from mne.transforms import apply_trans, invert_transform
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from .. import _fsaverage

#: Chosen: a point that is further from the scalp is not on this head.
FAR = 0.025
#: Heads, beside the template's: a newborn's circumference is 0.6 of an adult's.
SIZES = (0.55, 1.25)
_SCATTER = 0.004  # of digitised points about the scalp
# How much heads differ from the template's, typically, once their size is about right.
_SHIFT, _GROWTH = 0.01, 0.1


def heights(points: np.ndarray) -> np.ndarray:
    """Measure how far points lie above the scalp; below it, the height is negative."""
    tree, normals = _scalp()
    gaps, nearest = tree.query(points)
    above = ((points - tree.data[nearest]) * normals[nearest]).sum(axis=1)
    return np.where(gaps > FAR, np.copysign(gaps, above), above)


def project(points: np.ndarray) -> np.ndarray:
    """Move points onto the scalp."""
    tree, normals = _scalp()
    for _ in range(3):
        points = points - heights(points)[:, None] * normals[tree.query(points)[1]]
    return points


def fit_to_scalp(points: np.ndarray) -> tuple[float, np.ndarray]:
    """Find the scale, and then the shift, that put points on the scalp.

    They are not turned, since a head is too round to tell by how much.
    """
    scalp, radii = _scalp()[0].data, np.linalg.norm(points, axis=1)
    reaches = np.linalg.norm(scalp, axis=1)
    behind = (points @ (scalp / reaches[:, None]).T).argmax(axis=1)
    size, centre = np.median(reaches[behind] / radii), scalp.mean(axis=0)

    def transform(change: np.ndarray) -> tuple[float, np.ndarray]:
        growth = np.exp(_GROWTH * change[0])
        return float(size * growth), (1 - growth) * centre + _SHIFT * change[1:]

    def misfit(change: np.ndarray) -> np.ndarray:
        scale, shift = transform(change)
        return np.r_[heights(scale * points + shift) / _SCATTER, change]

    return transform(least_squares(misfit, np.zeros(4), loss="soft_l1").x)


def on_scalp(points: np.ndarray) -> np.ndarray:
    """Scale and shift points until they lie on the scalp, as far as they can."""
    scale, shift = fit_to_scalp(points)
    return scale * points + shift


@cache
def _scalp() -> tuple[KDTree, np.ndarray]:
    points, normals = _fsaverage.read_scalp()
    to_head = invert_transform(_fsaverage.read_trans())
    return KDTree(apply_trans(to_head, points)), apply_trans(to_head, normals, False)
