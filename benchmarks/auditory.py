"""Where the N1 of the real auditory study is localised, and when its sources peak."""

import time

import mne
import numpy as np
from studies import parse_arguments

import mne_group_inverse as mgi

HESCHL = np.array([[-0.046, -0.022, 0.008], [0.048, -0.020, 0.008]])  # MNI, metres
N1 = 0.085, 0.115
WAVES = {"N1": (0.07, 0.13), "P2": (0.14, 0.26)}


def near_heschl(forward: mne.Forward) -> np.ndarray:
    """Mark the sources within 25 mm of each Heschl's gyrus, as (side, source)."""
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    positions = mne.transforms.apply_trans(to_mri, forward["source_rr"])
    return np.linalg.norm(positions - HESCHL[:, None], axis=2) < 0.025


def main() -> None:
    """Print the share of the amplitude within 25 mm of Heschl's gyri, and latencies."""
    arguments = parse_arguments(
        __doc__, methods={"nargs": "+", "default": ["mwe", "eLORETA"]}
    )
    if arguments.referee:
        import referee

        evokeds, covs, forward = referee.load_auditory()
    else:
        study = mgi.datasets.load_auditory_eeg()
        evokeds, covs, forward = study.evokeds, study.noise_covs, study.forward
    near = near_heschl(forward)
    inv = mgi.make_group_inverse([evoked.info for evoked in evokeds], forward, covs)

    n1 = [evoked.copy().crop(*N1) for evoked in evokeds]
    for method in arguments.methods:
        start = time.perf_counter()
        seed = {"random_state": 0} if method == "dipoles" else {}
        result = mgi.fit_group_inverse(n1, inv, method, **seed)
        amplitude = np.mean(
            [np.linalg.norm(stc.data, axis=1) for stc in result.stcs], 0
        )
        left, right = near @ amplitude / amplitude.sum()
        print(
            f"{method}, 85 to 115 ms: left {left:.0%}, right {right:.0%}, "
            f"{time.perf_counter() - start:.1f} s, {result.params}"
        )

    start = time.perf_counter()
    mean = mgi.average_source_estimates(mgi.apply_group_inverse(evokeds, inv), inv)
    print(f"mwe, the whole window: {time.perf_counter() - start:.1f} s")
    courses = {
        "sensors": np.mean([evoked.data.std(axis=0) for evoked in evokeds], axis=0),
        "auditory cortex": near.any(axis=0) @ mean.data,
    }
    for name, course in courses.items():
        for wave, (first, last) in WAVES.items():
            inside = (first <= mean.times) & (mean.times <= last)
            latency = mean.times[np.argmax(course * inside)]
            print(f"    {name}, {wave}: {1e3 * latency:.0f} ms")


if __name__ == "__main__":
    main()
