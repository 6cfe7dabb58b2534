"""Check the GPU against the CPU, and time both. It needs no download.

The exit status is 1 if their estimates differ by more than 1e-4 of the peak. With
``--emulate``, the tests' stand-in for CuPy counts calls and waits on a smaller group.

The CPU's screening takes "mwe" along another path, so it is off for the comparison.
"""

import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from realistic import make_cohort, resize
from studies import parse_arguments
from tables import format_table

import mne_group_inverse as mgi
from mne_group_inverse._methods.wasserstein import solver

TOLERANCE = 1e-4
#: The method, the subjects, and the span in seconds. "mwe" takes one of its windows.
CASES = [("champagne", 24, None), ("champagne", 200, None), ("mwe", 24, (0.08, 0.11))]


def prepare(n_subjects: int, span: tuple | None) -> tuple[list, mgi.GroupInverse]:
    """Simulate EEG. The subjects have eight true heads between them."""
    cohort = resize(make_cohort("eeg64", 8), n_subjects)
    study = mgi.simulation.simulate_realistic_study(cohort, random_state=0)
    inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs)
    return [evoked.crop(*span or ()) for evoked in study.evokeds], inv


def solve(*arguments: object, **options: object) -> tuple[list, float]:
    """Get the estimates, and the seconds that they took."""
    start = time.perf_counter()
    stcs = mgi.apply_group_inverse(*arguments, **options)
    return stcs, time.perf_counter() - start


def difference(found: list, *inputs: object) -> float:
    """Find the largest from the CPU's estimates, relative to the group's peak."""
    with patch.object(solver, "saves_time", return_value=False):
        expected = solve(*inputs, device="cpu")[0]
    pairs = zip(found, expected, strict=True)
    largest = max(np.abs(a.data - b.data).max() for a, b in pairs)
    return largest / max(np.abs(stc.data).max() for stc in expected)


def time_card() -> list[float]:
    """Print the table for a real GPU, and return the differences."""
    import cupy

    card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    rows, errors = [], []
    for method, n_subjects, span in CASES:
        for device in ("cuda", "cpu"):  # to compile
            solve(*prepare(3, span), method, device=device)
        inputs = *prepare(n_subjects, span), method
        found, on_gpu = solve(*inputs, device="cuda")
        on_cpu = solve(*inputs, device="cpu")[1]
        errors.append(difference(found, *inputs))
        times = f"{on_cpu:.1f} s", f"{on_gpu:.1f} s", f"{on_cpu / on_gpu:.1f}"
        rows.append([method, n_subjects, *times, f"{errors[-1]:.0e}"])
    print(
        format_table(
            [["Method", "Subjects", "CPU", card, "Ratio", "Difference"], *rows]
        )
    )
    return errors


def count_calls() -> list[float]:
    """Print the table for the emulator, and return the differences.

    The device's share is that of the CPU's time on one core which the host is spared.
    """
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import fake_gpu

    sys.modules["cupy"] = fake_gpu
    rows, errors = [], []
    for method, n_subjects, span in CASES[::2]:
        solve(*prepare(3, span), method, device="cpu")
        on_cpu = solve(*prepare(n_subjects, span), method, device="cpu", n_jobs=1)[1]
        solve(*prepare(3, (0.1, 0.1)), method, device="cuda")  # compiles and tries
        fake_gpu.calls.clear()
        fake_gpu.waits.clear()
        inputs = *prepare(n_subjects, span), method
        found, total = solve(*inputs, device="cuda", n_jobs=1)
        errors.append(difference(found, *inputs))
        share = 1 - (total - sum(fake_gpu.calls)) / on_cpu
        counts = len(fake_gpu.calls), len(fake_gpu.waits)
        rows.append([method, f"{share:.0%}", *counts, f"{errors[-1]:.0e}"])
    header = ["Method", "On the device", "Calls", "Waits", "Difference"]
    print(format_table([header, *rows]))
    return errors


def main() -> None:
    """Run one of the two."""
    emulates = parse_arguments(__doc__, emulate={"action": "store_true"}).emulate
    if not np.max(count_calls() if emulates else time_card()) <= TOLERANCE:
        sys.exit("The GPU's estimates differ from the CPU's.")


if __name__ == "__main__":
    main()
