"""Whether the effects and the tests hold what they claim, on crowded EEG studies.

Every study is solved with "champagne", and its sources are found in its own data.
"""

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from realistic import make_cohort
from results import write_table
from scipy.spatial.distance import cdist
from studies import parse_arguments

import mne_group_inverse as mgi

MNI = ["mni_x", "mni_y", "mni_z"]
EFFECT, DELAY, WEAK_EFFECT = 0.6, 0.015, 0.2
SMALL, FULL = ("eeg32", 16, "ico3"), ("eeg32", 24, "ico4")


def solve(study: mgi.simulation.CrowdedStudy) -> tuple:
    """Get the result and the operator."""
    parts = study.infos, study.forwards, study.noise_covs, study.src
    inv = mgi.make_group_inverse(*parts, n_jobs=1)
    return mgi.fit_group_inverse(study.evokeds, inv, "champagne", n_jobs=1), inv


def null_study(seed: int) -> dict[str, list[bool]]:
    """Tell, for each design, whether each of the three tests rejects."""
    mne.set_log_level("error")
    rng, count = np.random.default_rng([1, seed]), SMALL[1]
    has_few, other, third = (rng.permutation(count) for _ in range(3))
    trials = np.outer(np.where(has_few < 5, 1 / 3, 1), [1, 1, 1, 1 / 4])
    study = mgi.simulation.simulate_crowded_study(
        make_cohort(*SMALL), trials=trials, random_state=seed
    )
    is_old = rng.permutation(count) < 6
    ages = 2.5 * is_old + rng.uniform(0, 3, count)  # they correlate by 0.8
    for evokeds, cov, age in zip(study.evokeds, study.noise_covs, ages, strict=True):
        cov["data"] = cov.data * (1 + 0.8 * age) ** 2
        for evoked in evokeds:
            evoked.data *= 1 + 0.8 * age
    result, inv = solve(study)
    # All rows, which is quicker than testing them, and no kinder to the tests.
    table = mgi.stats.find_peaks(result.stcs, inv)
    waves = mgi.extract_waveforms(result, inv, table, n_jobs=1)
    designs = {
        "Two conditions": ((0, 1), {}),
        "Two conditions, one with a quarter of the trials": ((0, 3), {}),
        "Weights 1, -0.5, -0.5": ({0: 1, 1: -0.5, 2: -0.5}, {}),
        "Three conditions (F)": ((0, 1, 2), {}),
        "Two conditions, adjusted for groups": ((0, 1), {"confounds": other < 5}),
        "Groups of 5 and 11": (0, {"groups": other < 5}),
        "The same, the 5 with a third of the trials": (0, {"groups": has_few < 5}),
        "Two conditions by those groups": ((0, 1), {"groups": has_few < 5}),
        "Three groups (F)": (0, {"groups": np.digitize(other, [4, 9])}),
        "Two by two groups": (
            0,
            {"groups": pd.DataFrame({"a": third < 7, "b": third % 2})},
        ),
        "A covariate": (0, {"covariate": rng.normal(size=count)}),
        "Two covariates (F)": (0, {"covariate": rng.normal(size=(count, 2))}),
        "Groups that differ in age, adjusted": (
            0,
            {"groups": is_old, "confounds": ages},
        ),
        "The same, not adjusted": (0, {"groups": is_old}),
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
    mne.set_log_level("error")
    study = mgi.simulation.simulate_crowded_study(
        make_cohort(*FULL), random_state=seed, **change
    )
    result, inv = solve(study)
    table = mgi.stats.find_peaks(result, inv, n_jobs=1)
    waves = mgi.extract_waveforms(result, inv, table, n_jobs=1)
    place = 1e3 * study.positions[:, study.changed].mean(axis=0)
    gaps = np.nan_to_num(cdist(table[MNI], [place])[:, 0], nan=np.inf)
    return study, result, inv, waves, mgi.stats.estimate_effects(waves), gaps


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
    amplitude, latency = effects[effects.source == row].itertuples()
    own = waves.measure().query(f"source == {row} and condition == 'second'")
    mean = waves.data[:, 1, row].mean(axis=0)
    return scores | {
        "amplitude": amplitude.effect / own.amplitude.mean() / EFFECT,
        "latency": latency.effect / DELAY,
        "covered": float(latency.ci_low <= DELAY <= latency.ci_high),
        "shape": abs(np.corrcoef(mean, true.mean(axis=0))[0, 1]),
        "slope": np.polyfit(peaks[has], own.latency[has], 1)[0],
    }


def weak_study(seed: int) -> dict[str, bool]:
    """Tell which analyses find a small change. Only the first must also place it."""
    study, result, inv, _, effects, gaps = analyse(seed, effect=WEAK_EFFECT)
    near = effects[effects.source.isin(np.flatnonzero(gaps <= 25))]
    dspm = mgi.apply_group_inverse(study.evokeds, inv, "dSPM", n_jobs=1)
    options = {"n_permutations": 200, "peaks": False}
    on_sensors = mne.stats.spatio_temporal_cluster_1samp_test(
        np.array([(a.data - b.data).T for a, b in study.evokeds]),
        adjacency=mne.channels.find_ch_adjacency(study.infos[0], "eeg")[0],
        n_permutations=200,
        rng=seed,
    )
    p_values = {
        "``estimate_effects``, within 25 mm of the source": near.p_value,
        'Clusters of "champagne"': mgi.stats.permutation_test(
            result, inv, **options
        ).p_values,
        "Clusters of dSPM": mgi.stats.permutation_test(dspm, inv, **options).p_values,
        "MNE's clusters on the sensors": on_sensors[2],
    }
    return {name: bool((p < 0.0501).any()) for name, p in p_values.items()}


def repeat(function: object, count: int) -> pd.DataFrame:
    """Run some studies, with a row for each."""
    jobs = (delayed(function)(seed) for seed in range(count))
    return pd.DataFrame(Parallel(-1, verbose=5)(jobs))


def main() -> None:
    """Write the tables that are asked for."""
    names = ["changes", "power", "designs"]
    parts = parse_arguments(__doc__, parts={"nargs": "+", "default": names}).parts
    make_cohort(*SMALL), make_cohort(*FULL)
    if "changes" in parts:
        found = repeat(changed_study, 40)
        count, means = found.shape[0], found.mean()
        listed = found.covered.count()
        rows = [
            ["Studies that list the source", f"{listed} of {count}"],
            ["Share shown of the change in amplitude", f"{means.amplitude:.2f}"],
            ["Share shown of the delay", f"{means.latency:.2f}"],
            [
                "95% intervals that hold the delay",
                f"{found.covered.sum():.0f} of {listed}",
            ],
            [
                "Correlation of the mean waveform with the true one",
                f"{means['shape']:.2f}",
            ],
            ["Slope of subjects' latencies on the true ones", f"{means.slope:.2f}"],
            [
                "Studies in which another source seems changed",
                f"{found.other.sum():.0f} of {count}",
            ],
        ]
        write_table("effects", ["Measure", "Value"], rows)
    if "power" in parts:
        found = repeat(weak_study, 20)
        rows = [[name, f"{own.sum()} of {len(own)}"] for name, own in found.items()]
        write_table("effects_power", ["Analysis", "Studies with p < 0.05"], rows)
    if "designs" in parts:
        found = repeat(null_study, 200)
        rows = [
            [name, *(f"{share:.1%}" for share in np.mean(own.tolist(), axis=0))]
            for name, own in found.items()
        ]
        header = [
            "Design",
            "Effects",
            "Clusters of waveforms",
            "Clusters of magnitudes",
        ]
        write_table("designs", header, rows)


if __name__ == "__main__":
    main()
