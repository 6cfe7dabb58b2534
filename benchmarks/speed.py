"""Time and memory. Run it on an otherwise idle machine."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from studies import Case, parse_arguments

import mne_group_inverse as mgi

FIRST_CALL = """
import time, mne, mne_group_inverse as mgi
mne.set_log_level("error")
heads = mgi.simulation.make_heads(2, spacing="ico2", random_state=0)
study = mgi.simulation.simulate_study(heads, n_sources=2, n_times=20, random_state=0)
inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs)
first = [evoked.copy().crop(0.01, 0.01) for evoked in study.evokeds]
start = time.perf_counter()
mgi.apply_group_inverse(study.evokeds, inv)
mgi.average_source_estimates(mgi.apply_group_inverse(first, inv), inv, "wasserstein")
print(time.perf_counter() - start)
"""


def seconds(function: Callable[[], object], repeats: int = 3) -> float:
    """Take the median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_gb(case: Case, loose: float | str, method: str) -> float:
    """Trace the peak allocation of making the operator and applying it."""
    tracemalloc.start()
    mgi.apply_group_inverse(case.evokeds, case.make_inverse(loose), method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def main() -> None:
    """Print a line per figure."""
    arguments = parse_arguments(__doc__)
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first call, compiling", "first call, from the cache"):
            output = subprocess.check_output(
                [sys.executable, "-c", FIRST_CALL],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            print(f"{label}: {float(output):.1f} s", flush=True)

    times = []
    for seed in arguments.seeds:
        case = Case(seed)
        solve = partial(
            mgi.apply_group_inverse,
            case.evokeds,
            case.make_inverse(),
            "mtw",
            signed=True,
            q=1,
            alpha=0.04,
        )
        times.append(seconds(solve))
    print(f"one convex solve: {np.mean(times):.2f} s; by seed, {np.round(times, 2)}")

    for n_times in (1, 100):
        case = Case(0, 20, n_times, whole_cortex=True)
        for loose in (0, "auto"):
            making = seconds(partial(case.make_inverse, loose), 1)
            inv = case.make_inverse(loose)
            applying = seconds(partial(mgi.apply_group_inverse, case.evokeds, inv), 1)
            memory = f", {peak_gb(case, loose, 'mwe'):.2f} GB" if n_times > 1 else ""
            print(
                f"20 subjects, {n_times} samples, loose={loose}: make {making:.1f} s, "
                f"apply {applying:.1f} s{memory}",
                flush=True,
            )


if __name__ == "__main__":
    main()
