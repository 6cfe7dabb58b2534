"""Joint solves of large EEG groups, on two worker processes of this machine.

The subjects have 24 true heads between them, and each its own sources, noise and
covariance, so that no two have the same whitened gain.
"""

import os
import pickle
import threading
import time
from collections import Counter

import joblib
import numpy as np
import psutil
from distributed import Client, LocalCluster
from realistic import make_cohort, resize
from results import write_table
from studies import parse_arguments

import mne_group_inverse as mgi
from mne_group_inverse import _cluster


def solve(study: mgi.simulation.Study, method: str) -> list:
    """Make both calls."""
    inv = mgi.make_group_inverse(study.infos, study.forwards[0], study.noise_covs)
    return mgi.apply_group_inverse(study.evokeds, inv, method)


def on_cluster(
    study: mgi.simulation.Study, method: str, limit: float
) -> tuple[list, list]:
    """Solve; also get the seconds, a worker's peak GB, and the sizes of the replies."""
    ask, sizes, peaks, done = _cluster._ask, Counter(), [0], threading.Event()

    def counting(
        client: Client, function: object, *arguments: object, **options: object
    ) -> dict:
        if function is _cluster._advance and arguments[2]:
            sizes[len(pickle.dumps(arguments[2]))] += 1
        return ask(client, function, *arguments, **options)

    def watch(workers: list[psutil.Process]) -> None:
        while not done.wait(0.2):
            peaks.extend(worker.memory_info().rss for worker in workers)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": int(limit),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        client.run(exec, "import mne_group_inverse", {})
        workers = list(map(psutil.Process, client.run(os.getpid).values()))
        threading.Thread(target=watch, args=(workers,), daemon=True).start()
        _cluster._ask, start = counting, time.perf_counter()
        stcs = solve(study, method)
        seconds, _cluster._ask = time.perf_counter() - start, ask
        done.set()
    total = sum(size * count for size, count in sizes.items())
    facts = f"{seconds:.0f}", f"{max(peaks) / 1e9:.2f}", sizes.total()
    return stcs, [*facts, f"{max(sizes) / 1e3:.0f}", f"{total / 1e6:.1f}"]


def main() -> None:
    """Write the table."""
    sizes = {"type": int, "nargs": "+", "default": [65, 195, 650]}
    arguments, rows = parse_arguments(__doc__, sizes=sizes), []
    for method, size in [("mwe", 24), *(("champagne", own) for own in arguments.sizes)]:
        cohort = resize(make_cohort("eeg64", 24, "ico4"), size)
        study = mgi.simulation.simulate_realistic_study(cohort, random_state=0)
        stcs, facts = on_cluster(study, method, 9e9)
        difference = ""
        if size < 200:
            pairs = zip(stcs, solve(study, method), strict=True)
            worst = max(np.abs((a - b).data).max() / b.data.max() for a, b in pairs)
            difference = f"{worst:.0e}"
        rows.append([method, size, *facts, difference])
        print(*rows[-1], flush=True)
        del stcs
    header = "Seconds", "A worker's GB", "Exchanges", "Largest, kB", "In all, MB"
    write_table(
        "cluster", ["Method", "Subjects", *header, "Difference from local"], rows
    )


if __name__ == "__main__":
    main()
