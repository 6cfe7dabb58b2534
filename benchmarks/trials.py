"""Single trials, and one subject against a fitted group."""

import copy

import mne
import numpy as np
from mne import beamformer, minimum_norm
from realistic import STUDIES, errors, make_cohort, resize, simulate
from results import write_table
from scipy.spatial.distance import cdist
from studies import run_parts

import mne_group_inverse as mgi
from mne_group_inverse.metrics._study import _PeakFinder

N_SUBJECTS = 8
ACTIVE = (0.15, 0.85)


def meg_cohort() -> mgi.simulation.Cohort:
    """Take the first subjects of the MEG study."""
    return resize(make_cohort(*STUDIES["MEG"][:2]), N_SUBJECTS)


def points_of(src: mne.SourceSpaces, stc: mne.SourceEstimate) -> np.ndarray:
    """Get the template's positions of an estimate's vertices."""
    return np.vstack([s["rr"][v] for s, v in zip(src, stc.vertices, strict=True)])


def round_trip(seeds: list[int]) -> None:
    """Compare the exported operators' estimates with a one-window fit's."""
    for name in ("MEG", "EEG"):
        study, inv = simulate(name, seeds[0])
        evokeds = [evoked.copy().crop(0.08, 0.12) for evoked in study.evokeds]
        for method in ("champagne", "mwe"):
            result = mgi.fit_group_inverse(evokeds, inv, method, pick_ori="vector")
            operators, misses = mgi.make_inverse_operators(result, inv), []
            for evoked, operator, stc in zip(
                evokeds, operators, result.stcs, strict=True
            ):
                found = minimum_norm.apply_inverse(
                    evoked, operator, 1 / 9, "MNE", "vector"
                )
                if stc.data.any():
                    misses.append(
                        np.linalg.norm(found.data - stc.data) / np.linalg.norm(stc.data)
                    )
            print(
                f"{name}, {method}: relative error {np.median(misses):.1e}, "
                f"at worst {max(misses):.1e}",
                flush=True,
            )


def _filters(study: object, subject: int, operator: object, info: mne.Info) -> dict:
    """Get each method's (source, channel), for currents normal to the cortex."""
    epochs, forward = study.epochs[subject], study.forwards[subject]
    probe = mne.EvokedArray(np.eye(info["nchan"]), info)
    cov, options = study.noise_covs[subject], {"lambda2": 1 / 9, "pick_ori": "normal"}
    dspm = minimum_norm.make_inverse_operator(info, forward, cov)
    lcmv = beamformer.make_lcmv(
        info,
        forward,
        mne.compute_covariance(epochs, tmin=ACTIVE[0], tmax=ACTIVE[1]),
        noise_cov=cov,
        pick_ori="max-power",
        reduce_rank=True,
    )
    return {
        "Group": minimum_norm.apply_inverse(
            probe, operator, method="MNE", **options
        ).data,
        "dSPM": minimum_norm.apply_inverse(probe, dspm, method="dSPM", **options).data,
        "LCMV": beamformer.apply_lcmv(probe, lcmv).data,
    }


