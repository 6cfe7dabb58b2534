"""Time and memory of the Bayesian methods: 20 subjects, the whole cortex, 100 samples.

Each solve runs in a process of its own. Memory includes the operator.
"""

import tempfile
import time
import warnings
from pathlib import Path

import mne
from studies import Case, in_new_process, parse_arguments, peak_gb

import mne_group_inverse as mgi

METHODS = ["dipoles", "hmne", "msp", "gala", "iid", "coh", "ebb", "cmem", "gibbs"]


def measure(folder: Path, method: str, loose: float) -> None:
    """Print one solve's cost. The method "gibbs" is "hmne" by Gibbs sampling."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    evokeds, before = mne.read_evokeds(folder / "study-ave.fif"), peak_gb()
    inv = mgi.read_group_inverse(folder / "study-inv.h5")
    name, params = (
        ("hmne", {"inference": "gibbs"}) if method == "gibbs" else (method, {})
    )
    if method == "gibbs":
        params["n_samples"] = 40  # the time is proportional to it
    start = time.perf_counter()
    result = mgi.fit_group_inverse(evokeds, inv, name, **params)
    print(
        f"{method}, loose={loose}: {time.perf_counter() - start:.0f} s, "
        f"{peak_gb() - before:.2f} GB, converged: {result.converged}",
        flush=True,
    )


def main() -> None:
    """Print a line per method and orientation."""
    arguments = parse_arguments(
        __doc__,
        methods={"nargs": "+", "default": METHODS},
        loose={"type": float, "nargs": "+", "default": [0.2]},
    )
    case = Case(0, 20, 100, whole_cortex=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        mne.write_evokeds(folder / "study-ave.fif", case.evokeds, on_mismatch="ignore")
        for loose in arguments.loose:
            case.make_inverse(loose).save(folder / "study-inv.h5", overwrite=True)
            for method in arguments.methods:
                in_new_process(measure, folder, method, loose)


if __name__ == "__main__":
    main()
