"""Whether the effects and the tests hold what they claim, on crowded EEG studies.

The sources of every study are found in its own data.
"""

import mne
import numpy as np
import pandas as pd
from realistic import MNI, SCORES, SEED, make_cohort
from scipy.spatial.distance import cdist
from tables import Table, count

import mne_group_inverse as mgi

EFFECT, DELAY, WEAK_EFFECT = 0.6, 0.015, 0.2
SMALL, FULL = ("eeg32", 16, "ico3"), ("eeg32", 24, "ico4")


def solve(study: mgi.simulation.CrowdedStudy) -> tuple:
    """Get the result and the operator."""
    parts = study.infos, study.forwards, study.noise_covs, study.src
    inv = mgi.make_group_inverse(*parts)
    return mgi.fit_group_inverse(study.evokeds, inv), inv


@SCORES.cache
def null_study(seed: int) -> dict[str, list[bool]]:
    """Tell, for each design, whether each of the three tests rejects."""
    rng, size = np.random.default_rng([1, seed]), SMALL[1]
    has_few, other, third = (rng.permutation(size) for _ in range(3))
    trials = np.outer(np.where(has_few < 5, 1 / 3, 1), [1, 1, 1, 1 / 4])
    study = mgi.simulation.simulate_crowded_study(
        make_cohort(*SMALL), trials=trials, random_state=seed
    )
    is_old = rng.permutation(size) < 6
    ages = 2.5 * is_old + rng.uniform(0, 3, size)  # they correlate by 0.8
    for evokeds, cov, age in zip(study.evokeds, study.noise_covs, ages, strict=True):
        cov["data"] = cov.data * (1 + 0.8 * age) ** 2
        for evoked in evokeds:
            evoked.data *= 1 + 0.8 * age
    result, inv = solve(study)
    waves = mgi.extract_waveforms(result, inv, mgi.stats.find_peaks(result, inv))
    designs = {
        "Two conditions": ((0, 1), {}),
        "Two conditions, one with a quarter of the trials": ((0, 3), {}),
        "Three conditions (F)": ((0, 1, 2), {}),
        "Groups of 5 and 11": (0, {"groups": other < 5}),
        "The same, the 5 with a third of the trials": (0, {"groups": has_few < 5}),
        "Two conditions by those groups": ((0, 1), {"groups": has_few < 5}),
        "Two by two groups": (
            0,
            {"groups": pd.DataFrame({"a": third < 7, "b": third % 2})},
        ),
        "A covariate": (0, {"covariate": rng.normal(size=size)}),
        "Groups that differ in age, adjusted": (
            0,
            {"groups": is_old, "confounds": ages},
        ),
    }
    rejects = {}
    for name, (conditions, variables) in designs.items():
        options = {"conditions": conditions, "random_state": seed} | variables
        options["n_permutations"] = 100
        p_values = (
            mgi.stats.estimate_effects(waves, **options).p_value,
            mgi.stats.permutation_test(waves, **options).p_values,
            mgi.stats.permutation_test(result, inv, peaks=False, **options).p_values,
        )
        rejects[name] = [bool((p < 0.0501).any()) for p in p_values]
    return rejects


def analyse(seed: int, **change: float) -> tuple:
    """Take the manual's steps, and find each row's distance from the changed source."""
    study = mgi.simulation.simulate_crowded_study(
        make_cohort(*FULL), random_state=seed, **change
    )
    result, inv = solve(study)
    table = mgi.stats.find_peaks(result, inv)
    waves = mgi.extract_waveforms(result, inv, table)
    place = 1e3 * study.positions[:, study.changed].mean(axis=0)
    gaps = np.nan_to_num(cdist(table[MNI], [place])[:, 0], nan=np.inf)
    return study, result, inv, waves, mgi.stats.estimate_effects(waves), gaps


@SCORES.cache
def changed_study(seed: int) -> dict[str, float]:
    """Score the row of a source that is larger and later in the first condition."""
    study, _, _, waves, effects, gaps = analyse(seed, effect=EFFECT, delay=DELAY)
    others = effects[effects.source.isin(np.flatnonzero(gaps > 25))]
    scores = {"other": float((others.p_value < 0.05).any())}
    true = study.time_courses[:, 1, study.changed]
    peaks = waves.times[np.abs(true).argmax(axis=1)]
    has = true.any(axis=1)
    is_then = np.abs(waves.spans.mean(axis=1) - np.median(peaks[has])) < 0.04
    if not (is_then & (gaps <= 25)).any():
        return scores
    row = int(np.where(is_then, gaps, np.inf).argmin())
    amplitude, latency = (
        next(effects.query(f"source == {row} and measure == '{name}'").itertuples())
        for name in ("amplitude", "latency")
    )
    second = waves.measure().query(f"source == {row} and condition == 'second'")
    return scores | {
        "amplitude": amplitude.effect / second.amplitude.mean() / EFFECT,
        "latency": latency.effect / DELAY,
        "covered": float(latency.ci_low <= DELAY <= latency.ci_high),
    }


@SCORES.cache
def weak_study(seed: int) -> dict[str, bool]:
    """Tell which analyses find a small change. Only the first must also place it."""
    study, result, inv, _, effects, gaps = analyse(seed, effect=WEAK_EFFECT)
    near = effects[effects.source.isin(np.flatnonzero(gaps <= 25))]
    dspm = mgi.apply_group_inverse(study.evokeds, inv, "dSPM")
    options = {"n_permutations": 200, "peaks": False}
    on_sensors = mne.stats.spatio_temporal_cluster_1samp_test(
        np.array([(a.data - b.data).T for a, b in study.evokeds]),
        adjacency=mne.channels.find_ch_adjacency(study.infos[0], "eeg")[0],
        n_permutations=200,
        rng=seed,
    )
    p_values = {
        "``estimate_effects``, within 25 mm": near.p_value,
        "``permutation_test``": mgi.stats.permutation_test(
            result, inv, **options
        ).p_values,
        "clusters of dSPM": mgi.stats.permutation_test(dspm, inv, **options).p_values,
        "MNE's clusters on the sensors": on_sensors[2],
    }
    return {name: bool((p < 0.0501).any()) for name, p in p_values.items()}


def repeat(function: object, n_studies: int) -> pd.DataFrame:
    """Run some studies, with a row for each."""
    return pd.DataFrame(function(SEED + k) for k in range(n_studies))


def changes() -> Table:
    """Measure what is shown of a large change, and how often a small one is found."""
    large = repeat(changed_study, 20)
    listed = large.dropna(subset="covered")
    timed = listed.dropna(subset="latency")
    table: Table = [
        ["Change", "Measure", "Value"],
        ["Large", "The source has a row", count(large.covered.notna())],
        ["Large", "Share shown of the growth", f"{listed.amplitude.mean():.2f}"],
        ["Large", "Share shown of the delay", f"{timed.latency.mean():.2f}"],
        ["Large", "The 95% interval holds the delay", count(timed.covered)],
        ["Large", "A source over 25 mm away seems changed", count(large.other)],
    ]
    for name, outcomes in repeat(weak_study, 20).items():
        table.append(["Small", f"Found by {name}", count(outcomes)])
    return table


def false_positives() -> Table:
    """Measure how often each design is rejected when it has no effect."""
    table: Table = [["Design", "Effects", "Clusters of waveforms", "Clusters of maps"]]
    for name, outcomes in repeat(null_study, 100).items():
        table.append([name, *(f"{x:.1%}" for x in np.mean(outcomes.tolist(), axis=0))])
    return table
