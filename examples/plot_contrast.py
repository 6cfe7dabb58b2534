"""
A contrast with a cluster test
==============================

Joint estimates are not independent between subjects, so a t-test's p-values are wrong.
A sign-flip permutation test stays exact: see :doc:`/statistics`.
"""

import mne
import numpy as np

import mne_group_inverse as mgi

# %%
# Both conditions have a source on the left. The second has one on the right as well.

heads = mgi.simulation.make_heads(10, sensors="opm", spacing="ico3", random_state=0)
studies = []
for space, hemi, x in zip(heads.src, ("lh", "rh"), (-0.055, 0.055), strict=True):
    near = np.linalg.norm(space["rr"] - [x, -0.04, 0.03], axis=1) < 0.015
    label = mne.Label(np.flatnonzero(near), hemi=hemi)
    studies.append(
        mgi.simulation.simulate_study(
            heads, n_sources=1, n_times=20, label=label, random_state=len(studies)
        )
    )
left, right = studies
rng, evokeds = np.random.default_rng(0), []
for both, extra, forward, cov in zip(
    left.true_stcs, right.true_stcs, heads.forwards, left.noise_covs, strict=True
):
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    evokeds.append(
        [
            mne.simulation.simulate_evoked(
                fixed, stc, heads.infos[0], cov, nave=100, random_state=rng
            )
            for stc in (both, both + extra)
        ]
    )

# %%
# Solve the conditions in one call, so that they have the same sources.

inv = mgi.make_group_inverse(
    heads.infos, heads.forwards, left.noise_covs, heads.src, loose=0
)
stcs = mgi.apply_group_inverse(evokeds, inv, "champagne")
mgi.viz.plot_time_courses(stcs, inv)

# %%
# Test the second minus the first. The estimates are signed here, and the source's sign
# differs between subjects, so compare magnitudes.

magnitudes = [[abs(stc) for stc in conditions] for conditions in stcs]
test = mgi.stats.permutation_test(magnitudes, inv, conditions=(1, 0))
mgi.viz.plot_clusters(test, inv)
test.table.head()

# sphinx_gallery_thumbnail_number = 2
