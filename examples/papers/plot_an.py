"""
Methods compared on OPMs, over the cortex and against the SNR
=============================================================

An et al. :footcite:`AnEtAl2022` activated one patch at a time in one subject with OPMs.
They scored each method by its dipole localization error, its spatial dispersion and its
free energy (their figures 4 and 9).
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2, vq

import mne_group_inverse as mgi

n_studies = 12
heads = mgi.simulation.make_heads(1, sensors="opm", spacing="ico3", random_state=0)
methods = [
    "MNE",
    "eLORETA",
    "dipole_scan",
    "ebb",
    "msp",
    "cmem",
    "champagne",
]

# %%
# The patches have a radius of 10 mm, and cover the left hemisphere evenly, its deep and
# medial parts too. The SNR and the errors are those of the strongest sample.

points = heads.src[0]["rr"][heads.src[0]["vertno"]]
centres, owners = kmeans2(points, n_studies, minit="++", seed=0)
rows, estimates = [], {method: [] for method in methods}
for patch, vertex in enumerate(vq(centres, points)[0]):
    for decibels in (20, 0, -10, -20):
        study = mgi.simulation.simulate_study(
            heads,
            n_sources=1,
            n_times=50,
            snr=10 ** (decibels / 20),
            extent=0.01,
            label=mne.Label([vertex], hemi="lh"),
            random_state=patch,
        )
        inputs = study.infos, study.forwards, study.noise_covs, study.src
        inv = mgi.make_group_inverse(*inputs, loose=0)
        peak = study.true_stcs[0].get_peak()[1]
        for method in methods:
            (stc,) = mgi.apply_group_inverse(
                study.evokeds, inv, method, verbose="error"
            )
            scores = [np.nan] * 3  # of an empty estimate
            then = stc.copy().crop(peak, peak)
            if then.data.any():
                pair = study.true_stcs[0], then, study.src
                scores[0] = 1e3 * mgi.metrics.dipole_localization_error(*pair)
                scores[1] = 1e3 * mgi.metrics.spatial_dispersion(*pair)
            if decibels == 20:
                estimates[method].append(then)
                scores[2] = mgi.metrics.free_energy([stc], study.evokeds, inv)[0]
            rows.append([method, patch, decibels, *scores])
measures = ["Localization error (mm)", "Dispersion (mm)", "Free energy"]
table = pd.DataFrame(rows, columns=["Method", "Patch", "SNR (dB)", *measures])

# %%
# At 20 dB
# --------
# Free energy is relative to that of the best method for the same patch. The last column
# is the share of the :func:`~mne_group_inverse.metrics.resolution_matrix` on its
# diagonal.

clear = table[table["SNR (dB)"] == 20].copy()
clear["Free energy"] -= clear.groupby("Patch")["Free energy"].transform("max")
summary = clear.groupby("Method", sort=False)[measures].mean()
labels = [mne.Label(np.flatnonzero(owners == k), hemi="lh") for k in range(n_studies)]
for method, stcs in estimates.items():
    matrix = mgi.metrics.resolution_matrix(stcs, labels)
    summary.loc[method, "In the right region"] = np.trace(matrix) / matrix.sum()
summary.round(2)

# %%
# Over the cortex
# ---------------
# Each patch's scores, drawn around its centre on the left hemisphere.

shown = ["MNE", "eLORETA", "msp", "champagne"]
figure, axes = plt.subplots(
    3, 4, figsize=(10, 5.6), sharex=True, sharey=True, layout="constrained"
)
order = np.argsort(-points[:, 0])  # lateral vertices are drawn last
for panels, measure in zip(axes, measures, strict=True):
    values = clear.pivot(index="Patch", columns="Method", values=measure)[shown]
    limits = dict(vmin=values.min(axis=None), vmax=values.max(axis=None))
    for ax, method in zip(panels, shown, strict=True):
        colors = values[method].to_numpy()[owners[order]]
        dots = ax.scatter(*points[order, 1:].T, c=colors, s=45, **limits)
        ax.set(title=method if measure == measures[0] else "", aspect="equal")
        ax.set_axis_off()
    figure.colorbar(dots, ax=panels, label=measure.replace(" (", "\n("))

# %%
# Against the SNR
# ---------------
# Means are of the estimates that are not empty.

grouped = table.groupby(["SNR (dB)", "Method"], sort=False)
curves = grouped[measures[:2]].mean().unstack()
empty = (n_studies - grouped[measures[0]].count()).unstack()
_, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for ax, measure in zip(axes, measures[:2], strict=False):
    curves[measure].plot(ax=ax, marker="o", ylabel=measure, legend=False)
empty.plot(ax=axes[2], marker="o", ylabel=f"Empty estimates, of {n_studies}")
axes[2].legend(fontsize="small")
pd.concat({"Error (mm)": curves[measures[0]].round(1), "Empty": empty}).T

# %%
# As in the paper, eLORETA has a small error but a wide spread, while cMEM and MSP are
# compact but further off. ``"champagne"``, which the paper does not try, has the least
# spread, though in places a large error.
#
# The paper's methods break down between -10 and -20 dB, with errors over 30 mm. Ours do
# so earlier, between 0 and -10 dB, and MNE and eLORETA at their default regularisation
# even at 0 dB. Our SNR is that of the peak and our epoch is short, so the scales may
# differ. ``"champagne"`` then returns nothing, where the others return a wrong place.
#
# .. footbibliography::
