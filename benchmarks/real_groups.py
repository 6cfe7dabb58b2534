"""The three real groups, and where the textbooks put their responses.

As a command, it scores "roi_lasso" with the Desikan-Killiany atlas of fsaverage.
"""

import copy
from functools import cache
from pathlib import Path

import mne
import nibabel
import numpy as np
from realistic import solve
from results import write_table
from scipy.spatial.distance import cdist
from studies import parse_arguments

import mne_group_inverse as mgi

#: Each group's loader and epoch; each response's times, and generators in MNI mm.
GROUPS = {
    "tones": (mgi.datasets.load_auditory_eeg, (-0.1, 0.5)),
    "errors": (mgi.datasets.load_errors_eeg, (-0.2, 0.5)),
    "words": (mgi.datasets.load_words_eeg, (-0.1, 0.5)),
}
RESPONSES = {
    "N1": ("tones", (0.085, 0.115), [[-46, -22, 8], [48, -20, 8]]),
    "ERN": ("errors", (0.03, 0.095), [[0, 10, 38]]),
    "P1": ("words", (0.09, 0.12), [[-28, -88, 2], [28, -88, 2]]),
    "N170": ("words", (0.15, 0.2), [[-44, -62, -12], [44, -62, -12]]),
}


@cache
def load(name: str) -> tuple[mgi.simulation.Study, mgi.GroupInverse, np.ndarray]:
    """Get a group as a study with no truth, its operator, and its sources in mm."""
    loader, epoch = GROUPS[name]
    real = loader()
    evokeds, forward = [own.crop(*epoch) for own in real.evokeds], real.forward
    forwards = [forward] * len(evokeds)
    study = mgi.simulation.Study(evokeds, forwards, real.noise_covs, forward["src"], [])
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    points = 1e3 * mne.transforms.apply_trans(to_mri, forward["source_rr"])
    return study, mgi.make_group_inverse(real.infos, forward, real.noise_covs), points


def score_real(
    method: str, is_cropped: bool = False, **params: object
) -> tuple[dict[str, tuple], bool]:
    """Score the mean map of each response; also tell whether all solves converged.

    The scores are the share within 30 mm of a generator, and the distance in mm from
    the peak, after smoothing by 6 mm, to the nearest generator.
    """
    scores, converged, solved = {}, True, {}
    for response, (name, times, generators) in RESPONSES.items():
        study, inv, points = load(name)
        if is_cropped:
            study = copy.copy(study)
            study.evokeds = [evoked.copy().crop(*times) for evoked in study.evokeds]
        if is_cropped or name not in solved:
            stcs, _, has_converged = solve(study, inv, method, **params)
            solved[name] = abs(sum(abs(stc) for stc in stcs))
            converged &= has_converged
        mean = solved[name] if is_cropped else solved[name].copy().crop(*times)
        values, gaps = mean.data.mean(axis=1), cdist(points, generators).min(axis=1)
        kernel = np.exp(-0.5 * (cdist(points, points) / 6) ** 2)
        peak = np.argmax(kernel @ values / np.sqrt(kernel.sum(axis=1)))
        share = values[gaps < 30].sum() / (values.sum() or 1)
        scores[response] = share, gaps[peak] if values.any() else 100.0
    return scores, converged


def read_atlas(subjects_dir: Path) -> list[mne.Label]:
    """Read the regions' vertices, which needs no surface."""
    labels = []
    for hemi in ("lh", "rh"):
        path = subjects_dir / "fsaverage" / "label" / f"{hemi}.aparc.annot"
        owners, _, names = nibabel.freesurfer.read_annot(path)
        labels += [
            mne.Label(np.flatnonzero(owners == number), hemi=hemi)
            for number, name in enumerate(names)
            if name not in (b"unknown", b"corpuscallosum")
        ]
    return labels


def main() -> None:
    """Write the table."""
    folder = parse_arguments(__doc__, atlas={"type": Path, "required": True}).atlas
    labels, rows = read_atlas(folder), []
    for weights in ("evidence", "norm"):
        for is_cropped, kind in enumerate(("whole", "cropped")):
            options = {"labels": labels, "weights": weights}
            scores = score_real("roi_lasso", bool(is_cropped), **options)[0].values()
            cells = [f"{share:.0%} / {error:.0f}" for share, error in scores]
            rows.append([weights, kind, *cells])
    write_table("regions", ["weights", "Epochs", *RESPONSES], rows)
    for name in GROUPS:
        ours = solve(*load(name)[:2], "roi_lasso", labels=labels)[1]
        print(
            f"{name}: {ours:.0f} s, and {solve(*load(name)[:2], 'mwe')[1]:.0f} for mwe"
        )


if __name__ == "__main__":
    main()
