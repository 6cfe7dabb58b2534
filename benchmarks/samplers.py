"""Whether the chains of "dipoles" and "lp" agree at the defaults, and in what time.

The simulations have 20 subjects each. Run it on an otherwise idle machine.
"""

import time
import warnings

import numpy as np
from real_groups import GROUPS, load
from realistic import simulate
from results import write_table
from studies import parse_arguments

import mne_group_inverse as mgi
from mne_group_inverse._methods.dipoles.method import _MAX_DISAGREEMENT


def fit(evokeds: list, inv: mgi.GroupInverse, method: str) -> tuple[dict, str]:
    """Get the diagnostics, and the seconds."""
    start = time.perf_counter()
    result = mgi.fit_group_inverse(evokeds, inv, method, random_state=0)
    return result.diagnostics, f"{time.perf_counter() - start:.0f}"


def main() -> None:
    """Write the table."""
    seed, rows = parse_arguments(__doc__).seeds[0], []
    warnings.simplefilter("ignore")
    for name in ("MEG", "EEG", *GROUPS):
        study, inv = load(name)[:2] if name in GROUPS else simulate(name, seed, 20)
        dipoles, seconds = fit(study.evokeds, inv, "dipoles")
        windows = dipoles["window_disagreement"]
        agree = f"{(windows <= _MAX_DISAGREEMENT).sum()} of {len(windows)}"
        row = [name.capitalize() if name in GROUPS else name, len(inv)]
        several = sum(len(modes) > 1 for modes in dipoles["modes"])
        row += [agree, f"{windows.max():.2f}", several, seconds]
        lp, seconds = fit(study.evokeds, inv, "lp")
        rows.append([*row, f"{np.max(lp['r_hat']):.2f}", seconds])
        print(*rows[-1], windows.round(2), flush=True)
    header = ["dipoles: windows that agree", "Largest disagreement"]
    header += ["Windows with several modes", "Seconds", "lp: largest R-hat", "Seconds"]
    write_table("samplers", ["Study", "Subjects", *header], rows)


if __name__ == "__main__":
    main()
