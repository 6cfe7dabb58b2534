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
# Solve the conditions in one call, so that they have the same sources and penalty.

inv = mgi.make_group_inverse(
    heads.infos, heads.forwards, left.noise_covs, heads.src, loose=0
)
stcs = mgi.apply_group_inverse(evokeds, inv)
mgi.viz.plot_time_courses(stcs, inv)

# %%
# Test the difference of magnitudes on the template. ``sigma`` and ``buffer_size`` are
# needed because most vertices are zero in every subject.

aligned = mgi.morph_to_template(stcs, inv)
contrast = np.array([(abs(second) - abs(first)).data.T for first, second in aligned])
t_values, clusters, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
    contrast,
    adjacency=mne.spatial_src_adjacency(heads.src),
    threshold=1.5,
    stat_fun=lambda x: mne.stats.ttest_1samp_no_p(x, sigma=1e-3),
    buffer_size=None,
    n_permutations="all",
)
print(f"The p-values of the clusters: {np.sort(p_values).round(3)}")

# %%
# Draw the mean difference in the significant clusters.

difference = aligned[0][0].copy()
difference.data[:] = 0
for (times, rows), p_value in zip(clusters, p_values, strict=True):
    if p_value < 0.05:
        difference.data[rows, times] = contrast.mean(axis=0)[times, rows]
mgi.viz.plot_group_map(difference, inv)

# sphinx_gallery_thumbnail_number = 2
