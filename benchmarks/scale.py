"""Time and memory of "mwe" on a dense source space, and on a large group.

Forwards are given as files, and each figure comes from a process of its own. The 200
subjects are 20 heads under ten names each, all with different data.
"""

import multiprocessing
import tempfile
import time
from pathlib import Path

import mne
from studies import parse_arguments

import mne_group_inverse as mgi

N_HEADS = 20
CASES = [("ico5", 20), ("ico4", 20), ("ico4", 200)]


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


def write_studies(folder: Path, spacing: str) -> None:
    """Save the template, the forwards and each group's data, unless they exist."""
    if (folder / "template-src.fif").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    mne.set_log_level("error")
    heads = mgi.simulation.make_heads(N_HEADS, spacing=spacing, random_state=0)
    sizes = [size for own, size in CASES if own == spacing]
    write_forwards(folder, heads, max(sizes))
    for size in sizes:
        study = simulate_repeated(heads, size, n_times=100)
        for index, evoked in enumerate(study.evokeds):
            evoked.save(folder / f"{size}-{index}-ave.fif")
        study.noise_covs[0].save(folder / f"{size}-cov.fif")
    heads.src.save(folder / "template-src.fif")


def measure(folder: Path, size: int, loose: float) -> None:
    """Print the time of both calls, and how far they raise the peak resident memory."""
    mne.set_log_level("warning")
    evokeds = [mne.read_evokeds(folder / f"{size}-{k}-ave.fif", 0) for k in range(size)]
    before, start = peak_gb(), time.perf_counter()
    inv = mgi.make_group_inverse(
        [evoked.info for evoked in evokeds],
        [folder / f"{index}-fwd.fif" for index in range(size)],
        folder / f"{size}-cov.fif",
        loose=loose,
    )
    made = time.perf_counter()
    mgi.apply_group_inverse(evokeds, inv, "mwe", device="cpu")

    print(
        f"{folder.name}, {size} subjects, loose={loose}: make {made - start:.0f} s, "
        f"apply {time.perf_counter() - made:.0f} s, {peak_gb() - before:.2f} GB",
        flush=True,
    )


def peak_gb() -> float:
    """Read this process's peak resident memory, on Linux."""
    # Unlike getrusage's figure, this one is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_new_process(function: object, *arguments: object) -> None:
    """Call a function with fresh memory."""
    process = multiprocessing.get_context("spawn").Process(
        None, function, None, arguments
    )
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    """Print a line per case."""
    arguments = parse_arguments(
        __doc__,
        folder={"type": Path, "help": "keep the simulated files here"},
        loose={"type": float, "nargs": "*", "default": [0, 0.2]},
    )
    with tempfile.TemporaryDirectory() as scratch:
        for spacing, size in CASES:
            folder = (arguments.folder or Path(scratch)) / spacing
            in_new_process(write_studies, folder, spacing)
            for loose in arguments.loose:
                in_new_process(measure, folder, size, loose)


if __name__ == "__main__":
    main()
