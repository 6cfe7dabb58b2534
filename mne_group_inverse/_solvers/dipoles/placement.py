"""Numba kernels: where a cluster lies, and where its dipoles do.

``weights`` and ``absent`` are as from ``weigh_sources``. ``mixture`` gives the chance
that a dipole is at its centre, and then that it is scattered with each width.
"""

import numpy as np

from ..._backends import kernel
from .model import Scatter


@kernel
def around(scatter: Scatter, centre: int) -> np.ndarray:
    """Give each part of the mixture's probability of every site, as (part, site)."""
    out = np.zeros((1 + scatter.heights.shape[1], len(scatter.norms)))
    out[0, centre] = 1
    for pair in range(scatter.start[centre], scatter.start[centre + 1]):
        for width in range(scatter.heights.shape[1]):
            height = scatter.heights[pair, width] * scatter.norms[centre, width]
            out[1 + width, scatter.sites[pair]] = height
    return out


@kernel
def weigh_centres(
    weights: np.ndarray,
    absent: np.ndarray,
    sites: np.ndarray,
    scatter: Scatter,
    mixture: np.ndarray,
    presences: np.ndarray,
) -> np.ndarray:
    """Compute the log evidence for a cluster against none, as (centre, presence).

    The places of its dipoles, and which subjects have one, are summed over.
    """
    n_subjects, n_sites = len(weights), len(scatter.norms)
    pooled, reaching = np.zeros((n_sites, n_subjects)), np.zeros((n_sites, n_subjects))
    used, reached = np.zeros(n_sites, np.bool_), np.zeros(n_sites, np.bool_)
    for s in range(n_subjects):
        for source in range(weights.shape[1]):
            if weights[s, source] > 0:
                pooled[sites[s, source], s] += weights[s, source]
                used[sites[s, source]] = True
    for site in range(n_sites):
        if not used[site]:
            continue
        for pair in range(scatter.start[site], scatter.start[site + 1]):
            centre = scatter.sites[pair]
            chance = mixture[0] * (centre == site)
            for width in range(scatter.heights.shape[1]):
                height = scatter.heights[pair, width] * scatter.norms[centre, width]
                chance += mixture[1 + width] * height
            reached[centre] = True
            for s in range(n_subjects):
                reaching[centre, s] += chance * pooled[site, s]
    out, baseline = np.empty((n_sites, len(presences))), 0.0
    for s in range(n_subjects):
        baseline += np.log(absent[s])
    for k, presence in enumerate(presences):
        unreached = n_subjects * np.log(1 - presence)
        for centre in range(n_sites):
            out[centre, k] = unreached
            if reached[centre]:
                total, product = -baseline, 1.0
                for s in range(n_subjects):
                    product *= (1 - presence) * absent[s] + presence * reaching[
                        centre, s
                    ]
                    if not 1e-30 < product < 1e30:  # logarithms are slow, so take few
                        total, product = total + np.log(product), 1.0
                out[centre, k] = total + np.log(product)
    return out


@kernel
def draw_sources(
    weights: np.ndarray,
    absent: np.ndarray,
    sites: np.ndarray,
    site_odds: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """Draw a source, or -1 for none, for each subject, given each site's prior odds."""
    chosen = np.empty(len(weights), np.int64)
    for s in range(len(weights)):
        total = absent[s]
        for source in range(weights.shape[1]):
            if weights[s, source] > 0:
                total += weights[s, source] * site_odds[sites[s, source]]
        left, chosen[s] = uniforms[s] * total - absent[s], -1
        for source in range(weights.shape[1]):
            if left < 0:
                break
            if weights[s, source] > 0 and site_odds[sites[s, source]] > 0:
                left -= weights[s, source] * site_odds[sites[s, source]]
                chosen[s] = source
    return chosen
