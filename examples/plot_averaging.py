"""
Wasserstein against Euclidean averaging
=======================================

When foci lie a little apart in each subject, their mean is a weak, wide blob that no
subject has. The Wasserstein barycenter averages their positions too, and stays focal.
"""

import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra

import mne_group_inverse as mgi

# %%
# Twelve subjects share a head. Each has one source of 20 nAm, somewhere within 20 mm of
# a point in the left parietal lobe.

heads = mgi.simulation.make_heads(1, sensors="opm", random_state=0)
noise_cov = mne.make_ad_hoc_cov(heads.infos[0])
inv = mgi.make_group_inverse(12 * heads.infos, heads.forwards[0], noise_cov, heads.src)

left, vertices = heads.src[0], [space["vertno"] for space in heads.src]
centre = np.linalg.norm(left["rr"] - [-0.055, -0.045, 0.04], axis=1).argmin()
along = dijkstra(mne.surface.mesh_dist(left["tris"], left["rr"]), indices=centre)
near = np.flatnonzero(along[left["vertno"]] < 0.02)
stcs = []
for row in np.random.default_rng(0).choice(near, len(inv), replace=False):
    data = np.zeros((heads.forwards[0]["nsource"], 1))
    data[row] = 20e-9
    stcs.append(mne.SourceEstimate(data, vertices, tmin=0, tstep=0.001))
mgi.viz.plot_foci(stcs, inv)

# %%
# The mean has only a part of any subject's amplitude.

mean = mgi.average_source_estimates(stcs, inv)
mgi.viz.plot_group_map(mean, inv, threshold=0.05)

# %%
# The barycenter is one focus. The smaller ``blur`` is, the sharper.

barycenter = mgi.average_source_estimates(stcs, inv, "wasserstein", blur=0.0001)
mgi.viz.plot_group_map(barycenter, inv, threshold=0.05)

for name, stc in {
    "One subject": stcs[0],
    "Mean": mean,
    "Barycenter": barycenter,
}.items():
    count = (stc.data > 0.05 * stc.data.max()).sum()
    print(f"{name}: peak {1e9 * stc.data.max():.1f} nAm, {count} vertices")
