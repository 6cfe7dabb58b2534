"""The realistic studies that the benchmarks share, and how they are solved."""

from dataclasses import replace
from functools import cache
from itertools import cycle, islice
from pathlib import Path
from tempfile import gettempdir

import mne
import numpy as np
from joblib import Memory
from rivals import RIVALS
from scipy.cluster.vq import kmeans2

import mne_group_inverse as mgi

#: The sensors, the number of subjects, and the moment of a response in A m.
STUDIES = {
    "MEG": ("neuromag", 16, 60e-9),
    "EEG": ("eeg64", 24, 60e-9),
    "Weak EEG": ("eeg64", 24, 20e-9),
}
#: The first seed. No default was tuned on these.
SEED = 7000
MNI = ["mni_x", "mni_y", "mni_z"]

_FOLDER = Path(gettempdir()) / "mne-group-inverse"
HEADS, SCORES = (Memory(_FOLDER / name, verbose=0) for name in ("heads", "scores"))


# Heads take minutes to make, so they are kept between runs.
@cache
@HEADS.cache
def make_cohort(
    sensors: str, n_subjects: int, spacing: str = "ico4"
) -> mgi.simulation.Cohort:
    """Make heads, once."""
    return mgi.simulation.make_cohort(
        n_subjects, sensors=sensors, spacing=spacing, random_state=0
    )


def resize(cohort: mgi.simulation.Cohort, n_subjects: int) -> mgi.simulation.Cohort:
    """Take the first heads, and begin again if there are too few."""
    lists = {name: part for name, part in vars(cohort).items() if type(part) is list}
    return replace(
        cohort,
        **{name: list(islice(cycle(x), n_subjects)) for name, x in lists.items()},
    )


def make_study(
    name: str,
    seed: int,
    n_subjects: int | None = None,
    spacing: str = "ico4",
    **options: object,
) -> mgi.simulation.RealisticStudy:
    """Make one of ``STUDIES``."""
    sensors, size, moment = STUDIES[name]
    n_subjects = n_subjects or size
    cohort = resize(make_cohort(sensors, max(size, n_subjects), spacing), n_subjects)
    return mgi.simulation.simulate_realistic_study(
        cohort, random_state=seed, **{"moment": moment} | options
    )


def simulate(
    *arguments: object, **options: object
) -> tuple[mgi.simulation.RealisticStudy, mgi.GroupInverse]:
    """Make it, and its operator at the defaults."""
    study = make_study(*arguments, **options)
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    return study, mgi.make_group_inverse(*inputs)


def make_labels(src: mne.SourceSpaces) -> list[mne.Label]:
    """Cut each hemisphere into 34 regions, which know nothing of the sources."""
    labels = []
    for hemi, space in zip(("lh", "rh"), src, strict=True):
        vertices = space["vertno"]
        owners = kmeans2(space["rr"][vertices], 34, minit="++", seed=0)[1]
        labels += [mne.Label(vertices[owners == k], hemi=hemi) for k in range(34)]
    return labels


def solve(study: mgi.simulation.Study, inv: mgi.GroupInverse, method: str) -> list:
    """Solve at the defaults, with the inputs that have none, and a seed."""
    if method in RIVALS:
        return RIVALS[method](study)
    params = {}
    if method == "roi_lasso":
        params["labels"] = make_labels(study.src)
    if method == "lcmv":
        params["data_covs"] = study.data_covs
    if method in ("dipoles", "lp"):
        params["random_state"] = 0
    return mgi.apply_group_inverse(study.evokeds, inv, method, **params)


def points_of(src: mne.SourceSpaces, stc: mne.SourceEstimate) -> np.ndarray:
    """Get the template's positions of an estimate's vertices."""
    return np.vstack([s["rr"][v] for s, v in zip(src, stc.vertices, strict=True)])


def subject_error(study: mgi.simulation.RealisticStudy, stcs: list) -> float:
    """Get a subject's mean peak error, in mm."""
    return 1e3 * mgi.metrics.score_study(study, stcs)["subject_peak_error"]
