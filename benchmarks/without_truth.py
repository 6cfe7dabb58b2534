"""Whether free energy, or the error on held-out sensors, can stand in for the truth.

First, figure 2 of An et al.: the free energy of a guessed patch of the wrong size or in
the wrong place. Then, across methods, each score's rank correlation with the true earth
mover's distance. All studies use 85 OPMs.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from results import mean_sd, save_figure, write_table
from scipy.sparse.csgraph import dijkstra
from scipy.stats import spearmanr
from studies import left_only, make_inverse, parse_arguments, score

import mne_group_inverse as mgi

RADIUS = 10  # mm
RADII, SHIFTS = np.arange(0, 31, 5), np.arange(0, 31, 6)
N_PATCHES = 20
METHODS = [
    "champagne",
    "mwe",
    "dipoles",
    "hmne",
    "group_lasso",
    "lasso",
    "msp",
    "ebb",
    "iid",
    "eLORETA",
    "dipole_scan",
]
STUDIES = {
    "Focal": {},
    "Patches": {"extent": 0.01},
    "Low SNR": {"snr": 1},
    "Wrong head": {"head_error": 0.3},
}


def guess_patches(heads: mgi.simulation.Heads, seed: int) -> list[np.ndarray]:
    """Compute the free energy at each radius and at each shift, less the truth's."""
    left, rng = heads.src[0], np.random.default_rng(seed)
    mesh = 1e3 * mne.surface.mesh_dist(left["tris"], left["rr"])
    study = mgi.simulation.simulate_study(
        heads, n_sources=1, n_times=20, snr=10, extent=RADIUS / 1e3, random_state=seed
    )
    inv, (true,) = make_inverse(study), study.true_stcs
    vertices, active = true.vertices[0], true.data.any(axis=1)
    along = dijkstra(mesh, indices=vertices[active])[:, vertices]
    gaps = next(own for own in along if np.array_equal(own <= RADIUS, active))

    def energy(distances: np.ndarray, radius: float) -> float:
        guess = mne.SourceEstimate(1.0 * (distances <= radius), true.vertices, 0, 1)
        return mgi.metrics.free_energy([guess], study.evokeds, inv)[0]

    sizes = [energy(gaps, radius) for radius in RADII]
    places = [energy(gaps, RADIUS)]
    for shift in SHIFTS[1:]:
        centre = rng.choice(vertices[np.argsort(np.abs(gaps - shift))[:3]])
        places.append(energy(dijkstra(mesh, indices=centre)[vertices], RADIUS))
    return [np.array(own) - places[0] for own in (sizes, places)]


def main() -> None:
    """Write the tables and the figure."""
    seeds = parse_arguments(__doc__).seeds
    warnings.simplefilter("ignore")
    heads = left_only(mgi.simulation.make_heads(6, sensors="opm", random_state=0))
    one = mgi.simulation.Heads(heads.src, heads.infos[:1], heads.forwards[:1])
    curves = list(
        map(
            np.array,
            zip(*(guess_patches(one, k) for k in range(N_PATCHES)), strict=True),
        )
    )
    figure, axes = plt.subplots(
        1, 2, figsize=(8, 3.3), sharey=True, layout="constrained"
    )
    labels = "Radius of the guess (mm)", "Distance of the guess from the truth (mm)"
    for ax, x, own, label, true in zip(
        axes, (RADII, SHIFTS), curves, labels, (RADIUS, 0), strict=True
    ):
        ax.plot(x, own.T, color="0.75", lw=0.7)
        ax.plot(x, np.median(own, axis=0), "ko-", label="Median")
        ax.axvline(true, color="C3", linestyle="--", label="Truth")
        ax.set(xlabel=label, yscale="symlog")
    axes[0].set_ylabel("Free energy less the truth's (nats)")
    axes[1].legend(frameon=False)
    save_figure("free_energy", figure)
    write_table(
        "free_energy",
        ["Varied", "Patches whose free energy peaks at the truth"],
        [
            [name, f"{(own.max(axis=1) <= 0).sum()} of {N_PATCHES}"]
            for name, own in zip(("Radius", "Position"), curves, strict=True)
        ],
    )

    rows = []
    methods = [
        (name, {"random_state": 0} if name == "dipoles" else {}) for name in METHODS
    ]
    for name, options in STUDIES.items():
        correlations, regrets = [], []
        for seed in seeds:
            study = mgi.simulation.simulate_study(
                heads, n_sources=3, random_state=seed, **options
            )
            table = mgi.compare_methods(study.evokeds, make_inverse(study), methods)
            true = np.array([score(study, stcs)[:, 1].mean() for stcs in table.stcs])
            losses = -table.free_energy, table.held_out_error, -table.explained_variance
            correlations.append([spearmanr(loss, true)[0] for loss in losses])
            regrets.append([true[loss.argmin()] - true.min() for loss in losses[:2]])
        rows.append(
            [
                name,
                *(mean_sd(own, 2) for own in np.transpose(correlations)),
                *(mean_sd(own, 1) for own in np.transpose(regrets)),
            ]
        )
    header = ["Study", "Free energy", "Held-out error", "Explained variance"]
    write_table(
        "without_truth",
        [*header, "Cost of free energy, mm", "Cost of held-out error, mm"],
        rows,
    )


if __name__ == "__main__":
    main()
