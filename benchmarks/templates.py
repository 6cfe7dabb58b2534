"""The template head: MEG without MRIs, the medial wall, and many digitised caps."""

import time

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from real_groups import GROUPS, RESPONSES
from realistic import errors
from results import write_table
from scipy.spatial.distance import cdist
from studies import in_new_process, parse_arguments, peak_gb

import mne_group_inverse as mgi
from mne_group_inverse._operator import fsaverage
from mne_group_inverse.simulation import _cohort, _heads
from mne_group_inverse.simulation import _cohort as _noise
from mne_group_inverse.simulation import _heads as _fields
from mne_group_inverse.simulation import _heads as _sensors

SIZES = np.linspace(0.8, 1.1, 8)  # beside the template's: from a child to a large adult


def digitise(info: mne.Info, stretch: np.ndarray, count: int, seed: int) -> mne.Info:
    """Add fiducials that are about 4 mm off, and points of the scalp 2 mm off."""
    rng, to_head = (
        np.random.default_rng(seed),
        invert_transform(fsaverage.read_trans()),
    )
    scalp = fsaverage.read_scalp()[0]
    shape = stretch * apply_trans(to_head, rng.choice(scalp[scalp[:, 2] > -0.03], 100))
    shape += rng.normal(0, 0.002 / 3**0.5, shape.shape)
    marks = [[-0.0806, 0, 0], [0, 0.1148, 0], [0.0843, 0, 0]]  # fsaverage's
    lpa, nasion, rpa = stretch * marks + rng.normal(0, 0.004 / 3**0.5, (3, 3))
    montage = mne.channels.make_dig_montage(
        None, nasion, lpa, rpa, shape[:count] if count else None, coord_frame="head"
    )
    return info.copy().set_montage(montage)


def make_cohort() -> tuple[mgi.simulation.Cohort, list[np.ndarray]]:
    """Make heads of other sizes, each 4% longer or shorter along each axis."""
    src, trans = fsaverage.make_source_space("ico4"), fsaverage.read_trans()
    cohort = mgi.simulation.Cohort(
        src, [], [], _cohort._with_true_vertices(src), [], []
    )
    stretches = []
    for index, size in enumerate(SIZES):
        rng = np.random.default_rng(index)
        stretch = size * rng.normal(1, 0.04, 3)
        cortex = _heads.refold(src, f"sub-{index}", rng)
        for space in cortex:
            in_head = apply_trans(invert_transform(trans), space["rr"])
            space["rr"] = apply_trans(trans, stretch * in_head)
        info = _sensors.make_info("neuromag_grad", rng)
        info["dev_head_t"]["trans"][2, 3] += 0.14 * (stretch[2] - 1)  # up to the helmet
        centre = stretch * _sensors.meg_head_model()["r0"]
        own, true = (
            mne.make_sphere_model(centre + error, head_radius=None)
            for error in (0, rng.normal(0, 0.003, 3))
        )
        moved = _cohort._misplace(info, 0.004, rng)
        truth = _fields.compute_forward(
            moved, _cohort._with_true_vertices(cortex), true
        )
        gain = _fields.normal_gain(truth).astype(np.float32)
        cohort.infos.append(info)
        cohort.forwards.append(_fields.compute_forward(info, cortex, own))
        cohort.true_gains.append(gain)
        cohort._noise.append(_noise.make_noise_model(info, gain, rng))
        stretches.append(stretch)
    return cohort, stretches


def meg(seeds: list[int]) -> None:
    """Solve the same studies on the subjects' own cortices, and on the template."""
    cohort, stretches = make_cohort()
    forwards = {"Each subject's own cortex": cohort.forwards}
    for name, count in (("the head's shape", 100), ("the fiducials alone", 0)):
        infos = [
            digitise(info, stretch, count, seed)
            for seed, (info, stretch) in enumerate(
                zip(cohort.infos, stretches, strict=True)
            )
        ]
        fitted = mgi.make_template_forward(infos, head="builtin", cache_dir=False)
        forwards[f"The template, fitted to {name}"] = fitted
    scores = {name: [] for name in forwards}
    for seed in seeds:
        study = mgi.simulation.simulate_realistic_study(cohort, random_state=seed)
        for name, own in forwards.items():
            src = cohort.src if own is cohort.forwards else None
            inv = mgi.make_group_inverse(study.infos, own, study.noise_covs, src)
            stcs = mgi.apply_group_inverse(study.evokeds, inv, "champagne")
            scores[name].append(errors(study, mgi.morph_to_template(stcs, inv)))
    rows = [[name, *np.mean(own, axis=0).round(1)] for name, own in scores.items()]
    write_table("template_meg", ["Forwards", "Group peak", "Subject peak", "EMD"], rows)


def wall(_: list[int]) -> None:
    """Score the real groups' responses with and without sources on the medial wall."""
    rows = {"Left out": [], "Kept": []}
    for name, (load, epoch) in GROUPS.items():
        evokeds = [evoked.crop(*epoch) for evoked in load().evokeds]
        forward = mgi.make_template_forward(evokeds, head="builtin")
        covs = mgi.compute_baseline_covariances(evokeds)
        for row, exclude in zip(rows.values(), (None, []), strict=True):
            inv = mgi.make_group_inverse(evokeds, forward, covs, exclude=exclude)
            mean = mgi.fit_group_inverse(evokeds, inv, "champagne").group_stc
            points = np.vstack([space["rr"][space["vertno"]] for space in inv.src])
            on_wall = fsaverage.is_medial_wall(points)
            print(
                name,
                exclude,
                "on the wall:",
                mean.data[on_wall].sum() / mean.data.sum(),
            )
            kernel = np.exp(-0.5 * (cdist(points, points) / 0.006) ** 2)
            for group, times, generators in RESPONSES.values():
                if group == name:
                    values = mean.copy().crop(*times).data.mean(axis=1)
                    gaps = cdist(1e3 * points, generators).min(axis=1)
                    peak = np.argmax(kernel @ values / np.sqrt(kernel.sum(axis=1)))
                    share = values[gaps < 30].sum() / values.sum()
                    row.append(f"{share:.0%} / {gaps[peak]:.0f}")
    cells = [[name, *row] for name, row in rows.items()]
    write_table("medial_wall", ["The medial wall", *RESPONSES], cells)


def measure_caps() -> None:
    """Print what 500 digitised caps of 32 electrodes take, on ico3."""
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    cap = _sensors.make_info("eeg32", rng)
    infos = [cap.copy() for _ in range(500)]
    for info in infos:
        for channel in info["chs"]:
            channel["loc"][:3] += rng.normal(0, 0.002, 3)
    start = time.perf_counter()
    forwards = mgi.make_template_forward(
        infos, spacing="ico3", head="builtin", cache_dir=False
    )
    inv = mgi.make_group_inverse(infos, forwards, None)
    seconds = time.perf_counter() - start
    print(f"{len(inv)} caps: {seconds:.0f} s, {peak_gb():.2f} GB at most", flush=True)


def main() -> None:
    """Run the parts that are asked for."""
    parts = {"meg": meg, "wall": wall, "caps": lambda _: in_new_process(measure_caps)}
    options = {"nargs": "+", "default": parts, "choices": parts}
    arguments = parse_arguments(__doc__, parts=options)
    mne.set_log_level("error")
    for name in arguments.parts:
        parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
