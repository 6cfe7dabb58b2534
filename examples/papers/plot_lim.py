"""
Which regions are active, with up to 25 subjects?
=================================================

Figures 5 and 6 of Lim et al. :footcite:`LimEtAl2017`: two of 18 neighbouring visual
regions are active, under 128 electrodes with three times as much noise as signal.
``"roi_lasso"`` switches whole regions on or off, in all subjects together.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2
from sklearn.metrics import roc_auc_score

import mne_group_inverse as mgi

n_studies = 5
sizes = 1, 4, 8, 25
heads = mgi.simulation.make_heads(max(sizes), sensors="eeg", random_state=0)

# %%
# Cut the occipital cortex into nine regions a side, from bottom to top. With real data,
# use :func:`mne.read_labels_from_annot`, or each subject's regions from fMRI. Both
# methods are confined to these regions.

labels = []
for hemi, space in zip(("lh", "rh"), heads.src, strict=True):
    vertices = space["vertno"][space["rr"][space["vertno"], 1] < -0.07]
    centres, owners = kmeans2(space["rr"][vertices], 9, minit="++", seed=0)
    labels += [
        mne.Label(vertices[owners == k], hemi=hemi) for k in centres[:, 2].argsort()
    ]
forwards = [mne.forward.restrict_forward_to_label(f, labels) for f in heads.forwards]
fixed = [mne.convert_forward_solution(f, force_fixed=True) for f in forwards]
cov, active = mne.make_ad_hoc_cov(heads.infos[0]), (0, 1)


def record(info, forward, rng):
    """Activate 30% of each of two ventral regions; give the data and the truth."""
    vertices = [space["vertno"] for space in forward["src"]]
    currents = np.zeros((forward["nsource"], 91))
    for cycles, region in enumerate(active, 1):
        rows = np.flatnonzero(np.isin(vertices[0], labels[region].vertices))
        places = forward["source_rr"][rows]
        nearest = np.linalg.norm(places - rng.choice(places), axis=1).argsort()
        course = 1e-9 * rng.uniform(1, 10) * np.sin(np.linspace(0, cycles * np.pi, 91))
        currents[rows[nearest[: round(0.3 * len(rows))]]] = course
    signal = forward["sol"]["data"] @ currents
    variance = (signal - signal.mean(axis=0)).var() / 0.32
    data = signal + rng.normal(0, np.sqrt(variance), signal.shape)
    evoked = mne.EvokedArray(data, info, nave=cov.data[0] / variance)
    return evoked, mne.SourceEstimate(currents, vertices, 0, 1 / info["sfreq"])


def score_regions(stcs):
    """Rank the regions by their signed mean over vertices and subjects."""
    means = np.mean(
        [[s.in_label(x).data.mean(0) for x in labels] for s in stcs], axis=0
    )
    return roc_auc_score(np.isin(range(18), active), np.linalg.norm(means, axis=1))


# %%
# The paper's own form has ``weights="norm"`` and no depth weighting.

methods = {"roi_lasso": dict(labels=labels, weights="norm"), "MNE": {}}
rng, rows = np.random.default_rng(0), []
for _ in range(n_studies):
    order = rng.permutation(max(sizes))
    evokeds, truths = zip(
        *(record(heads.infos[s], fixed[s], rng) for s in order), strict=True
    )
    for size in sizes:
        chosen = [forwards[s] for s in order[:size]]
        inv = mgi.make_group_inverse(
            evokeds[:size], chosen, cov, heads.src, loose=0, depth=None
        )
        for method, params in methods.items():
            stcs = mgi.apply_group_inverse(
                evokeds[:size], inv, method, verbose="error", **params
            )
            pairs = list(zip(truths, stcs, strict=False))
            areas = [mgi.metrics.close_far_auc(*pair, heads.src) for pair in pairs]
            energies = [mgi.metrics.relative_energy(*pair) for pair in pairs]
            rows.append(
                [method, size, np.mean(areas), np.mean(energies), score_regions(stcs)]
            )

# %%
# The first panel is the mean of the paper's close and far ROC areas. The bars are
# standard errors.

measures = [
    "ROC area of vertices",
    "Energy on the truth",
    "ROC area of averaged regions",
]
table = pd.DataFrame(rows, columns=["Method", "Subjects", *measures])
grouped = table.groupby(["Subjects", "Method"])
means, errors = grouped.mean().unstack(), grouped.sem().unstack()
_, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, measure in zip(axes, measures, strict=True):
    means[measure].plot(
        ax=ax, yerr=errors[measure], marker="o", ylabel=measure, xticks=sizes
    )
summary = means.T.round(2)
summary

# %%
# The paper's findings recur. The lasso gains from more subjects, which "tapers off
# after about 8", and the minimum norm does not: its curve only wavers with who is in
# the group. Averaging by region helps both, and the lasso with 4 subjects does as well
# as the minimum norm with 25.
#
# Within a region, though, neither finds the active vertices well. The far area ranks
# them against the strongest false ones, so chance is below 0.5.
#
# .. footbibliography::
