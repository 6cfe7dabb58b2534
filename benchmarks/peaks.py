"""How far the rows of ``stats.find_peaks`` can be believed, in crowded studies.

A row's error is its distance to the nearest true source that has at least a quarter of
its height at the row's time.
"""

import numpy as np
import pandas as pd
from realistic import MNI, SCORES, SEED, make_cohort
from scipy.spatial.distance import cdist
from tables import Table, count

import mne_group_inverse as mgi

#: The sensors, the number of subjects, and the number of studies.
COHORTS = {"EEG": ("eeg32", 24, 20), "MEG": ("neuromag", 16, 10)}


def analyse(name: str, seed: int, **options: float) -> tuple[object, pd.DataFrame]:
    """Simulate a study, and make its table."""
    cohort = make_cohort(*COHORTS[name][:2])
    study = mgi.simulation.simulate_crowded_study(cohort, random_state=seed, **options)
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    inv = mgi.make_group_inverse(*inputs)
    return study, mgi.stats.find_peaks(mgi.fit_group_inverse(study.evokeds, inv), inv)


@SCORES.cache
def score(name: str, seed: int) -> list[np.ndarray]:
    """Get each row's error and radius, each source's error, and the rows of noise."""
    study, table = analyse(name, seed)
    table = table.dropna(subset=MNI)
    sizes = np.abs(study.time_courses).mean(axis=(0, 1))
    samples = study.evokeds[0][0].time_as_index(table.time, use_rounding=True)
    errors = cdist(table[MNI], 1e3 * study.positions.mean(axis=0))
    errors[sizes.max(axis=1) / 4 > sizes[:, samples].T] = np.inf
    of_sources = errors.min(axis=0, initial=np.inf)
    n_false = len(analyse(name, seed, moment=0)[1])
    return [errors.min(axis=1), table.radius_mm.to_numpy(), of_sources, [n_false]]


def measure() -> Table:
    """Sum up the rows of each kind of study."""
    header = ["Study", "Sources found", "Radii that hold a source", "Median radius, mm"]
    table: Table = [[*header, "Null studies with a row"]]
    for name, (_, _, n_studies) in COHORTS.items():
        scores = [score(name, SEED + k) for k in range(n_studies)]
        errors, radii, of_sources, n_false = map(np.hstack, zip(*scores, strict=True))
        counts = count(of_sources <= 20), count(errors <= radii)
        table.append([name, *counts, f"{np.median(radii):.0f}", count(n_false > 0)])
    return table
