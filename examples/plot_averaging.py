"""
Wasserstein against Euclidean averaging
=======================================

When foci lie a little apart in each subject, their mean is a weak, wide blob that no
subject has. The Wasserstein barycenter averages their positions too, and stays focal.
"""

import mne

import mne_group_inverse as mgi

# %%
# Eight subjects have one source each, up to 20 mm from a common place.

heads = mgi.simulation.make_heads(8, sensors="opm", random_state=0)
label = mne.Label([60], hemi="lh")
study = mgi.simulation.simulate_study(
    heads, n_sources=1, label=label, jitter=0.02, random_state=0
)
inv = mgi.make_group_inverse(
    study.infos, study.forwards, study.noise_covs, study.src, loose=0
)
stcs = [abs(stc) for stc in study.true_stcs]
mgi.viz.plot_foci(stcs, inv)

# %%
# The mean has only a part of any subject's amplitude.

mean = mgi.average_source_estimates(stcs, inv)
mgi.viz.plot_group_map(mean, inv, threshold=0.05)

# %%
# The barycenter has nearly all of it, in one place.

barycenter = mgi.average_source_estimates(stcs, inv, "wasserstein")
mgi.viz.plot_group_map(barycenter, inv, threshold=0.05)

for name, stc in {
    "One subject": stcs[0],
    "Mean": mean,
    "Barycenter": barycenter,
}.items():
    count = (stc.data > 0.05 * stc.data.max()).sum()
    print(f"{name}: peak {1e9 * stc.data.max():.1f} nAm, {count} vertices")
