"""Figure 4 of Janati et al. (2020): accuracy against the number of subjects.

It is the standard study at each size, once with one head for all and once with a head
each. With one head, all subjects see each source from the same side.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from results import mean_sd, save_figure, write_table
from studies import left_only, make_inverse, parse_arguments, score, solve

import mne_group_inverse as mgi

SIZES = (1, 2, 4, 8, 16, 32)
METHODS = ("champagne", "dipoles", "mwe", "group_lasso", "lasso")
KINDS = ("One head", "A head each")


def main() -> None:
    """Write the table and the figure."""
    seeds = parse_arguments(__doc__).seeds
    warnings.simplefilter("ignore")
    heads = left_only(mgi.simulation.make_heads(max(SIZES), random_state=0))
    scores = np.empty((len(KINDS), len(METHODS), len(SIZES), len(seeds), 2))
    for k, n, r in np.ndindex(len(KINDS), len(SIZES), len(seeds)):
        chosen = range(SIZES[n]) if k else [r % max(SIZES)] * SIZES[n]
        group = mgi.simulation.Heads(
            heads.src,
            [heads.infos[s] for s in chosen],
            [heads.forwards[s] for s in chosen],
        )
        study = mgi.simulation.simulate_study(group, random_state=seeds[r])
        inv = make_inverse(study)
        for m, method in enumerate(METHODS):
            scores[k, m, n, r] = score(study, solve(study, inv, method).stcs).mean(
                axis=0
            )
    write_table(
        "group_size",
        ["Heads", "Method", *map(str, SIZES)],
        [
            [KINDS[k], METHODS[m], *(mean_sd(own[:, 1], 0) for own in scores[k, m])]
            for k, m in np.ndindex(scores.shape[:2])
        ],
    )
    figure, axes = plt.subplots(
        2, 2, figsize=(8, 5.5), sharex=True, sharey="row", layout="constrained"
    )
    for (metric, k), ax in np.ndenumerate(axes):
        for method, own in zip(METHODS, scores[k, ..., metric], strict=True):
            mean, error = (
                own.mean(axis=1),
                own.std(axis=1) / np.sqrt(max(len(seeds) - 1, 1)),
            )
            ax.plot(SIZES, mean, "o-", ms=4, label=method)
            ax.fill_between(SIZES, mean - error, mean + error, alpha=0.2)
        ax.set_xscale("log")
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.minorticks_off()
        ax.set(xlabel="Subjects" * metric, title=KINDS[k] * (1 - metric))
    axes[0, 0].set(ylabel="PR-AUC", ylim=(0, 1))
    axes[1, 0].set(ylabel="Earth mover's distance (mm)", ylim=(0, None))
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    save_figure("group_size", figure)


if __name__ == "__main__":
    main()
