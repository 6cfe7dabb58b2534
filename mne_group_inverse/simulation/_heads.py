"""Heads that differ as real ones do, their sensors, and their fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .._operator import fsaverage
from .._operator.for_mne import replace_gain
from .._utils.arguments import check_count, check_option

# These make two subjects' normals differ by about 45 degrees at the median vertex.
_FOLD_LENGTH, _FOLD_DEPTH = 0.005, 0.0035
_GRID = 0.003


@dataclass(repr=False)
class Heads:
    """What :func:`make_heads` returns.

    Attributes
    ----------
    src : mne.SourceSpaces
        The template. Every subject's source space has its vertex numbers.
    infos : list of mne.Info
        Each subject's sensors.
    forwards : list of mne.Forward
        Each subject's forward solution.
    """

    src: mne.SourceSpaces
    infos: list[mne.Info]
    forwards: list[mne.Forward]

    def __repr__(self) -> str:
        return f"<Heads | {len(self.forwards)} subjects>"


@mne.verbose
def make_heads(
    n_subjects: int,
    *,
    sensors: str | Sequence[str] = "neuromag_grad",
    spacing: str = "ico4",
    random_state: int | np.random.Generator | None = None,
    verbose: bool | str | int | None = None,
) -> Heads:
    """Make subjects with a different cortical folding and head position each.

    Each cortex is fsaverage5's, under a smooth random deformation. The conductor is
    a sphere for MEG, and three nested shells around fsaverage's brain for EEG.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    sensors : str | list of str
        For all subjects or for each: ``"neuromag"`` (306 channels), ``"neuromag_grad"``
        (its 204 gradiometers), ``"ctf151"``, ``"ctf275"``, ``"opm"`` (85 radial
        magnetometers on the scalp), ``"eeg"`` (128 electrodes), ``"eeg64"`` or
        ``"eeg32"``.
    spacing : str
        The source space, from ``"ico2"`` to ``"ico5"``.
    random_state : int | numpy.random.Generator | None
        The seed. A larger group with the same seed begins with the same subjects.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    heads : Heads
        The template, and each subject's info and forward.

    See Also
    --------
    simulate_study

    Examples
    --------
    >>> heads = mgi.simulation.make_heads(2, sensors="opm", spacing="ico2")
    >>> heads.forwards[0]["nchan"]
    85
    """
    n_subjects = check_count(n_subjects, "n_subjects")
    arrays = (
        list(sensors) if isinstance(sensors, list | tuple) else [sensors] * n_subjects
    )
    if len(arrays) != n_subjects:
        raise ValueError(f"sensors has {len(arrays)} items for {n_subjects} subjects.")
    for array in arrays:
        check_option(array, SENSORS, "sensors")
    heads = Heads(fsaverage.make_source_space(spacing), [], [])
    generators = np.random.default_rng(random_state).spawn(n_subjects)
    for index in mne.utils.ProgressBar(range(n_subjects), mesg="Heads"):
        with mne.use_log_level("warning"):
            src = refold(heads.src, f"sub-{index + 1:02}", generators[index])
            info = make_info(arrays[index], generators[index])
            is_eeg = arrays[index].startswith("eeg")
            conductor = fsaverage.eeg_head_model() if is_eeg else meg_head_model()
            forward = compute_forward(info, src, conductor)
        heads.infos.append(info)
        heads.forwards.append(forward)
    return heads


def refold(
    template: mne.SourceSpaces, subject: str, rng: np.random.Generator
) -> mne.SourceSpaces:
    """Deform the template's cortex smoothly, into that of a new subject."""
    everywhere = np.vstack([space["rr"] for space in template])
    corner = everywhere.min(axis=0)
    shape = np.ceil(np.ptp(everywhere, axis=0) / _GRID).astype(int) + 1
    noise = rng.standard_normal((3, *shape))
    field = ndimage.gaussian_filter(
        noise, _FOLD_LENGTH / _GRID, mode="wrap", axes=(1, 2, 3)
    )
    field *= _FOLD_DEPTH / field.std()
    src = template.copy()
    for space in src:
        cells = ((space["rr"] - corner) / _GRID).T
        shift = [ndimage.map_coordinates(axis, cells, mode="nearest") for axis in field]
        points = space["rr"] + np.transpose(shift)
        first, second, third = points[space["tris"].T]
        faces = np.cross(second - first, third - first)
        faces /= np.linalg.norm(faces, axis=1, keepdims=True)
        normals = np.zeros(points.shape)
        np.add.at(normals, space["tris"], faces[:, None])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        space.update(rr=points, nn=normals, subject_his_id=subject)
    return src


