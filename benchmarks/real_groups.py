"""The real EEG groups: what is explained, what replicates, and where it is placed."""

from functools import cache

import mne
import numpy as np
import pandas as pd
from realistic import MNI, SCORES, solve
from scipy.spatial.distance import cdist
from tables import Table, count

import mne_group_inverse as mgi

#: Each group's loader, its epoch, and the end of its baseline.
GROUPS = {
    "Tones": (mgi.datasets.load_auditory_eeg, (-0.1, 0.5), 0),
    "Errors": (mgi.datasets.load_errors_eeg, (None, 0.5), -0.3),
    "Words": (mgi.datasets.load_words_eeg, (None, 0.5), 0),
    "Sentences": (mgi.datasets.load_sentences_eeg, (None, 0.8), 0),
}
#: Each response's group, its times, and the textbooks' generators in MNI mm.
RESPONSES = {
    "N1": ("Tones", (0.085, 0.115), [[-46, -22, 8], [48, -20, 8]]),
    "ERN": ("Errors", (0.03, 0.095), [[0, 10, 38]]),
    "P1": ("Words", (0.09, 0.12), [[-28, -88, 2], [28, -88, 2]]),
    "N170": ("Words", (0.15, 0.2), [[-44, -62, -12], [44, -62, -12]]),
}


@cache
def load(name: str) -> tuple[mgi.simulation.Study, mgi.GroupInverse, np.ndarray]:
    """Get a group as a study with no truth, its operator, and its sources in mm."""
    real = GROUPS[name][0]()
    # All of ``RESPONSES`` lie within these times, which spares the slow methods.
    start = -0.2 if name == "Errors" else -0.1
    evokeds, forward = [one.crop(start, 0.5) for one in real.evokeds], real.forward
    forwards = [forward] * len(evokeds)
    study = mgi.simulation.Study(evokeds, forwards, real.noise_covs, forward["src"], [])
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    points = 1e3 * mne.transforms.apply_trans(to_mri, forward["source_rr"])
    return study, mgi.make_group_inverse(real.infos, forward, real.noise_covs), points


@SCORES.cache
def score_maps(method: str) -> dict[str, tuple[float, float]]:
    """Score the mean map of each response.

    The scores are the share within 30 mm of a generator, and the distance in mm from
    the peak, after smoothing by 6 mm, to the nearest generator.
    """
    scores, maps = {}, {}
    for response, (name, times, generators) in RESPONSES.items():
        study, inv, points = load(name)
        if name not in maps:
            maps[name] = sum(abs(stc) for stc in solve(study, inv, method))
        values = maps[name].copy().crop(*times).data.mean(axis=1)
        gaps = cdist(points, generators).min(axis=1)
        kernel = np.exp(-0.5 * (cdist(points, points) / 6) ** 2)
        peak = np.argmax(kernel @ values / np.sqrt(kernel.sum(axis=1)))
        share = values[gaps < 30].sum() / (values.sum() or 1)
        scores[response] = share, gaps[peak] if values.any() else 100.0
    return scores


@SCORES.cache
def analyse(name: str, subjects: slice) -> tuple[float, pd.DataFrame, pd.DataFrame]:
    """Get the share of the grand average that is explained, the table, and all rows."""
    loader, epoch, end = GROUPS[name]
    evokeds = [one.crop(*epoch) for one in loader().evokeds[subjects]]
    forward = mgi.make_template_forward(evokeds, head="builtin")
    covs = mgi.compute_baseline_covariances(evokeds, tmax=end)
    inv = mgi.make_group_inverse(evokeds, forward, covs)
    result = mgi.fit_group_inverse(evokeds, inv)
    measured, left = (
        mne.grand_average(list(group)).pick("eeg").crop(0).data
        for group in (evokeds, result.residuals)
    )
    explained = 1 - left.var(axis=0).sum() / measured.var(axis=0).sum()
    tables = (mgi.stats.find_peaks(result, inv, min_stability=s) for s in (None, 0))
    return explained, *tables


def replicate(name: str) -> list[bool]:
    """Look for each half's compact rows among all rows of the other half."""
    halves = [analyse(name, slice(start, None, 2))[1:] for start in (0, 1)]
    outcomes = []
    for (ours, _), (_, theirs) in (halves, halves[::-1]):
        theirs = theirs.dropna(subset=MNI)
        for _, row in ours.dropna(subset=MNI).iterrows():
            then = theirs[(theirs.tmin <= row.tmax) & (theirs.tmax >= row.tmin)]
            gaps = cdist([row[MNI].to_numpy(float)], then[MNI])[0]
            outcomes.append((gaps <= np.hypot(row.radius_mm, then.radius_mm)).any())
    return outcomes


def measure() -> Table:
    """Describe each group."""
    kinds = "Compact rows", "Widespread rows"
    table: Table = [["Group", "Explained", *kinds, "Rows found in both halves"]]
    for name in GROUPS:
        explained, rows, _ = analyse(name, slice(None))
        counts = ((rows["kind"] == kind).sum() for kind in ("compact", "widespread"))
        table.append([name, f"{explained:.0%}", *counts, count(replicate(name))])
    return table
