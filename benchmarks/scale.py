"""Time, memory and the result's file, as the EEG study grows.

Each row comes from a process of its own, which reads the averages from a file.
"""

import pickle
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import mne
import numpy as np
from realistic import make_cohort, resize
from tables import Table

import mne_group_inverse as mgi

#: Subjects, conditions, epochs that are joined in time, and whether to make a report.
CASES = [
    (32, 1, 1, False),
    (320, 1, 1, False),
    (32, 10, 1, False),
    (32, 1, 10, False),
    (48, 3, 1, True),
]


def write_study(path: Path, n_subjects: int, n_conditions: int, n_epochs: int) -> None:
    """Simulate the same sources in every epoch, each time with new noise."""
    cohort = resize(make_cohort("eeg64", 24), n_subjects)
    study = mgi.simulation.simulate_realistic_study(cohort, random_state=0)
    clean = mgi.simulation.simulate_realistic_study(cohort, noise=0, random_state=0)
    rng, evokeds = np.random.default_rng(0), []
    for evoked, signal in zip(study.evokeds, clean.evokeds, strict=True):
        spectrum = np.fft.rfft(evoked.data - signal.data)
        shape = n_conditions, n_epochs, 1, spectrum.shape[1]
        shifted = spectrum * np.exp(2j * np.pi * rng.random(shape))
        epochs = signal.data + np.fft.irfft(shifted, len(evoked.times))
        facts = evoked.info, evoked.tmin, "", evoked.nave
        evokeds.append([mne.EvokedArray(np.hstack(one), *facts) for one in epochs])
    path.write_bytes(pickle.dumps((evokeds, study.forwards[0], study.noise_covs)))


def peak_gb() -> float:
    """Read this process's peak resident memory, on Linux."""
    # Unlike getrusage's figure, this one is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def run(path: Path, with_report: bool) -> list[str]:
    """Make the operator and the fit, save the result, and perhaps make the report."""
    mne.set_log_level("error")
    evokeds, forward, covs = pickle.loads(path.read_bytes())
    start = time.perf_counter()
    inv = mgi.make_group_inverse([one[0].info for one in evokeds], forward, covs)
    result = mgi.fit_group_inverse(evokeds, inv, device="cpu")
    seconds = time.perf_counter() - start
    if with_report:
        mgi.viz.add_to_report(report := mne.Report(), result, evokeds, inv)
        report.save(path.with_suffix(".html"), open_browser=False)
    result.save(saved := path.with_suffix(".h5"))
    size = saved.stat().st_size / 1e6
    return [f"{seconds:.0f} s", f"{peak_gb():.1f} GB", f"{size:.0f} MB"]


def measure() -> Table:
    """Run every case."""
    rows = []
    for n_subjects, n_conditions, n_epochs, with_report in CASES:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn")) as process,
        ):
            path = Path(folder) / "study.pkl"
            write_study(path, n_subjects, n_conditions, n_epochs)
            figures = process.submit(run, path, with_report).result()
        work = "With the report" if with_report else "The fit"
        rows.append([work, n_subjects, n_conditions, 121 * n_epochs, *figures])
    header = ["Work", "Subjects", "Conditions", "Samples", "Fit", "Peak memory", "File"]
    return [header, *rows]
