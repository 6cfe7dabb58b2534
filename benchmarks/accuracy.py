"""How far each method's maps are from the truth, on whole epochs at the defaults."""

import time
from functools import cache, lru_cache

import numpy as np
from real_groups import score_maps
from realistic import SCORES, SEED, STUDIES, simulate, solve
from rivals import RIVALS
from tables import Table

import mne_group_inverse as mgi
from mne_group_inverse._methods import METHODS

N_SUBJECTS = 12
_simulate = lru_cache(1)(simulate)


@cache
def _compile(method: str) -> None:
    """Solve a small study, so that Numba's compiling is not timed."""
    solve(*simulate("EEG", SEED, 3), method)


@SCORES.cache
def score(method: str, name: str, seed: int) -> dict[str, float]:
    """Get the scores of ``score_study``, and the seconds of the processor."""
    _compile(method)
    study, inv = _simulate(name, seed, N_SUBJECTS)
    start = time.process_time()
    stcs = solve(study, inv, method)
    seconds = time.process_time() - start
    return mgi.metrics.score_study(study, stcs) | {"seconds": seconds}


def joint_and_separate() -> Table:
    """Compare the two main methods with two that take a subject at a time."""
    methods, measures = ("champagne", "mwe", "lasso", "dSPM"), ("group", "subject")
    table: Table = [["Study", "Method", "The group's mean map", "A subject's map"]]
    for name in STUDIES:
        scores = [[score(m, name, SEED + k) for m in methods] for k in range(6)]
        for method, studies in zip(methods, zip(*scores, strict=True), strict=True):
            errors = [[1e3 * s[f"{m}_peak_error"] for s in studies] for m in measures]
            cells = (
                f"{np.mean(one):.1f} ± {np.std(one, ddof=1) / len(one) ** 0.5:.1f}"
                for one in errors
            )
            table.append([name, method, *cells])
    return table


def all_methods() -> Table:
    """Rank all methods and rivals by their earth mover's distance."""
    methods, rows = [*METHODS, *RIVALS], []
    scores = [[score(m, name, SEED) for m in methods] for name in ("MEG", "EEG")]
    distances, seconds = (
        np.array([[one[key] for one in study] for study in scores])
        for key in ("earth_movers_distance", "seconds")
    )
    seconds = seconds.sum(axis=0)
    for index in distances.sum(axis=0).argsort():
        share, error = np.mean(list(score_maps(methods[index]).values()), axis=0)
        cost = float(f"{seconds[index] / seconds[methods.index('champagne')]:.1g}")
        simulated = (f"{1e3 * distance:.0f}" for distance in distances[:, index])
        real = f"{share:.0%}", f"{error:.0f}"
        rows.append([methods[index], *simulated, *real, f"{cost:g}"])
    real = "Real: share nearby", "Real: peak, mm"
    return [["Method", "MEG, mm", "EEG, mm", *real, "Relative time"], *rows]
