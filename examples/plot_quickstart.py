"""
Quickstart: localise a simulated group
======================================

Simulate an MEG study whose sources are known, solve all subjects together, and
compare the result with eLORETA, which solves them one by one.
"""

import numpy as np

import mne_group_inverse as mgi

# %%
# Twelve subjects, each with its own cortical folding and head position. In a real
# study these lists come from your pipeline.

heads = mgi.simulation.make_heads(12, random_state=0)
study = mgi.simulation.simulate_study(heads, n_sources=3, n_times=50, random_state=0)

# %%
# Two calls give one source estimate per subject.

inv = mgi.make_group_inverse(
    study.infos, study.forwards, study.noise_covs, study.src, loose=0
)
estimates = {
    "MWE": mgi.apply_group_inverse(study.evokeds, inv),
    "eLORETA": mgi.apply_group_inverse(study.evokeds, inv, "eLORETA"),
}

# %%
# Score each subject's estimate against its true sources.

print(f"\n{'':8} PR-AUC (1 is best)   Earth mover's distance (0 is best)")
for name, stcs in estimates.items():
    scores = [
        (
            mgi.metrics.precision_recall_auc(true, stc),
            mgi.metrics.earth_movers_distance(true, stc, study.src),
        )
        for true, stc in zip(study.true_stcs, stcs, strict=True)
    ]
    auc, distance = np.mean(scores, axis=0)
    print(f"{name:8} {auc:<20.2f} {1e3 * distance:.1f} mm")

# %%
# Average each set of estimates on the template. First the truth:

truth = mgi.average_source_estimates(study.true_stcs, inv)
mgi.viz.plot_group_map(truth, inv, show=False).suptitle("Truth")

# %%
# The joint estimate:

mean = mgi.average_source_estimates(estimates["MWE"], inv)
figure = mgi.viz.plot_group_map(mean, inv, show=False)
figure.suptitle("Minimum Wasserstein estimates")
figure.savefig("quickstart.png")
print("Saved quickstart.png")

# %%
# And the subjects solved one by one:

mean = mgi.average_source_estimates(estimates["eLORETA"], inv)
mgi.viz.plot_group_map(mean, inv, threshold=0.4, show=False).suptitle("eLORETA")

# sphinx_gallery_thumbnail_number = 2
