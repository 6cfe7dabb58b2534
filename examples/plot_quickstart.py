"""
Quickstart: localise a simulated group
======================================

Simulate an MEG study whose sources are known, solve all subjects together, and
compare the result with dSPM, which solves them one by one.
"""

import mne_group_inverse as mgi

# %%
# Six subjects, each with its own cortical folding. The epochs hold three responses in
# a row, under the brain's own noise, and the forwards are a few millimetres wrong. In a
# real study these lists come from your pipeline.

cohort = mgi.simulation.make_cohort(6, sensors="opm", random_state=0)
study = mgi.simulation.simulate_realistic_study(
    cohort, latencies=[0.1, 0.17, 0.3], random_state=0
)

# %%
# Two calls give one source estimate per subject.

inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs, study.src)
estimates = {
    method: mgi.apply_group_inverse(study.evokeds, inv, method)
    for method in ("champagne", "dSPM")
}

# %%
# The peak error is the distance from a true source to the nearest of the map's
# strongest peaks, and at most 60 mm. The earth mover's distance is how far the whole
# map must move to become the truth.

print("\nIn mm:     Group's peak error   Subject's peak error   Earth mover's distance")
for method, stcs in estimates.items():
    group, subject, moved, *_ = mgi.metrics.score_study(study, stcs).values()
    print(f"{method:10} {1e3 * group:18.1f} {1e3 * subject:22.1f} {1e3 * moved:24.1f}")

# %%
# The group's mean at the first response. The true sources are at these positions:

print((1e3 * study.positions.mean(axis=0)[study.latencies == 0.1]).round())
mean = mgi.average_source_estimates(estimates["champagne"], inv)
figure = mgi.viz.plot_group_map(mean, inv, time=0.1, show=False)
figure.suptitle("Champagne")
figure.savefig("quickstart.png")
print("Saved quickstart.png")

# %%
# And the subjects solved one by one:

mean = mgi.average_source_estimates(estimates["dSPM"], inv)
figure = mgi.viz.plot_group_map(
    mean, inv, time=0.1, threshold=0.5, unit="dSPM", show=False
)
figure.suptitle("dSPM")
