"""The experiment of Lim et al. (2017), on simulated heads.

There are 18 neighbouring occipital regions, and 30% of two of them is active.
The data are 91 samples of 128 EEG channels, with 0.32 times the noise's variance. Both
methods know the regions. The score is the mean of the close and far ROC areas.
"""

import mne
import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.sparse.csgraph import dijkstra
from studies import parse_arguments

import mne_group_inverse as mgi

SIZES = (1, 2, 4, 8)
SNR, N_TIMES = 0.32, 91


def make_labels(
    src: mne.SourceSpaces, front: float, per_hemisphere: int
) -> list[mne.Label]:
    """Cut the cortex behind a plane into regions, from bottom to top."""
    labels = []
    for hemi, space in zip(("lh", "rh"), src, strict=True):
        vertices = space["vertno"][space["rr"][space["vertno"], 1] < front]
        centres, owner = kmeans2(
            space["rr"][vertices], per_hemisphere, minit="++", seed=0
        )
        labels += [
            mne.Label(vertices[owner == k], hemi=hemi)
            for k in np.argsort(centres[:, 2])
        ]
    return labels


def main() -> None:
    """Print each method's AUC against the number of subjects."""
    arguments = parse_arguments(__doc__)
    heads = mgi.simulation.make_heads(max(SIZES), sensors="eeg", random_state=0)
    labels = make_labels(heads.src, front=-0.07, per_hemisphere=9)
    forwards = [
        mne.forward.restrict_forward_to_label(f, labels) for f in heads.forwards
    ]
    gains = [
        mne.convert_forward_solution(f, force_fixed=True)["sol"]["data"]
        for f in forwards
    ]
    mesh = mne.surface.mesh_dist(heads.src[0]["tris"], heads.src[0]["rr"])
    cov = mne.make_ad_hoc_cov(heads.infos[0])
    # The same subjects are solved at each size, so only their company changes.
    groups = {
        size: [slice(k, k + size) for k in range(0, max(SIZES), size)] for size in SIZES
    }
    invs = {
        size: [
            mgi.make_group_inverse(heads.infos[own], forwards[own], cov, loose=0)
            for own in groups[size]
        ]
        for size in SIZES
    }
    methods = {"roi_lasso": {"labels": labels}, "MNE": {}}
    scores: dict = {(method, size): [] for method in methods for size in SIZES}
    for seed in arguments.seeds:
        rng, evokeds, truths = np.random.default_rng(seed), [], []
        for info, forward, gain in zip(heads.infos, forwards, gains, strict=True):
            left = forward["src"][0]["vertno"]
            currents = np.zeros((forward["nsource"], N_TIMES))
            for cycles, label in (
                (1, labels[0]),
                (2, labels[2]),
            ):  # two ventral regions
                rows = np.flatnonzero(np.isin(left, label.vertices))
                gaps = dijkstra(mesh, indices=left[rng.choice(rows)])[left[rows]]
                patch = rows[np.argsort(gaps)[: round(0.3 * len(rows))]]
                course = np.sin(np.linspace(0, cycles * np.pi, N_TIMES))
                currents[patch] = 1e-9 * rng.uniform(1, 10) * course
            signal = gain @ currents
            signal -= signal.mean(axis=0)
            variance = signal.var() / SNR
            data = signal + rng.normal(0, np.sqrt(variance), signal.shape)
            evokeds.append(mne.EvokedArray(data, info, nave=cov.data[0] / variance))
            vertices = [space["vertno"] for space in forward["src"]]
            truths.append(mne.SourceEstimate(currents, vertices, 0, 1 / info["sfreq"]))
        for method, size in scores:
            stcs = []
            for own, inv in zip(groups[size], invs[size], strict=True):
                stcs += mgi.apply_group_inverse(
                    evokeds[own], inv, method, **methods[method]
                )
            areas = [
                mgi.metrics.close_far_auc(true, stc, heads.src)
                for true, stc in zip(truths, stcs, strict=True)
            ]
            scores[method, size].append(np.mean(areas))
    for (method, size), areas in scores.items():
        error = np.std(areas) / np.sqrt(len(areas))
        print(f"{method}, {size} subjects: AUC {np.mean(areas):.3f} (SE {error:.3f})")


if __name__ == "__main__":
    main()
