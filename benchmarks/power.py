"""Induced power: where it is found, and how often a test is wrong."""

import mne
import numpy as np
from mne import beamformer
from realistic import SCORES, SEED, STUDIES, make_cohort, points_of, resize
from tables import Table, count

import mne_group_inverse as mgi
from mne_group_inverse.metrics._scores import _PeakFinder

BAND, ACTIVE, REST = (14, 26), (0.15, 0.85), (-0.85, -0.15)
RISES = np.array([1, 1, 0])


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
        [mne.compute_covariance(one[trials], tmin=a, tmax=b) for one in epochs]
        for a, b in spans
    ]


def _prepare(study: mgi.simulation.InducedStudy) -> tuple[mgi.GroupInverse, list]:
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    passed = [epochs.copy().filter(*BAND) for epochs in study.epochs]
    return mgi.make_group_inverse(*inputs), passed


@SCORES.cache
def locate(seed: int) -> dict[str, list[float]]:
    """Get each method's errors for two rhythms that grow and one that fades."""
    cohort, found = resize(make_cohort(*STUDIES["MEG"][:2]), 8), {}
    study = mgi.simulation.simulate_induced_study(cohort, random_state=seed)
    inv, passed = _prepare(study)
    active, rest = _covariances(passed, ACTIVE, REST)
    ours = {
        name: mgi.apply_group_inverse_cov(active, inv, baseline=rest, relative=relative)
        for name, relative in (("champagne", False), ("champagne, in dB", True))
    }
    for s in range(len(inv)):
        maps = {name: stcs[s] for name, stcs in ours.items()}
        maps |= _beamformers(study, s, (active[s], rest[s]))
        finder = _PeakFinder(points_of(study.src, maps["champagne"]))
        for name, stc in maps.items():
            for sign, due in ((1, RISES), (-1, 1 - RISES)):
                values = np.maximum(sign * stc.data[:, 0], 0)
                errors = finder.errors(values, study.positions[s], due, due > 0)
                found.setdefault(name, []).extend(errors)
    return found


@SCORES.cache
def null_study(seed: int) -> dict[str, list[bool]]:
    """Test differences that are not there, beside rhythms that do change at time 0."""
    study = mgi.simulation.simulate_induced_study(
        make_cohort("opm", 8, "ico3"), moment=60e-9, n_trials=32, random_state=seed
    )
    inv, passed = _prepare(study)
    (rest,), rejects = _covariances(passed, REST), {}
    for n in (16, 24):
        parts = (slice(n), slice(n, None))
        first, second = (_covariances(passed, ACTIVE, trials=part)[0] for part in parts)
        covs = list(zip(first, second, strict=True))
        result = mgi.fit_group_inverse(covs, inv, baseline=rest)
        rejects[f"{n} trials against {32 - n}"] = _test(result, inv)
    return rejects


def _test(result: mgi.GroupInverseResult, inv: mgi.GroupInverse) -> list[bool]:
    """Tell if any cluster is significant, and any effect."""
    test = mgi.stats.permutation_test(result, inv)
    table = mgi.stats.find_peaks(result, inv)
    has_effect = False
    if len(table):
        waves = mgi.extract_waveforms(result, inv, table)
        effects = mgi.stats.estimate_effects(waves, conditions=waves.conditions[:2])
        has_effect = bool((effects.p_value <= 0.05).any())
    return [bool((test.p_values <= 0.05).any()), has_effect]


def measure() -> Table:
    """List the sources that are found, and the false positives."""
    table: Table = [["Measure", "Of", "Value"]]
    found = [locate(SEED + k) for k in range(4)]
    for name in found[0]:
        errors = 1e3 * np.hstack([one[name] for one in found])
        table.append(["Sources within 15 mm", name, count(errors <= 15)])
    nulls = [null_study(SEED + k) for k in range(200)]
    for name in nulls[0]:
        shares = np.mean([one[name] for one in nulls], axis=0)
        for test, share in zip(("clusters", "effects"), shares, strict=True):
            table.append([f"False positives, {name}", test, f"{share:.1%}"])
    return table
