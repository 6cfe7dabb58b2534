"""
Quickstart: localise a simulated group
======================================

Simulate an MEG study whose sources are known, solve all subjects together, and
compare the result with dSPM, which solves them one by one.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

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
# The first subject at the first response. The truth lies between the forward's
# vertices, so each of its points is drawn at the nearest one.

true = study.true_stcs[0]
places = np.vstack(
    [s["rr"][v] for s, v in zip(study.true_src, true.vertices, strict=True)]
)
points = np.vstack([space["rr"][space["vertno"]] for space in study.src])
nearest = np.linalg.norm(points[:, None] - places, axis=2).argmin(axis=0)
data = np.zeros((len(points), len(true.times)))
np.add.at(data, nearest, np.abs(true.data))
maps = {
    "The truth": mne.SourceEstimate(
        data, [s["vertno"] for s in study.src], true.tmin, true.tstep
    ),
    "Solved together": mgi.morph_to_template(estimates["champagne"], inv)[0],
    "dSPM, one by one": mgi.morph_to_template(estimates["dSPM"], inv)[0],
}
figure = plt.figure(figsize=(9, 5.4), layout="constrained")
for row, (title, stc) in zip(figure.subfigures(3), maps.items(), strict=True):
    axes = row.subplots(1, 4, subplot_kw={"projection": "3d"})
    mgi.viz.plot_group_map(stc, inv, time=0.1, threshold=0.3, axes=axes, show=False)
    row.supylabel(title)
figure.savefig("quickstart.png")
print("Saved quickstart.png")
