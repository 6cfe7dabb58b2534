"""MEG without MRIs: heads of other sizes, solved on a template fitted to them."""

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from realistic import HEADS, SCORES, subject_error

import mne_group_inverse as mgi
from mne_group_inverse._operator import fsaverage
from mne_group_inverse.simulation import _cohort, _heads

SIZES = np.linspace(0.8, 1.1, 8)  # beside the template's: from a child to a large adult


def digitise(info: mne.Info, stretch: np.ndarray, seed: int) -> mne.Info:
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
        None, nasion, lpa, rpa, shape, coord_frame="head"
    )
    return info.copy().set_montage(montage)


@HEADS.cache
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
        info = _heads.make_info("neuromag_grad", rng)
        info["dev_head_t"]["trans"][2, 3] += 0.14 * (stretch[2] - 1)  # up to the helmet
        centre = stretch * _heads.meg_head_model()["r0"]
        own, true = (
            mne.make_sphere_model(centre + error, head_radius=None)
            for error in (0, rng.normal(0, 0.003, 3))
        )
        moved = _cohort._misplace(info, 0.004, rng)
        truth = _heads.compute_forward(moved, _cohort._with_true_vertices(cortex), true)
        gain = _heads.normal_gain(truth).astype(np.float32)
        cohort.infos.append(info)
        cohort.forwards.append(_heads.compute_forward(info, cortex, own))
        cohort.true_gains.append(gain)
        cohort._noise.append(_cohort.make_noise_model(info, gain, rng))
        stretches.append(stretch)
    return cohort, stretches


@SCORES.cache
def compare(seed: int) -> list[float]:
    """Get a subject's peak error on its own cortex, and on the template."""
    cohort, stretches = make_cohort()
    infos = list(map(digitise, cohort.infos, stretches, range(len(SIZES))))
    fitted = mgi.make_template_forward(infos, head="builtin")
    study = mgi.simulation.simulate_realistic_study(cohort, random_state=seed)
    errors = []
    for forwards, src in ((cohort.forwards, cohort.src), (fitted, None)):
        inv = mgi.make_group_inverse(study.infos, forwards, study.noise_covs, src)
        stcs = mgi.apply_group_inverse(study.evokeds, inv)
        errors.append(subject_error(study, mgi.morph_to_template(stcs, inv)))
    return errors
