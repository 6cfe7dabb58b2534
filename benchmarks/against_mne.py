"""The time of a joint solve, beside that of MNE's dSPM for one subject after another.

Both begin from forwards in memory, and use every core. Run it on an otherwise idle
machine.
"""

import time

import mne
import numpy as np
from realistic import SEED, make_study
from tables import Table

import mne_group_inverse as mgi


def time_mne(study: mgi.simulation.Study) -> float:
    """Time both of MNE's calls for each subject."""
    start = time.perf_counter()
    for evoked, *inputs in zip(
        study.evokeds, study.forwards, study.noise_covs, strict=True
    ):
        operator = mne.minimum_norm.make_inverse_operator(evoked.info, *inputs)
        mne.minimum_norm.apply_inverse(evoked, operator)
    return time.perf_counter() - start


def time_ours(study: mgi.simulation.Study, method: str) -> list[float]:
    """Time the operator and the fit; for the default, also with the table."""
    start = time.perf_counter()
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    inv = mgi.make_group_inverse(*inputs)
    result = mgi.fit_group_inverse(study.evokeds, inv, method, device="cpu")
    seconds = [time.perf_counter() - start]
    if method == "champagne":
        mgi.stats.find_peaks(result, inv)
        seconds.append(time.perf_counter() - start)
    return seconds


def measure() -> Table:
    """Take the medians of three runs."""
    table: Table = [["Study", "MNE's dSPM", "champagne", "With the table", "mwe"]]
    for name in ("MEG", "EEG"):
        study = make_study(name, SEED)
        runs = [
            [time_mne(study), *time_ours(study, "champagne"), *time_ours(study, "mwe")]
            for _ in range(3)
        ]
        table.append([name, *(f"{x:.1f}" for x in np.median(runs, axis=0))])
    return table
