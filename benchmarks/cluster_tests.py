"""The false positives, the power and the precision of ``stats.permutation_test``.

Each study has 12 subjects with 64 electrodes and a template head (ico3), and two
conditions with the same five responses and their own filtered noise. To measure power,
the first condition gets one more source, at 200 ms, whose strength rises from subject
to subject: that is the covariate, and the upper half is one group.
"""

import mne
import numpy as np
from joblib import Parallel, delayed
from realistic import make_cohort
from results import write_table
from scipy import stats
from studies import parse_arguments

import mne_group_inverse as mgi

N_SUBJECTS, N_PERMUTATIONS, MOMENT = 12, 256, 80e-9
COVARIATE = np.linspace(0, 1, N_SUBJECTS)
GROUPS = COVARIATE < 0.5
DESIGNS = {
    "Conditions": {},
    "Two groups": {"groups": GROUPS, "conditions": 0},
    "Covariate": {"covariate": COVARIATE, "conditions": 0},
}


def simulate(seed: int, has_effect: bool) -> tuple[list, mgi.GroupInverse, np.ndarray]:
    """Make each subject's conditions, the operator, and the place of the effect."""
    mne.set_log_level("error")
    cohort, rng = make_cohort("eeg64", N_SUBJECTS, "ico3"), np.random.default_rng(seed)

    def record(**options: object) -> mgi.simulation.RealisticStudy:
        return mgi.simulation.simulate_realistic_study(
            cohort, random_state=rng.integers(2**31), **options
        )

    common, noises = record(noise=0), [record(moment=0), record(moment=0)]
    effect = record(noise=0, latencies=[0.2], prevalence=1, moment=MOMENT)
    pairs = [[noise.evokeds[s] for noise in noises] for s in range(N_SUBJECTS)]
    for s, (first, second) in enumerate(pairs):
        second.data += common.evokeds[s].data
        first.data += common.evokeds[s].data
        first.data += has_effect * COVARIATE[s] * effect.evokeds[s].data
    inv = mgi.make_group_inverse(common.infos, common.forwards, noises[0].noise_covs)
    return pairs, inv, effect.positions.mean(axis=0)


def test_jointly(
    pairs: list, inv: mgi.GroupInverse, method: str, order: np.ndarray
) -> list:
    """Get, for each design, the rows of the cells in significant clusters."""
    stcs, found = mgi.apply_group_inverse(pairs, inv, method, n_jobs=1), []
    for options in DESIGNS.values():
        options = {k: v if k == "conditions" else v[order] for k, v in options.items()}
        test = mgi.stats.permutation_test(
            stcs, inv, n_permutations=N_PERMUTATIONS, **options
        )
        found.append(significant_rows(test.clusters, test.p_values))
    return found


def test_dspm(pairs: list, inv: mgi.GroupInverse) -> list:
    """Do the same with dSPM and MNE's tests, at the same threshold."""
    aligned = mgi.morph_to_template(mgi.apply_group_inverse(pairs, inv, "dSPM"), inv)
    data = np.array([[stc.data.T for stc in pair] for pair in aligned])
    src = make_cohort("eeg64", N_SUBJECTS, "ico3").src
    options = {
        "adjacency": mne.spatial_src_adjacency(src),
        "n_permutations": N_PERMUTATIONS,
        "buffer_size": None,
    }
    critical, split = (
        stats.f.isf(0.05, 1, N_SUBJECTS - 2),
        [data[GROUPS, 0], data[~GROUPS, 0]],
    )

    def regress(*parts: np.ndarray) -> np.ndarray:
        values, scores = np.vstack(parts), stats.zscore(COVARIATE)
        r = scores @ values / N_SUBJECTS / np.maximum(values.std(axis=0), 1e-12)
        return (N_SUBJECTS - 2) * r**2 / (1 - r**2)

    with np.errstate(invalid="ignore"):  # vertices that the forward lacks
        outcomes = [
            mne.stats.spatio_temporal_cluster_1samp_test(
                data[:, 0] - data[:, 1], stats.t.isf(0.025, N_SUBJECTS - 1), **options
            ),
            mne.stats.spatio_temporal_cluster_test(split, critical, **options),
            mne.stats.spatio_temporal_cluster_test(
                split, critical, stat_fun=regress, **options
            ),
        ]
    return [significant_rows(*outcome[1:3]) for outcome in outcomes]


def significant_rows(clusters: list, p_values: np.ndarray) -> np.ndarray:
    """List the row of each cell of the significant clusters."""
    kept = [rows for (_, rows), p in zip(clusters, p_values, strict=True) if p <= 0.05]
    return np.concatenate([np.zeros(0, int), *kept])


def null_study(seed: int, method: str) -> list[bool]:
    """Tell which designs reject. The labels are dealt anew, as the heads stay."""
    order = np.random.default_rng([1, seed]).permutation(N_SUBJECTS)
    pairs, inv, _ = simulate(seed, has_effect=False)
    return [len(rows) > 0 for rows in test_jointly(pairs, inv, method, order)]


def effect_study(seed: int, method: str) -> np.ndarray:
    """Get (our test or MNE's, design): the clusters' mean distance from the effect."""
    pairs, inv, centres = simulate(seed, has_effect=True)
    src = make_cohort("eeg64", N_SUBJECTS, "ico3").src
    points = np.vstack([space["rr"][space["vertno"]] for space in src])
    gaps = 1e3 * np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1)
    found = (
        test_jointly(pairs, inv, method, np.arange(N_SUBJECTS)),
        test_dspm(pairs, inv),
    )
    return np.array(
        [[gaps[r].mean() if len(r) else np.nan for r in own] for own in found]
    )


def main() -> None:
    """Write the table."""
    arguments = parse_arguments(
        __doc__,
        nulls={"type": int, "default": 200},
        effects={"type": int, "default": 20},
        method={"default": "champagne"},
    )
    make_cohort("eeg64", N_SUBJECTS, "ico3")
    run, method = Parallel(-1, verbose=5), arguments.method
    gaps = np.array(
        run(delayed(effect_study)(1000 + k, method) for k in range(arguments.effects))
    )
    rejections = np.sum(
        run(delayed(null_study)(k, method) for k in range(arguments.nulls)), axis=0
    )
    rows = []
    for index, name in enumerate(DESIGNS):
        rows.append([name, f"{rejections[index]} of {arguments.nulls}"])
        for own in gaps[:, :, index].T:
            hits = own[np.isfinite(own)]
            distance = f"{np.median(hits):.0f}" if len(hits) else ""
            rows[-1] += [f"{len(hits)} of {len(own)}", distance]
    header = ["Design", "False positives", "Found", "mm off", "dSPM: found", "mm off"]
    write_table("cluster_tests", header, rows)


if __name__ == "__main__":
    main()
