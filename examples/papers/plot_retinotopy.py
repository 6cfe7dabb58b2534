"""
Retinotopic mapping with more and more subjects
===============================================

A thesis on multi-subject MEG source estimation mapped 24 places of the visual field in
20 people. It found that averaged eLORETA beats minimum Wasserstein estimates (MWE) with
any number of subjects. Here the same is simulated, so the true places are known.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import mne_group_inverse as mgi

n_studies = 1
sizes = 1, 5, 10, 20
heads = mgi.simulation.make_heads(max(sizes), random_state=0)
points = np.vstack([space["rr"][space["vertno"]] for space in heads.src])
n_left = len(heads.src[0]["vertno"])

# %%
# V1 is taken to be the cortex within 12 mm of the calcarine sulcus. Three rings of
# eight wedges map onto it as the textbooks have it: the fovea at the back, the upper
# field on the lower bank, and the left field on the right.

pole, front = np.array([[0.012, -0.098, 0.0], [0.012, -0.068, 0.009]])
folded = np.c_[np.abs(points[:, 0]), points[:, 1:]]
depth = np.clip((folded - pole) @ (front - pole) / np.sum((front - pole) ** 2), 0, 1)
in_v1 = np.linalg.norm(folded - pole - depth[:, None] * (front - pole), axis=1) < 0.012
v1 = mne.Label(np.flatnonzero(in_v1[:n_left]), hemi="lh")
v1 += mne.Label(np.flatnonzero(in_v1[n_left:]), hemi="rh")

rings, angles = np.repeat([1, 2, 3], 8), np.tile(np.arange(22.5, 360, 45), 3)
aims = pole + ((rings - 0.5) / 3)[:, None] * (front - pole)
aims[:, 0] *= -np.sign(np.cos(np.radians(angles)))
aims[:, 2] -= 0.009 * np.sin(np.radians(angles))
gaps = np.linalg.norm(points - aims[:, None], axis=2)
true_rows = np.where(in_v1, gaps, np.inf).argmin(axis=1)

# %%
# Each place gives a patch, which is up to 10 mm away in half of the people. The noise
# is partly the brain's, and the fields are 20% off the forward's. The SNR is 3, as
# eLORETA assumes. The 24 responses follow each other, and each is solved in its own
# window.


def record(seed):
    """Simulate every subject's responses to all places."""
    options = dict(n_sources=1, n_times=10, snr=3, jitter=0.01, extent=0.005)
    options |= dict(background=0.5, head_error=0.2)
    rng, studies = np.random.default_rng(seed), []
    for row in true_rows:
        label = mne.Label([row % n_left], hemi="lh" if row < n_left else "rh")
        studies.append(
            mgi.simulation.simulate_study(
                heads, label=label, random_state=rng, **options
            )
        )
    covs, evokeds = studies[0].noise_covs, []
    for s, cov in enumerate(covs):  # each response is scaled to the first one's noise
        parts = [
            one.evokeds[s].data * np.sqrt(cov.data[0, 0] / one.noise_covs[s].data[0, 0])
            for one in studies
        ]
        nave = studies[0].evokeds[s].nave
        evokeds.append(mne.EvokedArray(np.hstack(parts), heads.infos[s], nave=nave))
    return evokeds, covs


def solve(evokeds, covs, size, method):
    """Give the first subjects' estimates, and their operator."""
    inputs = heads.infos[:size], heads.forwards[:size], covs[:size], heads.src
    inv = mgi.make_group_inverse(*inputs, loose=0)
    options = dict(window=0.01, verbose="error")
    return mgi.apply_group_inverse(evokeds[:size], inv, method, **options), inv


rows, peaks = [], {}
for seed in range(n_studies):
    evokeds, covs = record(seed)
    alone = solve(evokeds, covs, max(sizes), "eLORETA")[0]
    for size in sizes:
        estimates = {"eLORETA": alone[:size]}
        for method in ("mwe", "champagne"):
            estimates[method], inv = solve(evokeds, covs, size, method)
        for method, stcs in estimates.items():
            mean = mgi.average_source_estimates(stcs, inv)
            maps = [
                mean.copy().crop(0.01 * k + 0.001, 0.01 * k + 0.008) for k in range(24)
            ]
            found = [np.linalg.norm(one.data, axis=1).argmax() for one in maps]
            peaks[method] = found
            for one, peak, true in zip(maps, found, true_rows, strict=True):
                to_v1 = to_truth = np.inf  # an empty map is a miss
                if one.data.any():
                    to_v1 = mgi.metrics.peak_label_distance(one, v1, heads.src)
                    to_truth = np.linalg.norm(points[peak] - points[true])
                rows.append([method, size, 1e3 * to_v1, 1e3 * to_truth])

# %%
# The distance to V1
# ------------------
# The thesis measured the mean distance along the cortex from the peak to all of V1, so
# even a perfect peak is far from zero. The dashed lines are the medians of its table
# 4.1. Its V1 is larger than ours, so compare the trends, not the levels.

measures = ["Distance to V1 (mm)", "Distance to the true place (mm)"]
table = pd.DataFrame(rows, columns=["Method", "Subjects", *measures])
medians = table.groupby(["Subjects", "Method"]).median().unstack()
thesis = {"eLORETA": [29.5, 26.8, 25.1, 25.4], "mwe": [36.1, 30.7, 28.9, 28.9]}
colors = {"eLORETA": "C0", "mwe": "C1", "champagne": "C2"}
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, measure in zip(axes, measures, strict=True):
    medians[measure].plot(ax=ax, marker="o", color=colors, ylabel=measure, xticks=sizes)
for method, values in thesis.items():
    axes[0].plot(sizes, values, "--", color=colors[method], label=f"{method}, thesis")
axes[0].legend(fontsize="small")
summary = medians.T.round(1)
summary

# %%
# Maps of angle and eccentricity
# ------------------------------
# Each dot is the peak of the mean of 20 subjects, seen from the side, with both
# hemispheres drawn over each other. The grey dots are V1.

figure, axes = plt.subplots(
    2, 4, figsize=(10, 4.8), sharex=True, sharey=True, layout="constrained"
)
heights = np.degrees(np.arcsin(np.sin(np.radians(angles))))
scales = (
    ("Angle above the horizontal (°)", heights, "coolwarm"),
    ("Eccentricity (ring)", rings, "viridis"),
)
for panels, (name, values, colormap) in zip(axes, scales, strict=True):
    for ax, (title, found) in zip(
        panels, ({"Truth": true_rows} | peaks).items(), strict=True
    ):
        ax.scatter(*1e3 * points[in_v1, 1:].T, s=12, color="0.85")
        dots = ax.scatter(*1e3 * points[found, 1:].T, c=values, cmap=colormap, ec="k")
        ax.set(title=title, xlabel="y (mm)", ylabel="z (mm)", aspect="equal")
        ax.label_outer()
    figure.colorbar(dots, ax=panels, label=name)

# %%
# The thesis's ranking does not recur. With one subject, MWE and ``"champagne"`` are
# nearer than eLORETA. But averaging closes the gap: from ten subjects on, **a joint
# solve finds the group's peak no better than averaged eLORETA does**, and all three
# recover both maps. Real responses spread beyond V1, which this simulation leaves out,
# and that may be why MWE did worse in the thesis.
