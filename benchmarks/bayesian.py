"""Accuracy of the Bayesian methods on the standard study, and on harder ones."""

import time
import warnings

import numpy as np
from studies import Case, parse_arguments

import mne_group_inverse as mgi

STUDIES = {
    "standard": {},
    "SNR 1": {"snr": 1},
    "unequal noise": {"noise_ratio": 4},
    "7 mm patches": {"extent": 0.007},
    "gains 15% wrong": {"head_error": 0.15},
}


def estimate(case: Case, inv: mgi.GroupInverse, method: str, seed: int) -> list:
    """Solve with the defaults; " alone" solves one subject at a time."""
    if method.endswith(" alone"):
        return [
            mgi.apply_group_inverse(
                evoked, case.make_inverse(0, slice(s, s + 1)), method.split()[0]
            )[0]
            for s, evoked in enumerate(case.evokeds)
        ]
    params = {"random_state": seed} if method == "dipoles" else {}
    return mgi.apply_group_inverse(case.evokeds, inv, method, **params)


def main() -> None:
    """Print a line per study and method."""
    arguments = parse_arguments(
        __doc__, studies={"nargs": "+", "choices": STUDIES, "default": list(STUDIES)}
    )
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        options, methods = STUDIES[name], ["dipoles", "mwe"]
        if not options:
            methods += ["hmne", "msp", "msp alone", "gala", "gala alone"]
        rows: dict[str, list] = {method: [] for method in methods}
        for seed in arguments.seeds:
            case = Case(arguments.referee, seed, **options)
            inv = case.make_inverse()
            for method in methods:
                start = time.perf_counter()
                stcs = estimate(case, inv, method, seed)
                seconds = time.perf_counter() - start
                rows[method].append((*case.score(stcs), seconds))
        for method, values in rows.items():
            (auc, emd, _), seconds = (
                np.mean(values, axis=0),
                np.median(values, axis=0)[2],
            )
            print(
                f"{name}, {method}: PR-AUC {auc:.3f}, EMD {emd:.1f} mm, "
                f"{seconds:.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
