"""Whether the probabilities of "dipoles" mean what they say, on standard studies.

A neighbourhood is the sources within 10 mm of a vertex along the cortex. Its
probability is the sum of theirs, at most 1. The same studies are then solved with noise
alone.
"""

import warnings
from itertools import pairwise

import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra
from studies import Case, parse_arguments

import mne_group_inverse as mgi

EDGES = (0.05, 0.2, 0.4, 0.6, 0.8, np.inf)
N_NOISE_STUDIES = 5


def probabilities(
    case: Case, inv: mgi.GroupInverse, near: np.ndarray, seed: int
) -> tuple:
    """Get each (subject, neighbourhood)'s probability, and if the chains agreed."""
    result = mgi.fit_group_inverse(case.evokeds, inv, "dipoles", random_state=seed)
    maps = [stc.lh_data[:, 0] for stc in mgi.morph_to_template(result.probability, inv)]
    return np.minimum(np.array(maps, np.float32) @ near, 1), result.converged


def main() -> None:
    """Print how often each band of probability holds a true source."""
    arguments = parse_arguments(__doc__, studies={"type": int, "default": 20})
    warnings.simplefilter("ignore")
    given, true, agreed, in_noise = [], [], [], []
    for seed in range(100, 100 + arguments.studies):
        case = Case(seed)
        inv, left = case.make_inverse(), case.src[0]
        mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
        near = dijkstra(mesh, indices=left["vertno"], limit=0.01)[:, left["vertno"]]
        near = np.isfinite(near).astype(np.float32)
        chances, converged = probabilities(case, inv, near, seed)
        given.append(chances)
        agreed.append(converged)
        true.append(case.truth(inv).any(axis=2) @ near > 0)
        if len(in_noise) < N_NOISE_STUDIES:
            rng = np.random.default_rng(seed)
            for evoked, cov in zip(case.evokeds, case.study.noise_covs, strict=True):
                evoked.data = rng.normal(
                    0, np.sqrt(cov.data[0, 0] / evoked.nave), evoked.data.shape
                )
            in_noise.append(probabilities(case, inv, near, seed)[0].max())
    given, true = np.array(given), np.array(true)
    for low, high in pairwise(EDGES):
        band = (low <= given) & (given < high)
        print(
            f"{low:.0%} to {min(high, 1):.0%}: {band.sum()} neighbourhoods, mean "
            f"{given[band].mean():.0%}, {true[band].mean():.0%} hold a source"
        )
    print(f"The chains agreed in {sum(agreed)} of {len(agreed)} studies.")
    print(f"Noise alone: the highest probabilities are {np.round(in_noise, 2)}.")


if __name__ == "__main__":
    main()
