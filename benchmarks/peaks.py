"""How far the rows of ``stats.find_peaks`` can be believed.

A row is at a source's latency if it is within 10 ms and 12% of it. It is false if no
source lies within 25 mm of it at that latency, or if a nearer row has claimed that
source.
"""

import mne
import numpy as np
from joblib import Parallel, delayed
from realistic import make_cohort, simulate
from results import write_table
from scipy.spatial.distance import cdist
from studies import parse_arguments

import mne_group_inverse as mgi


def score(
    name: str, seed: int, method: str, **options: object
) -> tuple[list, list, list]:
    """Tell which centres a row covers and which rows are false, and get the radii."""
    mne.set_log_level("error")
    study, inv = simulate(name, seed, **options)
    stcs = mgi.apply_group_inverse(study.evokeds, inv, method, n_jobs=1)
    table = mgi.stats.find_peaks(stcs, inv)
    gaps = cdist(table[["mni_x", "mni_y", "mni_z"]], 1e3 * study.positions.mean(axis=0))
    delays = np.abs(table.time.to_numpy()[:, None] - study.latencies)
    gaps[delays > 0.01 + 0.12 * study.latencies] = np.inf
    radii = table.radius_mm.to_numpy()
    is_true = (gaps < 25) & (gaps == gaps.min(axis=0, initial=np.inf))
    return [*(gaps <= radii[:, None]).any(axis=0)], [*~is_true.any(axis=1)], [*radii]


def main() -> None:
    """Write the table."""
    arguments = parse_arguments(__doc__, studies={"type": int, "default": 20})
    make_cohort("eeg64", 24, "ico4")
    run, seeds, rows = Parallel(-1), range(200, 200 + arguments.studies), []
    for method, name in (
        ("champagne", "EEG"),
        ("champagne", "Weak EEG"),
        ("mwe", "EEG"),
    ):
        scores = run(delayed(score)(name, seed, method) for seed in seeds)
        covered, false, radii = map(np.concatenate, zip(*scores, strict=True))
        rows.append([method, name, f"{covered.mean():.0%} of {len(covered)}"])
        rows[-1] += [
            f"{np.median(radii):.1f}",
            f"{false.sum():.0f} of {len(false)}",
            "",
        ]
        if name == "EEG":
            nulls = run(delayed(score)(name, seed, method, moment=0) for seed in seeds)
            rows[-1][-1] = f"{sum(not own[2] for own in nulls)} of {len(seeds)}"
        print(*rows[-1], flush=True)
    header = ["Method", "Study", "Centres covered", "Median radius, mm", "False rows"]
    write_table("peaks", [*header, "Empty on noise"], rows)


if __name__ == "__main__":
    main()
