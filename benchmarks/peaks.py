"""How far the rows of ``stats.find_peaks`` can be believed.

A row's error is its distance to the nearest true source that has at least a quarter of
its height at the row's time. Real groups are cut into two independent halves.
"""

import mne
import numpy as np
import pandas as pd
from realistic import make_cohort
from results import write_table
from scipy.spatial.distance import cdist
from studies import parse_arguments

import mne_group_inverse as mgi

MNI = ["mni_x", "mni_y", "mni_z"]
COHORTS = {"EEG, 32 electrodes": ("eeg32", 24), "MEG": ("neuromag", 16)}


def tables(evokeds: list, inv: mgi.GroupInverse, method: str) -> list[pd.DataFrame]:
    """Make the default table, and the one with its doubtful rows."""
    result = mgi.fit_group_inverse(evokeds, inv, method)
    found = (mgi.stats.find_peaks(result, inv, min_stability=s) for s in (None, 0))
    return list(found)


def crowded(name: str, seed: int, method: str, **options: float) -> tuple:
    """Simulate a study, and get it with its default table."""
    cohort = make_cohort(*COHORTS[name], "ico4")
    study = mgi.simulation.simulate_crowded_study(cohort, random_state=seed, **options)
    inv = mgi.make_group_inverse(
        study.infos, study.forwards, study.noise_covs, study.src
    )
    return study, tables(study.evokeds, inv, method)[0]


def score(name: str, seeds: list[int], method: str) -> list[str]:
    """Sum up the rows of some studies, and count those with no shared source."""
    rows, found = [], []
    for seed in seeds:
        study, table = crowded(name, seed, method)
        table = table.dropna(subset=MNI)
        sizes = np.abs(study.time_courses).mean(axis=(0, 1))
        samples = study.evokeds[0][0].time_as_index(table.time, use_rounding=True)
        errors = cdist(table[MNI], 1e3 * study.positions.mean(axis=0))
        errors[sizes.max(axis=1) / 4 > sizes[:, samples].T] = np.inf
        counts = study.time_courses.any(axis=(1, 3)).sum(axis=0)[errors.argmin(axis=1)]
        miscounts = np.abs(table.n_subjects - counts) / len(study.evokeds)
        rows += zip(errors.min(axis=1), table.radius_mm, miscounts, strict=True)
        found += list(errors.min(axis=0, initial=np.inf) <= 20)
    errors, radii, miscounts = np.transpose(rows)
    nulls = [len(crowded(name, seed, method, moment=0)[1]) for seed in seeds]
    return [
        f"{np.mean(errors <= radii):.0%} of {len(errors)}",
        f"{np.median(radii):.1f}",
        f"{np.mean(found):.0%} of {len(found)}",
        f"{miscounts[errors <= 20].mean():.2f}",
        f"{np.count_nonzero(nulls)} of {len(nulls)}",
    ]


def replicate(evokeds: list[mne.Evoked], method: str) -> list[str]:
    """Look for each half's rows among all rows of the other half, at the same time."""
    halves, outcomes = [], [[], []]
    for half in (evokeds[::2], evokeds[1::2]):
        forward = mgi.make_template_forward(half, head="builtin")
        covs = mgi.compute_baseline_covariances(half)
        both = tables(half, mgi.make_group_inverse(half, forward, covs), method)
        halves.append([table.dropna(subset=MNI) for table in both])
    for ours, (_, theirs) in (halves, halves[::-1]):
        for outcome, table in zip(outcomes, ours, strict=True):
            for _, row in table.iterrows():
                then = theirs[(theirs.tmin <= row.tmax) & (theirs.tmax >= row.tmin)]
                gaps = cdist([row[MNI].to_numpy(float)], then[MNI])
                outcome.append(gaps.min(initial=np.inf) <= 20)
    return [f"{sum(outcome)} of {len(outcome)}" for outcome in outcomes]


def main() -> None:
    """Write the two tables."""
    options = parse_arguments(__doc__, method={"default": "champagne"})
    mne.set_log_level("error")
    groups = {
        "Tones": mgi.datasets.load_auditory_eeg(),
        "Novel sounds": mgi.datasets.load_auditory_eeg(condition="novel"),
        "Words": mgi.datasets.load_words_eeg(),
    }
    rows = []
    for name, group in groups.items():
        step = round(group.infos[0]["sfreq"] / 125)
        evokeds = [e.copy().crop(-0.1, 0.5).decimate(step) for e in group.evokeds]
        rows.append([name, *replicate(evokeds, options.method)])
    write_table("halves", ["Group", "Listed rows", "All rows, doubtful ones too"], rows)
    rows = [[name, *score(name, options.seeds, options.method)] for name in COHORTS]
    header = ["Study", "Targets whose radius holds a source", "Median radius, mm"]
    header += ["Sources found", "Error of n_subjects", "Null studies with a row"]
    write_table("peaks", header, rows)


if __name__ == "__main__":
    main()
