"""What departs from the usual study: odd subjects, odd responses, and other uses."""

import copy

import calibration
import false_alarms
import mne
import numpy as np
import templates
import trials
from real_groups import score_maps
from realistic import (
    SCORES,
    SEED,
    STUDIES,
    make_cohort,
    make_study,
    points_of,
    simulate,
    subject_error,
)
from scipy.spatial.distance import cdist
from tables import Table, count

import mne_group_inverse as mgi

SEEDS = range(SEED, SEED + 3)


@SCORES.cache
def private_sources(seed: int) -> list[float]:
    """Give five MEG subjects a source that they alone have, and get its error in mm."""
    cohort, rng = make_cohort(*STUDIES["MEG"][:2]), np.random.default_rng([seed, 1])
    study, inv = simulate("MEG", seed)
    shared, places = study.positions.mean(axis=0), []
    for subject, latency in enumerate(latencies := np.unique(study.latencies)):
        options = dict(latencies=[latency], duration=0.05, prevalence=1, noise=0)
        options |= dict(jitter=0, random_state=rng)
        place = shared[:1]
        while cdist(place, shared).min() < 0.04:
            draw = mgi.simulation.simulate_realistic_study(cohort, **options)
            place = draw.positions[0, :1]
        added = mgi.simulation.simulate_realistic_study(
            cohort, centres=place, **options
        )
        study.evokeds[subject].data += added.evokeds[subject].data
        places.append(place)
    stcs = mgi.morph_to_template(mgi.apply_group_inverse(study.evokeds, inv), inv)
    points, errors = points_of(study.src, stcs[0]), []
    smoother = np.exp(-0.5 * (cdist(points, points) / 0.006) ** 2)
    smoother[:, cdist(points, shared).min(axis=1) < 0.02] = 0
    for stc, place, latency in zip(stcs, places, latencies, strict=False):
        values = smoother @ stc.crop(latency, latency).data[:, 0]
        gap = 1e3 * np.linalg.norm(points[values.argmax()] - place)
        errors.append(gap if values.any() else np.inf)
    return errors


@SCORES.cache
def mirror_image(name: str, seed: int) -> float:
    """Let both sides respond, and then one. Get the other's share of that response."""
    sides = np.array([[-0.052, -0.022, 0.008], [0.052, -0.022, 0.008]])
    options = {"latencies": [0.1, 0.1, 0.3], "centres": sides[[0, 1, 0]]}
    study, inv = simulate(name, seed, 12, **options)
    stc = mgi.fit_group_inverse(study.evokeds, inv).group_stc.crop(0.3, 0.3)
    true, false = (cdist(sides, points_of(study.src, stc)) < 0.025) @ stc.data[:, 0]
    return false / true


@SCORES.cache
def noise_alone(name: str, seed: int) -> list[bool]:
    """Tell which subjects get a source in a study that has none."""
    study, inv = simulate(name, seed, moment=0)
    return [stc.data.any() for stc in mgi.apply_group_inverse(study.evokeds, inv)]


@SCORES.cache
def wide_patches(seed: int) -> float:
    """Get a subject's peak error for patches with a radius of 40 mm."""
    options = {"latencies": [0.1, 0.3], "radius": (0.04, 0.04), "moment": 300e-9}
    study, inv = simulate("MEG", seed, **options)
    return subject_error(study, mgi.apply_group_inverse(study.evokeds, inv))


@SCORES.cache
def newcomers(seed: int) -> list[float]:
    """Get the peak error of six more subjects: alone, and against a group of 24."""
    study = make_study("Weak EEG", seed, 30)
    inputs = study.infos, study.forwards, study.noise_covs
    inv = mgi.make_group_inverse(*(part[:24] for part in inputs), study.src)
    group, new = mgi.fit_group_inverse(study.evokeds[:24], inv), copy.copy(study)
    for name in ("evokeds", "true_stcs", "positions", "time_courses"):
        setattr(new, name, getattr(study, name)[24:])
    alone, helped = [], []
    for s in range(24, 30):
        one = mgi.make_group_inverse(*(part[s] for part in inputs), study.src)
        alone += mgi.apply_group_inverse([study.evokeds[s]], one)
        helped += mgi.apply_group_inverse([study.evokeds[s]], one, prior=group)
    return [subject_error(new, alone), subject_error(new, helped)]


@SCORES.cache
def misregistered(name: str, seed: int) -> list[bool]:
    """Move three subjects' sensors by 30 mm, and tell which are warned of."""
    study, rng = make_study(name, seed), np.random.default_rng(seed)
    forwards = list(study.forwards)
    forwards[:3] = [false_alarms.misregistered(study, s, rng) for s in range(3)]
    inv = mgi.make_group_inverse(study.infos, forwards, study.noise_covs, study.src)
    with mne.use_log_level("warning"):
        warned = false_alarms.named(
            lambda: mgi.apply_group_inverse(study.evokeds, inv), len(inv), "disagrees"
        )
    return [s in warned for s in range(3)]


def measure() -> Table:
    """Run every case."""

    def both(function: object) -> np.ndarray:
        return np.hstack([function(n, seed) for n in ("MEG", "EEG") for seed in SEEDS])

    private = np.hstack(list(map(private_sources, SEEDS)))
    alone, helped = np.mean(list(map(newcomers, SEEDS)), axis=0)
    on_cortex, on_template = np.mean(list(map(templates.compare, SEEDS)), axis=0)
    followed = list(map(trials.follow, SEEDS))
    ours, dspm = (np.median([one[key] for one in followed]) for key in followed[0])
    seeds = range(SEED, SEED + 6)
    given, true = np.hstack(list(map(calibration.neighbourhoods, seeds)))
    table: Table = [
        ["Case", "Value"],
        ["A source of one subject alone is found within 15 mm", count(private <= 15)],
        ["Subjects who get a source from noise alone", count(both(noise_alone))],
        ["A coregistration 30 mm off is warned of", count(both(misregistered))],
    ]
    errors = {
        "for patches of 40 mm radius": np.mean(list(map(wide_patches, SEEDS))),
        "of a new subject in weak EEG, alone": alone,
        "of the same, with the group as ``prior``": helped,
        "of MEG in heads of many sizes, with MRIs": on_cortex,
        "of the same, on the fitted template": on_template,
        "of the real N170, in the group's mean map": score_maps("champagne")["N170"][1],
    }
    table += [[f"Peak error {name}", f"{mm:.0f} mm"] for name, mm in errors.items()]
    mirror = both(mirror_image).max()
    table.append(["A lone source's mirror image, at most", f"{mirror:.1%} of it"])
    table.append(["Correlation with single trials' amplitudes", f"{ours:.2f}"])
    table.append(["The same for dSPM", f"{dspm:.2f}"])
    for low, high in ((0.05, 0.3), (0.3, 0.7), (0.7, 1)):
        band = (low < given) & (given <= high)
        case = (
            f'Regions that hold a source where "dipoles" says {given[band].mean():.0%}'
        )
        table.append([case, f"{true[band].mean():.0%}"])
    return table
