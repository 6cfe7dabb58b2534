"""The ongoing activity of the brain, and the sensors' own noise, filtered in time."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from .._operator import fsaverage
from .._operator.template import Template
from .._utils.arguments import check_count, check_flag, check_length, check_option
from ._heads import (
    SENSORS,
    compute_forward,
    is_eeg,
    make_info,
    meg_head_model,
    normal_gain,
    refold,
)

HIGHPASS, LOWPASS = 0.5, 40.0
_ALPHA = 10.0, 1.2, 3.0  # its frequency and width in Hz, and its height over 1/f
_N_BRAIN_SOURCES = 1000
# The RMS of one trial, per channel: the brain's, and the sensor's.
_LEVELS = {"grad": (4e-12, 1.2e-12), "mag": (1.5e-13, 2.5e-14), "eeg": (8e-6, 1.2e-6)}
_SHRINKAGE = 0.05


@dataclass
class NoiseModel:
    """One subject's noise in a single trial."""

    brain: np.ndarray  # (channel, any): a factor of its covariance
    sensors: np.ndarray  # (channel,): standard deviations

    def draw(
        self, n_trials: int, n_times: int, sfreq: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (trial, channel, time)."""
        size = fft.next_fast_len(max(n_times, round(sfreq / HIGHPASS)), real=True)
        freqs = fft.rfftfreq(size, 1 / sfreq)
        band = np.where(freqs >= HIGHPASS, 1 / (1 + (freqs / LOWPASS) ** 16), 0)
        centre, width, height = _ALPHA
        peak = height * np.exp(-0.5 * ((freqs - centre) / width) ** 2)
        brain, sensors = (
            _stationary(power, (n_trials, count, n_times), size, rng)
            for power, count in (
                (band * (1 + peak) / np.maximum(freqs, 1), self.brain.shape[1]),
                (band, len(self.sensors)),
            )
        )
        return self.brain @ brain + self.sensors[:, None] * sensors


def make_noise_model(
    info: mne.Info, gain: np.ndarray, rng: np.random.Generator
) -> NoiseModel:
    """Give a subject background sources of uneven strength, and uneven sensors."""
    kinds = np.array(info.get_channel_types())
    sensors = np.array([_LEVELS[kind][1] for kind in kinds])
    sensors *= rng.lognormal(0, 0.15, len(kinds))
    sources = rng.choice(gain.shape[1], _N_BRAIN_SOURCES, replace=False)
    fields = gain[:, sources] * rng.lognormal(0, 0.6, len(sources))
    main = "grad" if "grad" in kinds else kinds[0]
    level = np.sqrt((fields[kinds == main] ** 2).sum(axis=1).mean())
    fields *= rng.lognormal(0, 0.25) * _LEVELS[main][0] / level / sensors[:, None]
    powers, axes = np.linalg.eigh(fields @ fields.T)
    kept = powers > 0.01  # the rest is lost in the sensors' noise
    return NoiseModel(sensors[:, None] * axes[:, kept] * np.sqrt(powers[kept]), sensors)


def estimate_covariance(baselines: np.ndarray, info: mne.Info) -> mne.Covariance:
    """Estimate a covariance from (trial, channel, time), and shrink it a little."""
    samples = np.hstack(list(baselines - baselines.mean(axis=2, keepdims=True)))
    n_free = samples.shape[1] - len(baselines)
    matrix = samples @ samples.T / n_free
    matrix += _SHRINKAGE * (np.diag(np.diag(matrix)) - matrix)
    return mne.Covariance(matrix, info.ch_names, [], [], n_free)


def _stationary(
    power: np.ndarray, shape: tuple[int, ...], size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw unit noise with a given spectrum, along the last axis."""
    autocorrelation = fft.irfft(power, size)[: shape[-1]]
    lags = np.abs(np.subtract.outer(*2 * [np.arange(shape[-1])]))
    powers, courses = np.linalg.eigh(autocorrelation[lags] / autocorrelation[0])
    kept = powers > 1e-6
    factor = (courses[:, kept] * np.sqrt(powers[kept])).T
    return rng.standard_normal((*shape[:-1], len(factor))) @ factor


# Subjects whose true heads differ from the forwards that a lab would compute.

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
    src = fsaverage.make_source_space(spacing)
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
                conductor = fsaverage.eeg_head_model() if has_eeg else meg_head_model()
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
        conductor = fsaverage.eeg_head_model(_SKULLS[index % len(_SKULLS)])
    else:
        centre = meg_head_model()["r0"] + rng.normal(0, _SPHERE_ERROR, 3)
        conductor = mne.make_sphere_model(centre, head_radius=None)
    forward = compute_forward(info, _with_true_vertices(cortex), conductor)
    kept = [np.isin(_TRUE_VERTICES, space["vertno"]) for space in forward["src"]]
    gain = np.zeros((forward["nchan"], 2 * len(_TRUE_VERTICES)), np.float32)
    gain[:, np.concatenate(kept)] = normal_gain(forward)
    return gain - gain.mean(axis=0) if is_eeg(info) else gain


# Patches of cortex that lie at about the same place in every subject.

_SEPARATION = 0.035  # between the centres of two sources, in a straight line
_HIDDEN_SHARE = 0.35  # of the cortex, which the sensors see too poorly to study
_EDGE = 0.002  # a patch's current falls off over about this distance


def choose_centres(
    cohort: Cohort,
    positions: np.ndarray,
    centres: np.ndarray | None,
    n_responses: int,
    rng: np.random.Generator,
) -> list[list[int]]:
    """Find the sites of a user's centres, or draw them."""
    if centres is None:
        return _draw_centres(cohort, positions, n_responses, rng)
    if np.shape(centres) != (n_responses, 3) or np.abs(centres).max() > 0.2:
        raise ValueError(f"centres must have {n_responses} rows of x, y, z in metres.")
    return cdist(centres, positions).argmin(axis=1)[:, None].tolist()


def _draw_centres(
    cohort: Cohort, positions: np.ndarray, n_responses: int, rng: np.random.Generator
) -> list[list[int]]:
    """Choose each response's site; half of them also have its mirror image."""
    norms = [
        np.linalg.norm(gain / noise.sensors[:, None], axis=0)
        for gain, noise in zip(cohort.true_gains, cohort._noise, strict=True)
    ]
    visibility = np.mean([norm / norm.mean() for norm in norms], axis=0)
    is_free = visibility > np.quantile(visibility, _HIDDEN_SHARE)
    centres: list[list[int]] = []
    for _ in range(n_responses):
        if not is_free.any():
            raise ValueError(f"Only {len(centres)} responses fit 35 mm apart.")
        sites = [int(rng.choice(np.flatnonzero(is_free)))]
        is_free &= cdist(positions[sites], positions)[0] > _SEPARATION
        gaps = cdist(positions[sites] * [-1, 1, 1], positions)[0]
        mirror = int(np.where(is_free, gaps, np.inf).argmin())
        if rng.random() < 0.5 and is_free[mirror] and gaps[mirror] < 0.01:
            sites.append(mirror)
            is_free &= cdist(positions[[mirror]], positions)[0] > _SEPARATION
        centres.append(sites)
    return centres


def draw_patches(
    template: Template,
    centre: int,
    n_subjects: int,
    radius: float,
    jitter: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Make each subject's patch, as (subject, site) with unit sums."""
    near = np.flatnonzero(np.isfinite(template.distances(np.array([centre]), jitter)))
    distances = template.distances(rng.choice(near, n_subjects), radius + 2 * _EDGE)
    heights = np.clip(0.5 + (radius - distances) / (2 * _EDGE), 0, 1)
    return heights / heights.sum(axis=1, keepdims=True)
