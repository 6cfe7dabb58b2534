"""
Which regions are active?
=========================

``"roi_lasso"`` switches whole regions on or off, in all subjects together. Use it when
you have regions from an atlas or from each subject's fMRI.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.cluster.vq import kmeans2

import mne_group_inverse as mgi

heads = mgi.simulation.make_heads(6, random_state=0)

# %%
# Cut each hemisphere into 20 regions. With real data, use
# :func:`mne.read_labels_from_annot`.

labels = []
for hemi, space in zip(("lh", "rh"), heads.src, strict=True):
    _, owners = kmeans2(space["rr"][space["vertno"]], 20, minit="++", seed=0)
    labels += [
        mne.Label(space["vertno"][owners == k], hemi=hemi, name=f"{hemi} {k}")
        for k in range(20)
    ]

# %%
# Simulate a patch in one of them, and solve.

study = mgi.simulation.simulate_study(
    heads,
    n_sources=1,
    n_times=50,
    extent=0.008,
    jitter=0.005,
    snr=1,
    label=labels[3],
    random_state=0,
)
inv = mgi.make_group_inverse(
    study.infos, study.forwards, study.noise_covs, study.src, loose=0
)
result = mgi.fit_group_inverse(study.evokeds, inv, "roi_lasso", labels=labels)
mgi.viz.plot_group_map(result, inv)

# %%
# The result has a time course for each subject and region.

courses = 1e9 * np.abs(result.label_time_courses).mean(axis=0)
_, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
for index in np.argsort(-courses.max(axis=1))[:4]:
    name = labels[index].name + " (the true one)" * int(index == 3)
    ax.plot(1e3 * study.evokeds[0].times, courses[index], label=name)
ax.set(xlabel="Time (ms)", ylabel="Mean current per source (nAm)")
ax.legend(frameon=False)
