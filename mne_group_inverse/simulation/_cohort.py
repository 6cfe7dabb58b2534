"""Subjects whose true heads differ from the forwards that a lab would compute."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from .. import _fsaverage
from .._utils import check_count, check_flag, check_length, check_option
from ._fields import compute_forward, normal_gain
from ._heads import refold
from ._noise import NoiseModel, make_noise_model
from ._sensors import SENSORS, is_eeg, make_info, meg_head_model

_SKULLS = (0.004, 0.0075, 0.013)  # true conductivities in S/m; the forwards have 0.006
_LEVER = 0.1  # a coregistration turns the head about as far as it shifts it, in metres
_SPHERE_ERROR = 0.003  # of the centre, along each axis
# fsaverage5 numbers the vertices of ico4 first. True sources are a third of the others.
_TRUE_VERTICES = np.arange(2562, 10242, 3)


@dataclass(repr=False)
class Cohort:
    """What :func:`make_cohort` returns.

    Attributes
    ----------
    src : mne.SourceSpaces
        The template. Every forward's source space has its vertex numbers.
    infos : list of mne.Info
        Each subject's sensors, as the lab believes them to lie.
    forwards : list of mne.Forward
        The forward that the lab would compute for each subject.
    true_src : mne.SourceSpaces
        The template's vertices where true sources may lie.
    true_gains : list of ndarray, shape (n_channels, n_true_sources)
        The fields of currents normal to each subject's cortex at those vertices. They
        are zero where the cortex touches the skull.
    """

    src: mne.SourceSpaces
    infos: list[mne.Info]
    forwards: list[mne.Forward]
    true_src: mne.SourceSpaces
    true_gains: list[np.ndarray]
    _noise: list[NoiseModel]

    def __repr__(self) -> str:
        return f"<Cohort | {len(self.forwards)} subjects>"


@mne.verbose
def make_cohort(
    n_subjects: int,
    *,
    sensors: str = "neuromag",
    template_head: bool | None = None,
    coregistration_error: float = 0.004,
    spacing: str = "ico4",
    random_state: int | np.random.Generator | None = None,
    verbose: bool | str | int | None = None,
) -> Cohort:
    """Make subjects whose forwards are wrong in the ways that real ones are.

    Each has its own cortical folding, as in :func:`make_heads`. Its true sources lie
    between the vertices of the forward, and its sensors are not quite where the forward
    has them. For MEG the conductor's centre is about 5 mm off, and for EEG the skull
    conducts up to twice as well or a third less.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    sensors : str
        As in :func:`make_heads`.
    template_head : bool | None
        Whether the forwards use the template's cortex, as for subjects with no MRI.
        None means yes for EEG, and no for MEG.
    coregistration_error : float
        The typical distance, in metres, by which the sensors are shifted. They are
        turned by about as much.
    spacing : str
        The forwards' source space, from ``"ico2"`` to ``"ico4"``.
    random_state : int | numpy.random.Generator | None
        The seed. A larger group with the same seed begins with the same subjects.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    cohort : Cohort
        The lab's forwards, and the truth.

    See Also
    --------
    simulate_realistic_study

    Examples
    --------
    >>> mgi.simulation.make_cohort(2, sensors="opm", spacing="ico2")
    <Cohort | 2 subjects>
    """
    n_subjects = check_count(n_subjects, "n_subjects")
    check_option(sensors, SENSORS, "sensors")
    check_option(spacing, ("ico2", "ico3", "ico4"), "spacing")
    error = check_length(coregistration_error, "coregistration_error", 0, 0.02)
    has_eeg = sensors.startswith("eeg")
    template_head = has_eeg if template_head is None else template_head
    check_flag(template_head, "template_head")
    src = _fsaverage.make_source_space(spacing)
    cohort = Cohort(src, [], [], _with_true_vertices(src), [], [])
    generators = np.random.default_rng(random_state).spawn(n_subjects)
    for index in mne.utils.ProgressBar(range(n_subjects), mesg="Heads"):
        rng = generators[index]
        with mne.use_log_level("warning"):
            cortex = refold(src, f"sub-{index + 1:02}", rng)
            info = make_info(sensors, rng)
            if has_eeg and template_head and index:
                forward = cohort.forwards[0]
            else:
                conductor = _fsaverage.eeg_head_model() if has_eeg else meg_head_model()
                forward = compute_forward(
                    info, src if template_head else cortex, conductor
                )
            gain = _true_gain(_misplace(info, error, rng), cortex, index, rng)
        cohort.infos.append(info)
        cohort.forwards.append(forward)
        cohort.true_gains.append(gain)
        cohort._noise.append(make_noise_model(info, gain, rng))
    return cohort


def _with_true_vertices(src: mne.SourceSpaces) -> mne.SourceSpaces:
    src = src.copy()
    for space in src:
        in_use = np.zeros(space["np"], int)
        in_use[_TRUE_VERTICES] = 1
        space.update(vertno=_TRUE_VERTICES.copy(), inuse=in_use, nuse=in_use.sum())
        space.update(use_tris=None, nuse_tri=0)
    return src


def _misplace(info: mne.Info, error: float, rng: np.random.Generator) -> mne.Info:
    """Move the sensors about the head; each electrode also slips by itself."""
    info, per_axis = info.copy(), error / np.sqrt(3)
    move = np.eye(4)
    move[:3, :3] = Rotation.from_rotvec(rng.normal(0, per_axis / _LEVER, 3)).as_matrix()
    move[:3, 3] = rng.normal(0, per_axis, 3)
    if is_eeg(info):
        for channel in info["chs"]:
            moved = mne.transforms.apply_trans(move, channel["loc"][:3])
            channel["loc"][:3] = moved + rng.normal(0, per_axis, 3)
    else:
        pose = move @ info["dev_head_t"]["trans"]
        info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return info


def _true_gain(
    info: mne.Info, cortex: mne.SourceSpaces, index: int, rng: np.random.Generator
) -> np.ndarray:
    if is_eeg(info):
        conductor = _fsaverage.eeg_head_model(_SKULLS[index % len(_SKULLS)])
    else:
        centre = meg_head_model()["r0"] + rng.normal(0, _SPHERE_ERROR, 3)
        conductor = mne.make_sphere_model(centre, head_radius=None)
    forward = compute_forward(info, _with_true_vertices(cortex), conductor)
    kept = [np.isin(_TRUE_VERTICES, space["vertno"]) for space in forward["src"]]
    gain = np.zeros((forward["nchan"], 2 * len(_TRUE_VERTICES)), np.float32)
    gain[:, np.concatenate(kept)] = normal_gain(forward)
    return gain - gain.mean(axis=0) if is_eeg(info) else gain