# Sensor arrays around the template's head.

SENSORS = (
    "neuromag",
    "neuromag_grad",
    "ctf151",
    "ctf275",
    "opm",
    "eeg",
    "eeg64",
    "eeg32",
)
_SFREQ = 1000.0
_N_OPMS, _OPM_STANDOFF = 85, 0.0065
_SQUID_STANDOFF = 0.025
_LOWEST_OPM = -0.035  # MRI z, about the level of the ears


def make_info(sensors: str, rng: np.random.Generator) -> mne.Info:
    """Describe an array; the head sits in a helmet a little differently each time."""
    if sensors.startswith("eeg"):
        montage = mne.channels.make_standard_montage(f"biosemi{sensors[3:] or 128}")
        info = mne.create_info(montage.ch_names, _SFREQ, "eeg")
        info.set_montage(montage if sensors == "eeg" else fsaverage.standard_montage())
        carrier = mne.EvokedArray(np.zeros((len(montage.ch_names), 1)), info)
        return carrier.set_eeg_reference(projection=True).info
    if sensors == "opm":
        names = [f"OPM{k:02}" for k in range(_N_OPMS)]
        coil = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
        return _cover_scalp(names, [("mag", coil)], _OPM_STANDOFF)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xyz", rng.normal(0, 3, 3), True).as_matrix()
    pose[:3, 3] = rng.normal(0, 0.003, 3)
    if not hasattr(mne.channels, "read_meg_canonical_info"):
        info = _imitate_helmet(sensors)
        info["dev_head_t"] = mne.Transform("meg", "head", pose)
        return info
    info = mne.channels.read_meg_canonical_info(sensors.removesuffix("_grad"))
    if sensors == "neuromag_grad":
        info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    # Centre the helmet on the scalp, with a 2 cm gap at the top.
    coils = np.array([channel["loc"][:3] for channel in info["chs"]])
    scalp = _scalp_in_head()[0]
    shift = (scalp.min(0) + scalp.max(0) - coils.min(0) - coils.max(0)) / 2
    shift[2] = scalp[:, 2].max() + 0.02 - coils[:, 2].max()
    pose[:3, 3] += shift
    info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return info


def is_eeg(info: mne.Info) -> bool:
    """Tell whether an array is of electrodes."""
    return "eeg" in info.get_channel_types()


def meg_head_model() -> mne.bem.ConductorModel:
    """Get a spherical conductor, centred in the skull."""
    return mne.make_sphere_model(_scalp_in_head()[0].mean(axis=0), head_radius=None)


def _scalp_in_head(offset: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, _, outward = fsaverage.make_shell(fsaverage.SCALP_OFFSET + offset)
    to_head = mne.transforms.invert_transform(fsaverage.read_trans())
    return (
        mne.transforms.apply_trans(to_head, points),
        mne.transforms.apply_trans(to_head, outward, move=False),
        points[:, 2] > _LOWEST_OPM,
    )


def _imitate_helmet(sensors: str) -> mne.Info:
    """Spread a system's coils over the head, for an MNE that lacks their places."""
    logger.info("This MNE has no %s helmet, so its coils are spread evenly", sensors)
    coils = [("grad", FIFF.FIFFV_COIL_VV_PLANAR_T1)] * 2
    if sensors.startswith("ctf"):
        coils = [("mag", FIFF.FIFFV_COIL_CTF_GRAD)]
    elif sensors == "neuromag":
        coils.append(("mag", FIFF.FIFFV_COIL_VV_MAG_T3))
    count = int(sensors[3:]) if sensors.startswith("ctf") else 102 * len(coils)
    return _cover_scalp([f"MEG {k:04}" for k in range(count)], coils, _SQUID_STANDOFF)


def _cover_scalp(
    names: list[str], coils: list[tuple[str, int]], standoff: float
) -> mne.Info:
    """Put a set of coils at each of some even places, each across the last."""
    points, outward, on_cap = _scalp_in_head(standoff)
    points, outward = points[on_cap], outward[on_cap]
    types = [ch_type for ch_type, _ in coils] * (len(names) // len(coils))
    info = mne.create_info(names, _SFREQ, types)
    info["dev_head_t"] = mne.Transform("meg", "head")
    gaps = 1 + points[:, 2]  # start at the vertex, then fill the widest gap
    for index, channel in enumerate(info["chs"]):
        if not (turn := index % len(coils)):
            slot = int(np.argmax(gaps))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[slot], axis=1))
        frame = Rotation.align_vectors(outward[slot], [0, 0, 1])[0]
        axes = (frame * Rotation.from_euler("z", 90 * turn, True)).as_matrix().T
        channel["loc"] = np.r_[points[slot], axes.ravel()]
        channel["coil_type"] = coils[turn][1]
    return info


