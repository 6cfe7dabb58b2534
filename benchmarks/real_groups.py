"""The three real groups, and where the textbooks put their responses."""

from functools import cache

import mne
import numpy as np
from realistic import solve
from scipy.spatial.distance import cdist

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


def score_real(method: str, **params: object) -> tuple[dict[str, tuple], bool]:
    """Score the mean map of each response; also tell whether all solves converged.

    The scores are the share within 30 mm of a generator, and the distance in mm from
    the peak, after smoothing by 6 mm, to the nearest generator.
    """
    scores, converged = {}, True
    for name in GROUPS:
        study, inv, points = load(name)
        stcs, _, has_converged = solve(study, inv, method, **params)
        converged &= has_converged
        mean = abs(sum(abs(stc) for stc in stcs))
        kernel = np.exp(-0.5 * (cdist(points, points) / 6) ** 2)
        for response, (group, times, generators) in RESPONSES.items():
            if group == name:
                values = mean.copy().crop(*times).data.mean(axis=1)
                gaps = cdist(points, generators).min(axis=1)
                peak = np.argmax(kernel @ values / np.sqrt(kernel.sum(axis=1)))
                share = values[gaps < 30].sum() / (values.sum() or 1)
                scores[response] = share, gaps[peak] if values.any() else 100.0
    return scores, converged
