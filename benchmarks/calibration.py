"""Whether the probabilities of "dipoles" mean what they say, on the papers' easy case.

A neighbourhood is the sources within 10 mm of a vertex along the cortex. Its
probability is the sum of theirs, at most 1.
"""

import mne
import numpy as np
from realistic import SCORES
from scipy.sparse.csgraph import dijkstra
from studies import make_inverse, make_left_heads

import mne_group_inverse as mgi


@SCORES.cache
def neighbourhoods(seed: int) -> np.ndarray:
    """Get their probabilities, and in a second row whether they hold a source."""
    study = mgi.simulation.simulate_study(make_left_heads(16), random_state=seed)
    inv, left = make_inverse(study), study.src[0]
    mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
    near = dijkstra(mesh, indices=left["vertno"], limit=0.01)[:, left["vertno"]]
    result = mgi.fit_group_inverse(study.evokeds, inv, "dipoles", random_state=seed)
    given, true = (
        np.abs([stc.lh_data[:, 0] for stc in mgi.morph_to_template(stcs, inv)])
        @ np.isfinite(near)
        for stcs in (result.probability, study.true_stcs)
    )
    return np.array([np.minimum(given, 1).ravel(), true.ravel() > 0])
