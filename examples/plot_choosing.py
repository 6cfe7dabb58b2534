"""
Choosing a method without ground truth
======================================

``compare_methods`` scores methods on your own data. Here the truth is known, so we can
see whether the scores point the right way.
"""

import numpy as np

import mne_group_inverse as mgi

heads = mgi.simulation.make_heads(6, sensors="opm", spacing="ico3", random_state=0)
study = mgi.simulation.simulate_study(heads, n_sources=3, n_times=10, random_state=0)
inv = mgi.make_group_inverse(
    study.infos, study.forwards, study.noise_covs, study.src, loose=0
)

# %%
# Each method is solved on all sensors, and again without each quarter of them.

methods = ["mwe", ("dipoles", {"random_state": 0}), "hmne", "lasso", "iid", "eLORETA"]
comparison = mgi.compare_methods(study.evokeds, inv, methods)
print(comparison)
mgi.viz.plot_comparison(comparison)

# %%
# Explained variance rewards overfitting, and is no guide. :doc:`/methods` says how far
# to trust the other two scores. These are the true errors:

for name, stcs in zip(comparison.methods, comparison.stcs, strict=True):
    distances = [
        mgi.metrics.earth_movers_distance(true, stc, study.src)
        for true, stc in zip(study.true_stcs, stcs, strict=True)
    ]
    print(f"{name:25} {1e3 * np.mean(distances):5.1f} mm")
