"""Every method at its defaults, on whole epochs: four simulations and the real groups.

The simulations have 12 subjects each. "roi_lasso" is given 34 regions per hemisphere
that know nothing of the sources. Each score is kept on disk, until ``--again``.
"""

import time
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from real_groups import score_real
from realistic import MEMORY, STUDIES, errors, make_cohort, resize, simulate, solve
from results import save_figure, write_table
from rivals import RIVALS
from studies import parse_arguments
from trials import points_of

import mne_group_inverse as mgi
from mne_group_inverse._methods import METHODS
from mne_group_inverse.metrics._study import _PeakFinder

N_SUBJECTS = 12
TITLES = [*STUDIES, "Crowded EEG"]


@cache
def make_study(title: str, seed: int) -> tuple[object, mgi.GroupInverse]:
    """Simulate a study, and make its operator."""
    if title in STUDIES:
        return simulate(title, seed, N_SUBJECTS)
    cohort = resize(make_cohort("eeg32", 24, "ico4"), N_SUBJECTS)
    study = mgi.simulation.simulate_crowded_study(cohort, trials=[1], random_state=seed)
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    study.evokeds = [evoked for (evoked,) in study.evokeds]
    study.data_covs = mgi.simulation.RealisticStudy.data_covs.fget(study)
    return study, mgi.make_group_inverse(*inputs)


def crowded_errors(study: mgi.simulation.CrowdedStudy, stcs: list) -> list[float]:
    """Get the peak errors of the group and of a subject, in mm; there is no EMD."""
    sizes, maps = np.abs(study.time_courses[:, 0]), [abs(stc).data for stc in stcs]
    finder, peaks = _PeakFinder(points_of(study.src, stcs[0])), sizes.mean(0).argmax(1)
    group, subject, centres = [], [], study.positions.mean(axis=0)
    for sample in np.unique(peaks):
        is_due, now = peaks == sample, sizes[..., sample]
        mean = np.mean([values[:, sample] for values in maps], axis=0)
        group += finder.errors(mean, centres, now.mean(axis=0), is_due)
        for values, places, own in zip(maps, study.positions, now, strict=True):
            subject += finder.errors(values[:, sample], places, own, is_due)
    return [1e3 * np.mean(group), 1e3 * np.mean(subject), np.nan]


@MEMORY.cache
def score(method: str, title: str, seed: int) -> list[float]:
    """Get the three errors, the seconds, and whether it converged."""
    study, inv = make_study(title, seed)
    start = time.process_time()
    stcs, _, converged = solve(study, inv, method)
    facts = time.process_time() - start, converged
    return [*(errors if title in STUDIES else crowded_errors)(study, stcs), *facts]


def main() -> None:
    """Write the table and the figure."""
    methods = {"nargs": "+", "default": [*METHODS, *RIVALS]}
    options = parse_arguments(__doc__, methods=methods, again={"action": "store_true"})
    seeds, names, real_score = options.seeds, options.methods, MEMORY.cache(score_real)
    if options.again:
        score.clear()
        real_score.clear()
    scores, reals = np.empty((len(names), len(TITLES), len(seeds), 5)), []
    for m, method in enumerate(names):
        for k, r in np.ndindex(scores.shape[1:3]):
            scores[m, k, r] = score(method, TITLES[k], seeds[r])
            print(method, TITLES[k], seeds[r], scores[m, k, r].round(1), flush=True)
        reals.append(real_score(method))
        print(method, reals[-1], flush=True)
    order, rows = np.argsort(np.nanmean(scores[..., :3], axis=(1, 2, 3))), []
    for m in order:
        real, converged = reals[m]
        share, error = np.mean(list(real.values()), axis=0)
        cells = [
            " / ".join(f"{x:.0f}" for x in own[:, :3].mean(axis=0) if not np.isnan(x))
            + "*" * (not own[:, 4].all())
            for own in scores[m]
        ]
        cells.append(f"{share:.0%} / {error:.0f}" + "*" * (not converged))
        rows.append([names[m], *cells, f"{scores[m, 0, :, 3].mean():.0f}"])
    write_table("league", ["Method", *TITLES, "Real groups", "MEG, s"], rows)

    figure, axes = plt.subplots(
        1, 3, figsize=(9.5, 6.4), sharex=True, sharey=True, layout="constrained"
    )
    means = scores[order].mean(axis=2).swapaxes(0, 1)
    for ax, title, own in zip(axes, STUDIES, means[:3], strict=True):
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
