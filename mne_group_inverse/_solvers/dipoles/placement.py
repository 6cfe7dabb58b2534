"""Numba kernels: where a cluster lies, and where its dipoles do.

``mixture`` gives the chance that a dipole is at its centre, and then that it is
scattered with each width.
"""

import numpy as np

from ..._backends._numba_kernels import kernel
from .likelihood import Candidates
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
def within_reach(scatter: Scatter, centres: np.ndarray) -> np.ndarray:
    """Mark the sites where a cluster at any of some centres could have a dipole."""
    out = np.zeros(len(scatter.norms), np.bool_)
    for centre in centres:
        for pair in range(scatter.start[centre], scatter.start[centre + 1]):
            out[scatter.sites[pair]] = True
    return out


@kernel
def weigh_centres(
    candidates: Candidates,
    centres: np.ndarray,
    sites: np.ndarray,
    scatter: Scatter,
    mixture: np.ndarray,
    presences: np.ndarray,
) -> np.ndarray:
    """Compute the log evidence for a cluster against none, as (centre, presence).

    The places of its dipoles, and which subjects have one, are summed over.
    """
    start, sources, weights, absent = candidates
    n_subjects, n_sites = len(absent), len(scatter.norms)
    rows, n_rows = np.full(n_sites, -1), 0
    pooled = np.empty((n_sites, n_subjects))  # a row per site that has candidates
    for s in range(n_subjects):
        for k in range(start[s], start[s + 1]):
            site = sites[s, sources[k]]
            if rows[site] < 0:
                rows[site], pooled[n_rows] = n_rows, 0
                n_rows += 1
            pooled[rows[site], s] += weights[k]
    out, reaching = np.empty((len(centres), len(presences))), np.empty(n_subjects)
    baseline = np.log(absent).sum()
    for index, centre in enumerate(centres):
        reaching[:] = 0
        for pair in range(scatter.start[centre], scatter.start[centre + 1]):
            site = scatter.sites[pair]
            row = rows[site]
            if row < 0:
                continue
            chance = mixture[0] if centre == site else 0.0
            for width in range(scatter.heights.shape[1]):
                height = scatter.heights[pair, width] * scatter.norms[centre, width]
                chance += mixture[1 + width] * height
            for s in range(n_subjects):
                reaching[s] += chance * pooled[row, s]
        for k, presence in enumerate(presences):
            total, product = -baseline, 1.0
            for s in range(n_subjects):
                product *= (1 - presence) * absent[s] + presence * reaching[s]
                if not 1e-30 < product < 1e30:  # logarithms are slow, so take few
                    total, product = total + np.log(product), 1.0
            out[index, k] = total + np.log(product)
    return out


@kernel
def draw_sources(
    candidates: Candidates,
    sites: np.ndarray,
    site_odds: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """Draw a source, or -1 for none, for each subject, given each site's prior odds."""
    start, sources, weights, absent = candidates
    chosen = np.empty(len(absent), np.int64)
    for s in range(len(absent)):
        total = absent[s]
        for k in range(start[s], start[s + 1]):
            total += weights[k] * site_odds[sites[s, sources[k]]]
        left, chosen[s] = uniforms[s] * total - absent[s], -1
        for k in range(start[s], start[s + 1]):
            if left < 0:
                break
            odds = weights[k] * site_odds[sites[s, sources[k]]]
            if odds > 0:
                left -= odds
                chosen[s] = sources[k]
    return chosen
