"""The time of a joint solve, beside that of MNE's dSPM for one subject after another.

Both begin from forwards in memory, and use every core. Run it on an otherwise idle
machine.
"""

import time

import mne
import numpy as np
from realistic import simulate
from results import write_table
from studies import parse_arguments

import mne_group_inverse as mgi


def seconds(study: mgi.simulation.Study, method: str | None) -> float:
    """Time both of our calls, or (None) both of MNE's for each subject."""
    start = time.perf_counter()
    if method is None:
        for evoked, *inputs in zip(
            study.evokeds, study.forwards, study.noise_covs, strict=True
        ):
            operator = mne.minimum_norm.make_inverse_operator(evoked.info, *inputs)
            mne.minimum_norm.apply_inverse(evoked, operator)
    else:
        inv = mgi.make_group_inverse(
            study.infos, study.forwards, study.noise_covs, study.src
        )
        mgi.apply_group_inverse(study.evokeds, inv, method)
    return time.perf_counter() - start


def main() -> None:
    """Write the table, with the medians of five runs."""
    seed, rows = parse_arguments(__doc__).seeds[0], []
    for name in ("MEG", "EEG"):
        study = simulate(name, seed)[0]
        runs = [
            [seconds(study, m) for m in (None, "champagne", "mwe")] for _ in range(5)
        ]
        theirs, *ours = np.median(runs, axis=0)
        rows.append(
            [name, f"{theirs:.1f}", *(f"{t:.1f} ({t / theirs:.2f})" for t in ours)]
        )
    write_table("against_mne", ["Study", "MNE's dSPM", "champagne", "mwe"], rows)


if __name__ == "__main__":
    main()
