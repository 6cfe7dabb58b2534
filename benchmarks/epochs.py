"""The two main methods on whole epochs: accuracy, individuals, and awkward activity."""

import numpy as np
from real_groups import RESPONSES, score_real
from realistic import STUDIES, errors, make_cohort, simulate, solve
from results import write_table
from scipy.spatial.distance import cdist
from studies import run_parts

import mne_group_inverse as mgi

METHODS = ("champagne", "mwe", "dSPM")
AWKWARD = {
    "Sustained: one response, 300 ms wide": {"latencies": [0.28], "duration": 0.3},
    "Widespread: patches of 40 mm radius": {
        "latencies": [0.1, 0.3],
        "radius": (0.04, 0.04),
        "moment": 300e-9,
    },
}


def accuracy(name: str, cases: dict[str, tuple[str, dict]], seeds: list[int]) -> None:
    """Write all five scores of each method in some studies."""
    rows = []
    for title, (kind, options) in cases.items():
        scores = {method: [] for method in METHODS}
        for seed in seeds:
            study, inv = simulate(kind, seed, **options)
            for method, own in scores.items():
                own.append(mgi.metrics.score_study(study, solve(study, inv, method)[0]))
        for method, own in scores.items():
            means = [np.mean([s[key] for s in own if key in s]) for key in own[0]]
            cells = [f"{1e3 * mean:.1f}" for mean in means[:3]]
            rows.append([title, method, *cells, *(f"{x:.2f}" for x in means[3:])])
    header = "Group peak", "Subject peak", "EMD", "Time course", "Invented"
    write_table(name, ["Study", "Method", *header], rows)


def real() -> None:
    """Write each response's share and peak error."""
    rows = [
        [method, *(f"{a:.0%} / {b:.0f}" for a, b in score_real(method)[0].values())]
        for method in METHODS
    ]
    write_table("real_groups", ["Method", *RESPONSES], rows)


def individuals(seeds: list[int]) -> None:
    """Give five subjects a source of their own, and each half of the group another."""
    cohort, found = make_cohort(*STUDIES["MEG"][:2], "ico4"), {}

    def extra(latency: float, **options: object) -> mgi.simulation.RealisticStudy:
        return mgi.simulation.simulate_realistic_study(
            cohort, latencies=[latency], duration=0.05, prevalence=1, noise=0, **options
        )

    for seed in seeds:
        study, inv = simulate("MEG", seed)
        rng, taken = np.random.default_rng([seed, 1]), study.positions.mean(axis=0)
        places = []
        while len(places) < 6:  # well seen, and away from the group's sources
            place = extra(0.1, jitter=0, random_state=rng).positions[0, :1]
            if cdist(place, taken).min() > 0.04:
                places.append(place)
        points = np.vstack([own["rr"][own["vertno"]] for own in cohort.true_src])
        gaps = np.abs(cdist(places[5], points)[0] - 0.025)
        same_side = points[:, 0] * places[5][0, 0] > 0
        places.append(points[[np.where(same_side, gaps, 1).argmin()]])
        owners = [[0], [1], [2], [3], [4], range(0, 16, 2), range(1, 16, 2)]
        latencies = [*np.unique(study.latencies), 0.46, 0.46]
        for place, subjects, latency in zip(places, owners, latencies, strict=True):
            added = extra(latency, centres=place, jitter=0, random_state=rng)
            for s in subjects:
                study.evokeds[s].data += added.evokeds[s].data
        for method in METHODS[:2]:
            aligned = mgi.morph_to_template(solve(study, inv, method)[0], inv)
            found.setdefault(method, []).append(
                [
                    _gap(study, sum(aligned[s] for s in subjects), place, latency)
                    for place, subjects, latency in zip(
                        places, owners, latencies, strict=True
                    )
                ]
            )
    for method, own in found.items():
        alone, halves = np.split(1e3 * np.array(own), [5], axis=1)
        print(
            f"{method}: {(alone < 15).sum()} of {alone.size} sources of one subject "
            f"within 15 mm (median {np.median(alone):.1f}); halves within "
            f"{halves.mean():.1f} mm, at worst {halves.max():.1f}",
            flush=True,
        )


def _gap(study: object, stc: object, place: np.ndarray, latency: float) -> float:
    """Measure from a place to the peak of the map away from the group's sources."""
    points = np.vstack([own["rr"][own["vertno"]] for own in study.src])
    values = np.abs(stc.copy().crop(latency, latency).data[:, 0])
    values[cdist(points, study.positions.mean(axis=0)).min(axis=1) < 0.02] = 0
    smooth = np.exp(-0.5 * (cdist(points, points) / 0.006) ** 2) @ values
    return np.linalg.norm(points[smooth.argmax()] - place) if values.any() else 0.1


def noise(seeds: list[int]) -> None:
    """Give the peak, in nA m, of each subject in whom noise alone yields a source."""
    for name in ("MEG", "EEG"):
        peaks = {method: [] for method in METHODS[:2]}
        for seed in seeds:
            study, inv = simulate(name, seed, moment=0)
            for method, own in peaks.items():
                totals = [abs(s).data.sum(axis=0) for s in solve(study, inv, method)[0]]
                own += [round(1e9 * total.max()) for total in totals if total.any()]
        print(name, f"noise in {len(seeds) * len(inv)} subjects:", peaks, flush=True)


def windows(seeds: list[int]) -> None:
    """Compare windows with one solve of the whole epoch."""
    for name in ("MEG", "EEG"):
        study, inv = simulate(name, seeds[0])
        for method in METHODS[:2]:
            found = errors(study, solve(study, inv, method, window=None)[0])
            print(name, method, "in one window:", found.round(1), flush=True)


def main() -> None:
    """Run the parts that are asked for."""
    parts = {
        "accuracy": lambda seeds: accuracy(
            "epochs", {name: (name, {}) for name in STUDIES}, seeds
        ),
        "awkward": lambda seeds: accuracy(
            "awkward", {name: ("MEG", own) for name, own in AWKWARD.items()}, seeds
        ),
        "real": lambda _: real(),
        "individuals": individuals,
        "noise": noise,
        "windows": windows,
    }
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
