"""Every method at its defaults, on whole epochs: three simulations and the real groups.

The simulations have 12 subjects each. "roi_lasso" is given 34 regions per hemisphere
that know nothing of the sources, and "lp" a tenth of its default draws.
"""

import matplotlib.pyplot as plt
import numpy as np
from real_groups import score_real
from realistic import STUDIES, errors, simulate, solve
from results import save_figure, write_table
from studies import parse_arguments

from mne_group_inverse._methods import METHODS

N_SUBJECTS = 12


def main() -> None:
    """Write the table and the figure."""
    seeds, names = parse_arguments(__doc__).seeds, list(METHODS)
    # The three errors, the seconds, and whether it converged.
    scores = np.empty((len(names), len(STUDIES), len(seeds), 5))
    for k, title in enumerate(STUDIES):
        for r, seed in enumerate(seeds):
            study, inv = simulate(title, seed, N_SUBJECTS)
            for m, method in enumerate(names):
                stcs, *facts = solve(study, inv, method)
                scores[m, k, r] = *errors(study, stcs), *facts
                print(title, seed, method, scores[m, k, r].round(1), flush=True)
    order, rows = np.argsort(scores[..., :3].mean(axis=(1, 2, 3))), []
    for m in order:
        real, converged = score_real(names[m])
        share, error = np.mean(list(real.values()), axis=0)
        cells = [
            " / ".join(f"{mean:.0f}" for mean in own[:, :3].mean(axis=0))
            + "*" * (not own[:, 4].all())
            for own in scores[m]
        ]
        cells.append(f"{share:.0%} / {error:.0f}" + "*" * (not converged))
        rows.append([names[m], *cells, f"{scores[m, 0, :, 3].mean():.0f}"])
        print(*rows[-1], real, flush=True)
    write_table("league", ["Method", *STUDIES, "Real groups", "MEG, s"], rows)

    figure, axes = plt.subplots(
        1, 3, figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained"
    )
    means = scores[order].mean(axis=2).swapaxes(0, 1)
    for ax, title, own in zip(axes, STUDIES, means, strict=True):
        labels = np.array(names)[order]
        ax.barh(labels, own[:, 2], alpha=0.5, label="Earth mover's distance")
        ax.plot(own[:, 1], labels, "k.", label="A subject's peak error")
        ax.set(title=title, xlabel="mm", ylim=(len(names) - 0.4, -0.6))
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    save_figure("league", figure)


if __name__ == "__main__":
    main()
