"""Induced power: where it is found, and how often a test is wrong."""

from collections import defaultdict
from itertools import product

import mne
import numpy as np
from mne import beamformer
from realistic import make_cohort
from results import write_table
from studies import run_parts
from trials import ACTIVE, meg_cohort, points_of

import mne_group_inverse as mgi
from mne_group_inverse.metrics._study import _PeakFinder

BAND, REST = (14, 26), (-0.85, -0.15)
RISES = np.array([1, 1, 0])
N_NULLS = 200


def _beamformers(study: object, subject: int, covs: tuple) -> dict:
    """Contrast with a common filter, as MNE's tutorials on LCMV and DICS do."""
    epochs, forward = study.epochs[subject], study.forwards[subject]
    options = {"pick_ori": "max-power", "reduce_rank": True}
    common = covs[0] + covs[1]
    filters = beamformer.make_lcmv(
        epochs.info, forward, common, noise_cov=covs[1], **options
    )
    active, rest = (beamformer.apply_lcmv_cov(cov, filters) for cov in covs)
    maps = {"LCMV": active / rest}
    epochs, freqs = epochs.copy().pick("grad"), np.geomspace(*BAND, 5)
    both, *csds = (
        mne.time_frequency.csd_morlet(epochs, freqs, *span, decim=10).mean()
        for span in ((REST[0], ACTIVE[1]), ACTIVE, REST)
    )
    filters = beamformer.make_dics(
        epochs.info, forward, both, noise_csd=csds[1], real_filter=True, **options
    )
    active, rest = (beamformer.apply_dics_csd(csd, filters)[0] for csd in csds)
    maps["DICS"] = active / rest
    for stc in maps.values():
        stc.data = np.log(stc.data)
    return maps


def _covariances(epochs: list, *spans: tuple, trials: slice = slice(None)) -> list:
    """Get every subject's covariance in each span."""
    return [
        [mne.compute_covariance(own[trials], tmin=a, tmax=b) for own in epochs]
        for a, b in spans
    ]


def _prepare(study: mgi.simulation.InducedStudy) -> tuple[mgi.GroupInverse, list]:
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    passed = [epochs.copy().filter(*BAND) for epochs in study.epochs]
    return mgi.make_group_inverse(*inputs), passed


def accuracy(seeds: list[int]) -> None:
    """Find two rhythms that grow and one that fades."""
    cohort, found = meg_cohort(), defaultdict(list)
    for moment, seed in product((60, 20), seeds):
        study = mgi.simulation.simulate_induced_study(
            cohort, moment=moment * 1e-9, random_state=seed
        )
        inv, passed = _prepare(study)
        active, rest = _covariances(passed, ACTIVE, REST)
        ours = [
            mgi.apply_group_inverse_cov(active, inv, baseline=rest, relative=relative)
            for relative in (False, True)
        ]
        for s, pair in enumerate(zip(*ours, strict=True)):
            finder = _PeakFinder(points_of(study.src, pair[0]))
            maps = dict(zip(("Group", "Group, relative"), pair, strict=True))
            for name, stc in (
                maps | _beamformers(study, s, (active[s], rest[s]))
            ).items():
                errors = []
                for sign, due in ((1, RISES), (-1, 1 - RISES)):
                    values = np.maximum(sign * stc.data[:, 0], 0)
                    errors += finder.errors(values, study.positions[s], due, due > 0)
                found[moment, name].append(1e3 * np.array(errors))
        print(moment, seed, flush=True)
    rows = []
    for key, values in found.items():
        errors = np.array(values)
        cells = (
            errors.mean(),
            errors[:, :2].mean(),
            errors[:, 2].mean(),
            np.median(errors),
        )
        rows.append([*key, *(f"{cell:.1f}" for cell in cells)])
    write_table("induced", ["nA m", "Method", "All", "Rises", "Fall", "Median"], rows)


def nulls(seeds: list[int]) -> None:
    """Test differences that are not there, beside rhythms that do change at time 0."""
    cohort, found = make_cohort("opm", 8, "ico3"), defaultdict(list)
    for seed in range(seeds[0], seeds[0] + N_NULLS):
        study = mgi.simulation.simulate_induced_study(
            cohort, moment=60e-9, n_trials=32, random_state=seed
        )
        inv, passed = _prepare(study)
        early, late, rest = _covariances(passed, (-0.85, -0.5), (-0.5, -0.15), REST)
        designs = {"Two halves of the baseline": (early, late)}
        for name, n in (("equal trials", 16), ("24 and 8 trials", 24)):
            parts = [
                _covariances(passed, ACTIVE, trials=part)[0]
                for part in (slice(n), slice(n, None))
            ]
            designs[f"Two conditions, {name}"] = list(zip(*parts, strict=True)), rest
        for name, (covs, baseline) in designs.items():
            with mne.use_log_level("error"):
                result = mgi.fit_group_inverse(
                    covs, inv, "champagne", baseline=baseline
                )
                found[name].append(_test(result, inv))
        print(seed, {name: np.sum(own, 0) for name, own in found.items()}, flush=True)
    rows = [[k, *(f"{x:.1%}" for x in np.mean(v, axis=0))] for k, v in found.items()]
    header = ["No true difference", "Maps not empty", "A cluster", "An effect"]
    write_table("power_nulls", header, rows)


def _test(result: mgi.GroupInverseResult, inv: mgi.GroupInverse) -> list[bool]:
    """Tell if there is any estimate, any significant cluster, and any such effect."""
    if not np.any(result.explained_variance):
        return [False] * 3
    test = mgi.stats.permutation_test(result, inv)
    table = mgi.stats.find_peaks(result, inv, min_stability=0)
    has_effect = False
    if len(table):
        waves = mgi.extract_waveforms(result, inv, table)
        effects = mgi.stats.estimate_effects(waves, conditions=waves.conditions[:2])
        has_effect = bool((effects.p_value <= 0.05).any())
    return [True, bool((test.p_values <= 0.05).any()), has_effect]


def main() -> None:
    """Run the parts that are asked for."""
    parts = {f.__name__: f for f in (accuracy, nulls)}
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
