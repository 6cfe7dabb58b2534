"""Every method at its defaults, on four simulated studies and on the real auditory EEG.

The simulations have 8 subjects with 204 gradiometers, three sources in the left
hemisphere, 20 samples and fixed orientations. "roi_lasso" is given 34 regions per
hemisphere that know nothing of the sources. "lp" gets a tenth of its default draws,
with which the real study alone would take half an hour.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from auditory import N1, near_heschl
from results import mean_sd, save_figure, write_table
from roi_lasso import make_labels
from studies import left_only, make_inverse, parse_arguments, score, solve

import mne_group_inverse as mgi
from mne_group_inverse._methods import METHODS

STUDIES = {
    "Focal": {},
    "Patches": {"extent": 0.01},
    "Low SNR": {"snr": 0.7, "background": 0.5},
    "Wrong head": {"head_error": 0.3},
}


def timed(study: object, inv: mgi.GroupInverse, method: str, labels: list) -> tuple:
    """Solve, giving a method the inputs that it has no default for."""
    params = {"roi_lasso": {"labels": labels}, "lcmv": {"data_covs": study.data_covs}}
    params["lp"] = {"n_samples": 100}
    start = time.perf_counter()
    result = solve(study, inv, method, **params.get(method, {}))
    return result, time.perf_counter() - start


def auditory_rows() -> dict[str, list[str]]:
    """Find each method's share of the N1 in auditory cortex, and its time."""
    real = mgi.datasets.load_auditory_eeg()
    n1 = [evoked.copy().crop(*N1) for evoked in real.evokeds]
    src, near = real.forward["src"], near_heschl(real.forward)
    study = mgi.simulation.Study(n1, [], real.noise_covs, src, [])
    inv = mgi.make_group_inverse(real.infos, real.forward, real.noise_covs)
    labels, rows = make_labels(src, np.inf, 34), {}
    for method in METHODS:
        result, seconds = timed(study, inv, method, labels)
        amplitude = np.mean(
            [np.linalg.norm(stc.data, axis=1) for stc in result.stcs], 0
        )
        share = amplitude[near.any(axis=0)].sum() / amplitude.sum()
        rows[method] = [f"{share:.0%}" + "*" * (not result.converged), f"{seconds:.0f}"]
        print(method, *rows[method], flush=True)
    return rows


def main() -> None:
    """Write the tables and the figure."""
    seeds = parse_arguments(__doc__).seeds
    warnings.simplefilter("ignore")
    heads = left_only(mgi.simulation.make_heads(8, random_state=0))
    labels = [own for own in make_labels(heads.src, np.inf, 34) if own.hemi == "lh"]
    names = list(METHODS)
    # PR-AUC, EMD, seconds and convergence.
    scores = np.empty((len(names), len(STUDIES), len(seeds), 4))
    for k, (title, options) in enumerate(STUDIES.items()):
        for r, seed in enumerate(seeds):
            study = mgi.simulation.simulate_study(
                heads, n_sources=3, n_times=20, random_state=seed, **options
            )
            inv = make_inverse(study)
            for m, method in enumerate(names):
                result, seconds = timed(study, inv, method, labels)
                scores[m, k, r] = (
                    *score(study, result.stcs).mean(axis=0),
                    seconds,
                    result.converged,
                )
            print(title, seed, flush=True)
    order = np.argsort(scores[..., 1].mean(axis=(1, 2)))
    real = auditory_rows()

    def cells(m: int, metric: int, digits: int) -> list[str]:
        return [
            mean_sd(own[:, metric], digits) + "*" * (not own[:, 3].all())
            for own in scores[m]
        ]

    times = [mean_sd(own[..., 2].ravel(), 1) for own in scores]
    write_table(
        "league",
        ["Method", *STUDIES, "Time, s", "Real EEG", "Its time, s"],
        [[names[m], *cells(m, 1, 1), times[m], *real[names[m]]] for m in order],
    )
    write_table(
        "league_auc", ["Method", *STUDIES], [[names[m], *cells(m, 0, 2)] for m in order]
    )
    figure, axes = plt.subplots(
        1, 4, figsize=(9, 5.2), sharex=True, sharey=True, layout="constrained"
    )
    for ax, title, own in zip(
        axes, STUDIES, scores[order, ..., 1].swapaxes(0, 1), strict=True
    ):
        ax.barh(np.array(names)[order], own.mean(axis=1), color="C0", alpha=0.6)
        ax.plot(own, np.arange(len(names)), "k.", ms=3)
        ax.set(title=title, ylim=(len(names) - 0.4, -0.6))
    figure.supxlabel("Earth mover's distance (mm); a dot per seed", fontsize="medium")
    save_figure("league", figure)


if __name__ == "__main__":
    main()
