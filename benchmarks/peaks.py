"""How far the rows of ``stats.find_peaks`` can be believed, in crowded studies.

A row's error is its distance to the nearest true source that has at least a tenth of
its height at the row's time. That includes the rebounds, which have about a fifth.
"""

import numpy as np
import pandas as pd
from realistic import MNI, SCORES, SEED, make_cohort
from scipy.spatial.distance import cdist
from tables import Table, count

import mne_group_inverse as mgi

#: The sensors, the number of subjects, and the number of studies.
COHORTS = {"EEG": ("eeg32", 24, 20), "MEG": ("neuromag", 16, 10)}


@SCORES.cache
def analyse(name: str, seed: int, **options: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Get a study's table, and the (row, source) of true distances and heights."""
    cohort = make_cohort(*COHORTS[name][:2])
    study = mgi.simulation.simulate_crowded_study(cohort, random_state=seed, **options)
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    inv = mgi.make_group_inverse(*inputs)
    table = mgi.stats.find_peaks(mgi.fit_group_inverse(study.evokeds, inv), inv)
    sizes = np.abs(study.time_courses).mean(axis=(0, 1))
    samples = study.evokeds[0][0].time_as_index(table.time, use_rounding=True)
    heights = sizes[:, samples].T / sizes.max(axis=1).clip(1e-30)
    gaps = cdist(table[MNI], 1e3 * study.positions.mean(axis=0))
    return table, np.array([gaps, heights])


def score(name: str, seed: int) -> list[np.ndarray]:
    """Get the rows' errors and radii, the sources' errors, and the false rows."""
    table, truth = analyse(name, seed)
    is_compact = (table["kind"] == "compact").to_numpy()
    gaps, heights = truth[:, is_compact]
    errors = np.where(heights >= 0.1, gaps, np.inf)
    of_sources = errors.min(axis=0, initial=np.inf)
    n_false = len(analyse(name, seed, moment=0)[0])
    return [errors.min(axis=1), table.radius_mm[is_compact], of_sources, [n_false]]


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
