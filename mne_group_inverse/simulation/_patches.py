"""Patches of cortex that lie at about the same place in every subject."""

import numpy as np
from scipy.spatial.distance import cdist

from .._operator.template import Template
from ._cohort import Cohort

_SEPARATION = 0.035  # between the centres of two sources, in a straight line
_HIDDEN_SHARE = 0.35  # of the cortex, which the sensors see too poorly to study
_EDGE = 0.002  # a patch's current falls off over about this distance


def choose_centres(
    cohort: Cohort,
    positions: np.ndarray,
    centres: np.ndarray | None,
    n_responses: int,
    rng: np.random.Generator,
) -> list[list[int]]:
    """Find the sites of a user's centres, or draw them."""
    if centres is None:
        return _draw_centres(cohort, positions, n_responses, rng)
    if np.shape(centres) != (n_responses, 3) or np.abs(centres).max() > 0.2:
        raise ValueError(f"centres must have {n_responses} rows of x, y, z in metres.")
    return cdist(centres, positions).argmin(axis=1)[:, None].tolist()


def _draw_centres(
    cohort: Cohort, positions: np.ndarray, n_responses: int, rng: np.random.Generator
) -> list[list[int]]:
    """Choose each response's site; half of them also have its mirror image."""
    norms = [
        np.linalg.norm(gain / noise.sensors[:, None], axis=0)
        for gain, noise in zip(cohort.true_gains, cohort._noise, strict=True)
    ]
    visibility = np.mean([norm / norm.mean() for norm in norms], axis=0)
    is_free = visibility > np.quantile(visibility, _HIDDEN_SHARE)
    centres: list[list[int]] = []
    for _ in range(n_responses):
        if not is_free.any():
            raise ValueError(f"Only {len(centres)} responses fit 35 mm apart.")
        sites = [int(rng.choice(np.flatnonzero(is_free)))]
        is_free &= cdist(positions[sites], positions)[0] > _SEPARATION
        gaps = cdist(positions[sites] * [-1, 1, 1], positions)[0]
        mirror = int(np.where(is_free, gaps, np.inf).argmin())
        if rng.random() < 0.5 and is_free[mirror] and gaps[mirror] < 0.01:
            sites.append(mirror)
            is_free &= cdist(positions[[mirror]], positions)[0] > _SEPARATION
        centres.append(sites)
    return centres


def draw_patches(
    template: Template,
    centre: int,
    n_subjects: int,
    radius: float,
    jitter: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Make each subject's patch, as (subject, site) with unit sums."""
    near = np.flatnonzero(np.isfinite(template.distances(np.array([centre]), jitter)))
    distances = template.distances(rng.choice(near, n_subjects), radius + 2 * _EDGE)
    heights = np.clip(0.5 + (radius - distances) / (2 * _EDGE), 0, 1)
    return heights / heights.sum(axis=1, keepdims=True)