# What the sensors see of the simulated brain.

_ERROR_RADIUS = 0.01
# MNE samples an OPM's cell at 24 points, whose rounded weights add up to 1.0008. Two
# points, this far along the cell, give the same to second order in a tenth of the time.
_OPM_OFFSET, _OPM_WEIGHT = 0.8357e-3, 1.0008


def compute_forward(
    info: mne.Info, src: mne.SourceSpaces, conductor: mne.bem.ConductorModel
) -> mne.Forward:
    """Compute a forward in the template's head."""
    others = fsaverage.read_trans(), src, conductor
    if info["chs"][0]["coil_type"] != FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2:
        return mne.make_forward_solution(
            info, *others, mindist=2 if is_eeg(info) else 0
        )
    points = mne.create_info(
        [*info.ch_names, *(f"{name}'" for name in info.ch_names)], info["sfreq"], "mag"
    )
    points["dev_head_t"] = info["dev_head_t"]
    for index, point in enumerate(points["chs"]):
        side, cell = divmod(index, info["nchan"])
        point["loc"] = info["chs"][cell]["loc"].copy()
        point["loc"][:3] += (-1) ** side * _OPM_OFFSET * point["loc"][3:6]
        point["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    forward = mne.make_forward_solution(points, *others)
    gain = _OPM_WEIGHT * np.mean(np.split(forward["sol"]["data"], 2), axis=0)
    forward.pick_channels(info.ch_names)
    replace_gain(forward, gain)
    for channel, cell in zip(forward["info"]["chs"], info["chs"], strict=True):
        channel.update(loc=cell["loc"].copy(), coil_type=cell["coil_type"])
    return forward


def normal_gain(
    forward: mne.Forward, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Get the (channel, source) gain of currents normal to the cortex."""
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    return np.einsum("csk,sk->cs", gain[:, columns], normals[columns])


def wrong_gain(
    forward: mne.Forward,
    columns: np.ndarray,
    deviations: np.ndarray,
    error: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Get some sources' gain, each wrong by a fraction of its norm over the noise."""
    gain, positions = normal_gain(forward, columns), forward["source_rr"]
    if not error:
        return gain

    def norms(fields: np.ndarray) -> np.ndarray:
        return np.linalg.norm(fields / deviations[:, None], axis=0)

    near = KDTree(positions).query_ball_point(positions[columns], _ERROR_RADIUS)
    free = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    others = free[:, [rng.choice(candidates) for candidates in near]]
    smooth = (others * rng.standard_normal((len(columns), 3))).sum(axis=2)
    rough = gain * rng.standard_normal(gain.shape)
    both = smooth / norms(smooth) + rough / norms(rough)
    return gain + error * both * norms(gain) / norms(both)


def noise_covariance(
    forward: mne.Forward, deviations: np.ndarray, background: float
) -> np.ndarray:
    """Mix white noise with the field of random sources, keeping the total variance."""
    relative = (1 - background) * np.eye(len(deviations))
    if background:
        gain = normal_gain(forward) / deviations[:, None]
        if is_eeg(forward["info"]):
            gain -= gain.mean(axis=0)
        relative += background * len(gain) * gain @ gain.T / (gain**2).sum()
    return relative * np.outer(deviations, deviations)
