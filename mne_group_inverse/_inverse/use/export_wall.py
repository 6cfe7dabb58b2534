"""Giving an exported operator the medial wall back, as sources that stay silent.

Its estimates then have the vertices of the forward, and of the result.
"""

import numpy as np
from mne.minimum_norm import InverseOperator
from scipy.spatial import KDTree

from ..._fsaverage import is_medial_wall
from ..._operator.sources import Sources
from ..._operator.template import Template

#: Of its neighbour's variance. With none at all, dSPM would divide by zero.
_SILENT = 1e-24


def add_medial_wall(
    operator: InverseOperator, sources: Sources, template: Template
) -> None:
    """Make each of its vertices a faint copy of the nearest source."""
    copied, is_wall, start = [], [], 0
    for space, known, vertices in zip(
        operator["src"], template.spaces, sources.vertices, strict=True
    ):
        used = space["vertno"]
        shared = np.isin(known.vertices, used)
        added = np.isin(known.vertices, vertices) & ~shared & shared.any()
        added &= is_medial_wall(known.positions)
        wall, neighbors = known.vertices[added], used[:0]
        if added.any():
            nearest = KDTree(known.positions[shared]).query(known.positions[added])[1]
            neighbors = known.vertices[shared][nearest]
            points = np.column_stack([known.positions, np.ones(len(shared))])
            to_head = np.linalg.lstsq(
                points[shared], space["rr"][known.vertices[shared]]
            )
            space["rr"][wall] = points[added] @ to_head[0]
            space["nn"][wall], space["inuse"][wall] = space["nn"][neighbors], 1
        order = np.argsort(np.r_[used, wall])
        copied.append(start + np.searchsorted(used, np.r_[used, neighbors][order]))
        is_wall.append(order >= len(used))
        space.update(vertno=np.r_[used, wall][order], nuse=len(order))
        start += len(used)
    picks, n_orient = np.concatenate(copied), len(operator["source_nn"]) // start
    rows = (n_orient * picks[:, None] + np.arange(n_orient)).ravel()
    operator.update(nsource=len(picks), source_nn=operator["source_nn"][rows])
    leads = operator["eigen_leads"]
    leads.update(data=leads["data"][rows], nrow=len(rows))
    for prior in filter(None, (operator["source_cov"], operator["orient_prior"])):
        prior.update(data=prior["data"][rows], dim=len(rows))
    operator["source_cov"]["data"][np.concatenate(is_wall).repeat(n_orient)] *= _SILENT