def single_trials(seeds: list[int]) -> None:
    """Follow two evoked sources 30 mm apart from trial to trial.

    Each method is read within 10 mm of the source: at the vertex whose average is
    largest, and over all vertices, weighted by their averages.
    """
    cohort, scores = meg_cohort(), {}
    places = np.vstack([space["rr"][space["vertno"]] for space in cohort.true_src])
    for seed in seeds:
        options = {"phase_locked": True, "frequency": 8, "random_state": seed}
        first = (
            mgi.simulation.simulate_induced_study(
                cohort, changes=[100], n_trials=2, **options
            )
            .positions[:, 0]
            .mean(axis=0)
        )
        gaps = np.abs(cdist([first], places)[0] - 0.03) + (places[:, 0] * first[0] < 0)
        ring = places[gaps < 0.002]
        second = ring[np.linalg.norm(ring - places.mean(axis=0), axis=1).argmax()]
        pair = {"changes": [100, 100], "centres": np.array([first, second])}
        study = mgi.simulation.simulate_induced_study(cohort, **pair, **options)
        alone = mgi.simulation.simulate_induced_study(
            cohort, **pair, **options, noise=0
        )
        inv = mgi.make_group_inverse(
            study.infos, study.forwards, study.noise_covs, study.src
        )
        evokeds = [epochs.average().crop(-0.2, 0.9) for epochs in study.epochs]
        result = mgi.fit_group_inverse(evokeds, inv, "champagne", window=[ACTIVE])
        during = (study.epochs[0].times >= ACTIVE[0]) & (
            study.epochs[0].times <= ACTIVE[1]
        )
        for s, operator in enumerate(mgi.make_inverse_operators(result, inv)):
            data, courses = (
                study.epochs[s].get_data()[..., during],
                study.time_courses[s][..., during],
            )
            signal = np.hstack(list(alone.epochs[s].get_data()[..., during]))
            joined = np.hstack(list(courses))
            fields = np.linalg.lstsq(
                np.c_[joined.T, np.ones(joined.shape[1])], signal.T
            )[0][:2]
            near = (
                cdist(study.positions[s], points_of(study.src, result.stcs[s])) < 0.01
            )
            for name, filters in _filters(study, s, operator, study.infos[s]).items():
                for k in range(2):
                    rows, wave = filters[near[k]], courses[:, k].mean(axis=0)
                    sizes, truth = rows @ data.mean(axis=0) @ wave, courses[:, k] @ wave
                    readings = rows[np.abs(sizes).argmax()], sizes @ rows
                    for reading, one in zip(("Vertex", "Patch"), readings, strict=True):
                        correlation = abs(np.corrcoef(one @ data @ wave, truth)[0, 1])
                        passed = np.abs(fields @ one)
                        scores.setdefault((name, reading), []).append(
                            (correlation, passed[1 - k] / passed[k])
                        )
    rows = [
        [*key, *(f"{x:.2f}" for x in np.median(values, axis=0))]
        for key, values in scores.items()
    ]
    write_table(
        "single_trials", ["Method", "Read at", "Correlation", "Crosstalk"], rows
    )


def patient(seeds: list[int]) -> None:
    """Solve six more subjects against a group of 24, and alone, on weak EEG."""
    scores, gaps = [], []
    for seed in seeds:
        study, _ = simulate("Weak EEG", seed, 30)
        inputs = study.infos, study.forwards, study.noise_covs
        inv = mgi.make_group_inverse(*(part[:24] for part in inputs), study.src)
        group = mgi.fit_group_inverse(study.evokeds[:24], inv, "champagne")
        new = copy.copy(study)
        for name in ("evokeds", "true_stcs", "positions", "time_courses"):
            setattr(new, name, getattr(study, name)[24:])
        for other in range(100, 200):  # a strong source, away from the group's
            extra = simulate(
                "EEG", other, 30, latencies=[0.2], prevalence=1, noise=0, moment=1e-7
            )[0]
            if (
                extra.positions.shape[1] == 1
                and cdist(extra.positions[0], study.positions[0]).min() > 0.04
            ):
                break
        stcs = {"alone": [], "prior": []}
        for s in range(24, 30):
            one = mgi.make_group_inverse(*(part[s] for part in inputs), study.src)
            evoked = study.evokeds[s].copy()
            for key, params in (("alone", {}), ("prior", {"prior": group})):
                stcs[key] += mgi.apply_group_inverse(
                    [evoked], one, "champagne", verbose="error", **params
                )
            evoked.data += extra.evokeds[s].data
            (stc,) = mgi.apply_group_inverse([evoked], one, "champagne", prior=group)
            finder, due = _PeakFinder(points_of(study.src, stc)), np.ones(1)
            gaps += finder.errors(
                stc.crop(0.2, 0.2).data[:, 0], extra.positions[s], due, due > 0
            )
        scores.append([errors(new, estimates)[1] for estimates in stcs.values()])
    alone, helped = np.mean(scores, axis=0)
    print(
        f"A new subject's peak error: {helped:.1f} mm against the group, {alone:.1f} "
        f"alone. Its own source: median {1e3 * np.median(gaps):.1f} mm, "
        f"{(np.array(gaps) < 0.02).sum()} of {len(gaps)} within 20 mm",
        flush=True,
    )


def main() -> None:
    """Run the parts that are asked for."""
    parts = {f.__name__: f for f in (round_trip, single_trials, patient)}
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
