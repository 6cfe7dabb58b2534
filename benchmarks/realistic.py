"""The realistic studies that the benchmarks share, and how they are solved."""

import time
import warnings
from dataclasses import replace
from functools import cache
from itertools import cycle, islice
from pathlib import Path
from tempfile import gettempdir

import numpy as np
from joblib import Memory
from rivals import RIVALS
from roi_lasso import make_labels

import mne_group_inverse as mgi

#: The sensors, the number of subjects, and the moment of a response in A m.
STUDIES = {
    "MEG": ("neuromag", 16, 60e-9),
    "EEG": ("eeg64", 24, 60e-9),
    "Weak EEG": ("eeg64", 24, 20e-9),
}


MEMORY = Memory(Path(gettempdir()) / "mne-group-inverse", verbose=0)


# Heads take minutes to make, so they are kept between runs.
@cache
@MEMORY.cache
def make_cohort(
    sensors: str, n_subjects: int, spacing: str = "ico4"
) -> mgi.simulation.Cohort:
    """Make heads, once."""
    return mgi.simulation.make_cohort(
        n_subjects, sensors=sensors, spacing=spacing, random_state=0
    )


def resize(cohort: mgi.simulation.Cohort, n_subjects: int) -> mgi.simulation.Cohort:
    """Take the first heads, and begin again if there are too few."""
    lists = {name: own for name, own in vars(cohort).items() if type(own) is list}
    return replace(
        cohort,
        **{name: list(islice(cycle(own), n_subjects)) for name, own in lists.items()},
    )


def simulate(
    name: str,
    seed: int,
    n_subjects: int | None = None,
    spacing: str = "ico4",
    **options: object,
) -> tuple[mgi.simulation.RealisticStudy, mgi.GroupInverse]:
    """Make one of ``STUDIES``, and its operator at the defaults."""
    sensors, size, moment = STUDIES[name]
    n_subjects = n_subjects or size
    cohort = resize(make_cohort(sensors, max(size, n_subjects), spacing), n_subjects)
    study = mgi.simulation.simulate_realistic_study(
        cohort, random_state=seed, **{"moment": moment} | options
    )
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    return study, mgi.make_group_inverse(*inputs)


def solve(
    study: mgi.simulation.Study, inv: mgi.GroupInverse, method: str, **params: object
) -> tuple[list, float, bool]:
    """Solve at the defaults; get the estimates, the seconds, and whether it converged.

    Methods are given the inputs that they have no default for, and samplers a seed.
    """
    if method == "roi_lasso" and "labels" not in params:
        params["labels"] = make_labels(study.src, np.inf, 34)
    if method == "lcmv":
        params["data_covs"] = study.data_covs
    if method in ("dipoles", "lp"):
        params["random_state"] = 0
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        if method in RIVALS:
            stcs = RIVALS[method](study)
        else:
            stcs = mgi.apply_group_inverse(study.evokeds, inv, method, **params)
    converged = not any("did not converge" in str(own.message) for own in record)
    return stcs, time.perf_counter() - start, converged


def errors(study: mgi.simulation.RealisticStudy, stcs: list) -> np.ndarray:
    """Get the peak error of the group and of a subject, and the EMD, in mm."""
    return 1e3 * np.array(list(mgi.metrics.score_study(study, stcs).values())[:3])
