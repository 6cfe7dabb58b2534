"""
The error against the number of subjects
========================================

Figure 4 of Janati et al. :footcite:`JanatiEtAl2020`: five dipoles per subject in the
left hemisphere, 204 gradiometers, one sample and an SNR of 4. Half of the subjects have
them at the very same vertices. As in the paper, the data come from the forwards that
invert them, so real data will do worse.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import mne_group_inverse as mgi

n_studies = 2
sizes = 1, 4, 16
heads = mgi.simulation.make_heads(max(sizes), random_state=0)
left = mne.Label(heads.src[0]["vertno"], hemi="lh")
heads.forwards = [
    mne.forward.restrict_forward_to_label(f, left) for f in heads.forwards
]
methods = {
    "lasso": ("lasso", {}),
    "mwe, q = 1": ("mwe", dict(q=1, signed=True)),
    "mwe, q = 0.5": ("mwe", dict(q=0.5, signed=True)),
    "champagne": ("champagne", {}),
}

# %%
# The same 16 subjects are solved at every size, in as many groups as it takes. Only
# their company changes, so the lasso's curve is exactly flat with any number of seeds.


def score(true, stc):
    """Measure one subject's estimate. An empty one counts as an even map."""
    error = mgi.metrics.mean_squared_error(true, stc)
    stc = stc if stc.data.any() else stc + 1
    distance = mgi.metrics.earth_movers_distance(true, stc, heads.src)
    return mgi.metrics.precision_recall_auc(true, stc), 1e3 * distance / 5, 1e18 * error


rows = []
for seed in range(n_studies):
    study = mgi.simulation.simulate_study(heads, random_state=seed)
    for size in sizes:
        for start in range(0, max(sizes), size):
            part = slice(start, start + size)
            inputs = study.infos[part], study.forwards[part], study.noise_covs[part]
            inv = mgi.make_group_inverse(*inputs, study.src, loose=0)
            for name, (method, params) in methods.items():
                stcs = mgi.apply_group_inverse(
                    study.evokeds[part], inv, method, verbose="error", **params
                )
                scores = list(map(score, study.true_stcs[part], stcs))
                rows.append([name, size, *np.mean(scores, axis=0)])

# %%
# The paper divides the earth mover's distance by the number of sources, and so do we.
# The stars are the values that its text gives for the lasso, and for MWE in its largest
# groups, of 32.

measures = ["PR-AUC", "Distance per source (mm)", "Squared error ((nAm)²)"]
table = pd.DataFrame(rows, columns=["Method", "Subjects", *measures])
means = table.groupby(["Subjects", "Method"], sort=False).mean().unstack()
_, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, measure, paper in zip(axes, measures, ([0.4, 0.8], [6, 2], []), strict=True):
    means[measure].plot(ax=ax, marker="o", ylabel=measure, legend=not paper)
    ax.set_xscale("log")
    ax.set_xticks([*sizes, 32], map(str, [*sizes, 32]))
    ax.minorticks_off()
    for value, color in zip(paper, ("C0", "C2"), strict=False):
        ax.plot(32, value, "*", color=color, ms=12)
summary = means.T.round(2)
summary

# %%
# The paper's result holds. MWE gains most from the first few subjects, and ``q=0.5``
# is about 1 mm per source nearer than ``q=1``, as it reports.
#
# Our default, ``"champagne"``, loses here. It spreads each source over a small patch,
# and these sources are single vertices. With patches and a wrong head model the order
# is reversed (:doc:`/validation`).
#
# .. footbibliography::
