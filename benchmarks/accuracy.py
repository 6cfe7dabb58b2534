"""Accuracy on the standard study: 16 subjects, left hemisphere, default parameters."""

import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra
from studies import Case, parse_arguments

import mne_group_inverse as mgi

RUNS = [
    ("mwe", {"signed": True}, 1),
    ("mwe", {}, 1),
    ("mwe", {}, 100),
    ("dirty", {}, 1),
    ("group_lasso", {}, 1),
    ("lasso", {}, 1),
    ("eLORETA", {}, 1),
]


def time_courses(case: Case, inv: mgi.GroupInverse, stcs: list) -> np.ndarray:
    """For each true source, the amplitude ratio and correlation within 15 mm of it."""
    left = case.src[0]
    mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
    rows = []
    for stc, truth in zip(
        mgi.morph_to_template(stcs, inv), case.truth(inv), strict=True
    ):
        for source in np.flatnonzero(truth.any(axis=1)):
            distances = dijkstra(mesh, indices=left["vertno"][source])[left["vertno"]]
            near, true = stc.lh_data[distances < 0.015], truth[source]
            # Neighbours may face the other way, so align them with the strongest.
            strongest = near[np.argmax(np.linalg.norm(near, axis=1))]
            course = np.sign(near @ strongest) @ near
            correlation = abs(np.corrcoef(course, true)[0, 1]) if course.any() else 0
            ratio = np.linalg.norm(near, axis=1).sum() / np.linalg.norm(true)
            rows.append((ratio, abs(ratio - 1), correlation))
    return np.array(rows)


def main() -> None:
    """Print a line per method."""
    arguments = parse_arguments(__doc__, methods={"nargs": "+"})
    for method, params, n_times in RUNS:
        if arguments.methods and method not in arguments.methods:
            continue
        scores, courses = [], []
        for seed in arguments.seeds:
            case = Case(seed, n_times=n_times)
            inv = case.make_inverse()
            stcs = mgi.apply_group_inverse(case.evokeds, inv, method, **params)
            scores.append(case.score(stcs))
            if n_times > 1:
                courses.append(time_courses(case, inv, stcs))
        (auc, emd), (auc_sd, emd_sd) = np.mean(scores, 0), np.std(scores, 0)
        print(
            f"{method} {params}, {n_times} samples: "
            f"PR-AUC {auc:.3f} (SD {auc_sd:.2f}), EMD {emd:.1f} mm (SD {emd_sd:.1f})",
            flush=True,
        )
        if courses:
            ratio, error, correlation = np.median(np.vstack(courses), axis=0)
            print(
                f"    medians: amplitude ratio {ratio:.2f}, its error {error:.0%}, "
                f"correlation {correlation:.3f}"
            )


if __name__ == "__main__":
    main()
