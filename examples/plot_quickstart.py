"""
Quickstart: localise a simulated group
======================================

Simulate an MEG study whose sources are known, solve all subjects together, and
compare the result with eLORETA, which solves them one by one.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from nilearn.datasets import load_fsaverage, load_fsaverage_data
from nilearn.plotting import plot_surf
from scipy.spatial import KDTree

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
# Average each set of estimates on the template, and draw the peak over time.

inflated = load_fsaverage("fsaverage5")["inflated"].parts
sulci = load_fsaverage_data("fsaverage5", data_type="sulcal").data.parts
views = [(side, view) for side in ("left", "right") for view in ("lateral", "medial")]
maps = {"Truth": study.true_stcs} | estimates
fig, axes = plt.subplots(
    3, 4, figsize=(11, 7), subplot_kw={"projection": "3d"}, layout="constrained"
)
for row, (name, stcs) in zip(axes, maps.items(), strict=True):
    mean = mgi.average_source_estimates(stcs, inv)
    top = 1e9 * mean.data.max()
    for ax, (side, view) in zip(row, views, strict=True):
        points, triangles = inflated[side].coordinates, inflated[side].faces
        hemi = ("left", "right").index(side)
        nearest = KDTree(points[mean.vertices[hemi]]).query(points)[1]
        peaks = 1e9 * (mean.lh_data, mean.rh_data)[hemi].max(axis=1)
        plot_surf(
            (points, triangles),
            peaks[nearest],
            bg_map=sulci[side],
            hemi=side,
            view=view,
            cmap="autumn",
            avg_method="max",
            threshold=0.1 * top,
            vmin=0,
            vmax=top,
            colorbar=False,
            axes=ax,
        )
        ax.set_title(f"{name}: {side} {view}", fontsize=10)
    colours = ScalarMappable(plt.Normalize(0, top), "autumn")
    fig.colorbar(colours, ax=row, shrink=0.8, label="Group mean (nAm)")
fig.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
