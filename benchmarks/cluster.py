"""Joint solves of large groups, on two worker processes of this machine.

The EEG subjects have 24 true heads between them, and each its own sources, noise and
covariance, so that no two have the same whitened gain. The MEG subjects have two heads
on ico5, and a forward file each. This needs Linux.
"""

import ctypes
import gc
import os
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import joblib
import mne
import numpy as np
import psutil
from distributed import Client, LocalCluster
from realistic import make_cohort, resize
from studies import parse_arguments
from tables import format_table

import mne_group_inverse as mgi
from mne_group_inverse import _dask

N_DENSE, DENSE_LIMIT = 36, 5e9


def write_forwards(folder: Path, heads: mgi.simulation.Heads, size: int) -> list[Path]:
    """Give each subject a forward file, as a link once the heads run out."""
    paths, n_heads = [folder / f"{k}-fwd.fif" for k in range(size)], len(heads.forwards)
    for index, path in enumerate(paths):
        if index < n_heads:
            mne.write_forward_solution(path, heads.forwards[index])
        else:
            path.hardlink_to(paths[index % n_heads])
    return paths


def simulate_repeated(
    heads: mgi.simulation.Heads, size: int, n_times: int
) -> mgi.simulation.Study:
    """Simulate a group that is a multiple of the heads, all with different data."""
    copies = size // len(heads.forwards)
    group = mgi.simulation.Heads(
        heads.src, heads.infos * copies, heads.forwards * copies
    )
    return mgi.simulation.simulate_study(group, n_times=n_times, random_state=0)


def solve(study: mgi.simulation.Study, method: str) -> list:
    """Make both calls."""
    inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs)
    return mgi.apply_group_inverse(study.evokeds, inv, method)


def count_bytes(message: object) -> int:
    """Add up the pickled requests or replies in some nested containers."""
    if isinstance(message, dict):
        message = list(message.values())
    if isinstance(message, list | tuple):
        return sum(map(count_bytes, message))
    return len(message) if isinstance(message, bytes) else 0


def on_cluster(
    study: mgi.simulation.Study, method: str, limit: float
) -> tuple[list, list]:
    """Solve; also get the seconds, the peaks of memory, and the traffic."""
    ask, sizes, peaks, done = _dask._ask, [], [], threading.Event()

    def counting(client: Client, function: object, calls: list) -> list[dict]:
        answers = ask(client, function, calls)
        sizes.append(count_bytes(calls) + count_bytes(answers))
        return answers

    def watch(processes: list[psutil.Process]) -> None:
        while not done.wait(0.2):
            peaks.append([own.memory_info().rss / 1e9 for own in processes])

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
        pids = os.getpid(), *client.run(os.getpid).values()
        processes = list(map(psutil.Process, pids))
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)  # or reusing freed memory would hide the rise
        threading.Thread(target=watch, args=(processes,), daemon=True).start()
        _dask._ask, start = counting, time.perf_counter()
        idle = time.process_time()
        stcs = solve(study, method)
        seconds, _dask._ask = time.perf_counter() - start, ask
        busy = time.process_time() - idle
        done.set()
    caller, *workers = np.max(peaks, axis=0)
    memory = f"{max(workers):.1f}", f"{caller - peaks[0][0]:.1f}"
    traffic = len(sizes), f"{sum(sizes) / 1e6:.0f}"
    return stcs, [f"{seconds:.0f}", f"{busy:.0f}", *memory, *traffic]


def measure(
    study: mgi.simulation.Study, method: str, limit: float = 10e9
) -> list[object]:
    """Get a row of the table. Large groups are not solved again without the cluster."""
    (stcs, facts), difference = on_cluster(study, method, limit), ""
    if len(stcs) < 100:
        pairs = zip(stcs, solve(study, method), strict=True)
        worst = max(np.abs((a - b).data).max() / b.data.max() for a, b in pairs)
        difference = f"{worst:.0e}"
    print(method, len(stcs), *facts, difference, flush=True)
    return [method, len(stcs), *facts, difference]


def dense_study(folder: Path) -> mgi.simulation.Study:
    """Simulate 20 samples of MEG, whose gains no one worker may hold."""
    heads = mgi.simulation.make_heads(
        2, sensors="neuromag", spacing="ico5", random_state=0
    )
    size = 2 * 4 * N_DENSE * heads.forwards[0]["sol"]["data"].size  # raw and whitened
    print(f"The operator takes {size / 1e9:.1f} GB", flush=True)
    assert size > DENSE_LIMIT
    study = simulate_repeated(heads, N_DENSE, n_times=20)
    return replace(study, forwards=write_forwards(folder, heads, N_DENSE))


def main() -> None:
    """Print the table."""
    sizes = {"type": int, "nargs": "+", "default": [65, 195, 650]}
    arguments, rows = parse_arguments(__doc__, sizes=sizes), []
    with tempfile.TemporaryDirectory() as folder:
        study = dense_study(Path(folder))
        rows.append(["MEG, ico5", *measure(study, "champagne", DENSE_LIMIT)])
    for method, size in [("mwe", 24), *(("champagne", own) for own in arguments.sizes)]:
        cohort = resize(make_cohort("eeg64", 24, "ico4"), size)
        study = mgi.simulation.simulate_realistic_study(cohort, random_state=0)
        rows.append(["EEG", *measure(study, method)])
    times = "Seconds", "The caller's CPU seconds"
    memory = "A worker's GB", "The caller's GB"
    traffic = "Round trips", "MB sent"
    header = "Study", "Method", "Subjects", *times, *memory, *traffic
    print(format_table([[*header, "Difference from local"], *rows]))


if __name__ == "__main__":
    main()
