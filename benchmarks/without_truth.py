"""Whether free energy, or the error on held-out sensors, can stand in for the truth.

First, figure 2 of An et al.: the free energy of a guessed patch of the wrong size or in
the wrong place. Then, across methods, each score's rank correlation with the true earth
mover's distance. All studies use 85 OPMs.
"""

import warnings

import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.stats import spearmanr
from studies import make_inverse, make_left_heads, parse_arguments, score
from tables import count, format_table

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
    """Print the counts and the table."""
    seeds = parse_arguments(__doc__).seeds
    warnings.simplefilter("ignore")
    heads = make_left_heads(6, sensors="opm")
    one = mgi.simulation.Heads(heads.src, heads.infos[:1], heads.forwards[:1])
    curves = zip(*(guess_patches(one, k) for k in range(N_PATCHES)), strict=True)
    for name, energies in zip(("radius", "position"), curves, strict=True):
        hits = count(np.max(energies, axis=1) <= 0)
        print(f"Free energy peaks at the true {name} for {hits} patches.")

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
        means = *np.mean(correlations, axis=0), *np.mean(regrets, axis=0)
        rows.append([name, *(f"{mean:.2f}" for mean in means)])
    header = ["Study", "Free energy", "Held-out error", "Explained variance"]
    header += ["Cost of free energy, mm", "Cost of held-out error, mm"]
    print(format_table([header, *rows]))


if __name__ == "__main__":
    main()
