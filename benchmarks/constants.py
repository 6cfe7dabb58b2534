"""Halve and double each constant that decides results, on the EEG studies."""

from contextlib import ExitStack
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
from realistic import errors, simulate, solve
from results import write_table
from studies import parse_arguments

BLOBS, GROUP = "_solvers.champagne.blobs.", "_solvers.champagne.group."
SUBJECT, TUNING = "_solvers.champagne.subject.", "_methods.common.tuning."
#: What a constant is called here, and its names in the package or its default window.
CONSTANTS = {
    "champagne": {
        "Window": 0.03,
        "Blob width": [BLOBS + "BLOB_WIDTH", "_methods.champagne.BLOB_RADIUS"],
        "Sparsity factor": [GROUP + "_SPARSITY"],
        "Stopping tolerance": [GROUP + "_TOL"],
        "Evidence for a source": [GROUP + "CLEAR_EVIDENCE", SUBJECT + "CLEAR_EVIDENCE"],
        "Prior of presence": [SUBJECT + "_PRESENCE_PRIOR"],
    },
    "mwe": {
        "Window": 0.06,
        "White noise's margin": ["_methods.common.wasserstein._NOISE_MARGIN"],
        "Filtered noise's margin": [TUNING + "_MODEL_ERROR_MARGIN"],
        "Template's margin": [TUNING + "_TEMPLATE_ERROR_MARGIN"],
    },
}


def score(studies: list, method: str, constant: float | list, factor: float) -> str:
    """Average the errors over the studies, with one constant multiplied."""
    params = {"window": constant * factor} if isinstance(constant, float) else {}
    with ExitStack() as stack:
        for name in () if params else constant:
            target = f"mne_group_inverse.{name}"
            stack.enter_context(patch(target, factor * resolve_name(target)))
        found = [errors(own[0], solve(*own, method, **params)[0]) for own in studies]
    return " / ".join(f"{mean:.1f}" for mean in np.mean(found, axis=0))


def main() -> None:
    """Write the table."""
    seeds = parse_arguments(__doc__).seeds
    studies = [simulate(name, seed) for name in ("EEG", "Weak EEG") for seed in seeds]
    rows = []
    for method, constants in CONSTANTS.items():
        default = score(studies, method, [], 1)
        for title, constant in constants.items():
            half, double = (score(studies, method, constant, f) for f in (0.5, 2))
            rows.append([method, title, half, default, double])
            print(*rows[-1], flush=True)
    write_table("constants", ["Method", "Constant", "Half", "Default", "Double"], rows)


if __name__ == "__main__":
    main()
