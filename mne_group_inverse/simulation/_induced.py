"""Single trials, with oscillations whose power changes at time 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft
from scipy.special import expit

from .._operator.template import template_of
from .._utils import check_count, check_flag, check_number, check_type
from ._cohort import Cohort
from ._noise import estimate_covariance
from ._patches import choose_centres, draw_patches
from ._realistic import SFREQ, with_rate

_TIMES = np.arange(-200, 201) / SFREQ
_ONSET = 0.02  # the time constant of the change, in seconds
_BANDWIDTH = 0.15  # the standard deviation of a rhythm's spectrum, over its frequency
_INDUCED_RADII, _INDUCED_JITTER = (0.003, 0.012), 0.01


@dataclass(repr=False)
class InducedStudy:
    """What :func:`simulate_induced_study` returns.

    Attributes
    ----------
    epochs : list of mne.Epochs
        Each subject's trials, from -1 to 1 s.
    forwards : list of mne.Forward
        The forwards that the lab would compute.
    noise_covs : list of mne.Covariance
        The covariance of each subject's trials before time 0.
    src : mne.SourceSpaces
        The template.
    positions : ndarray, shape (n_subjects, n_sources, 3)
        The centre of each patch on the template, in MRI coordinates.
    time_courses : ndarray, shape (n_subjects, n_trials, n_sources, n_times)
        Each patch's moment in A m, before its folds cancel.
    """

    epochs: list[mne.BaseEpochs]
    forwards: list[mne.Forward]
    noise_covs: list[mne.Covariance]
    src: mne.SourceSpaces
    positions: np.ndarray
    time_courses: np.ndarray

    @property
    def infos(self) -> list[mne.Info]:
        """Each subject's measurement info."""
        return [epochs.info for epochs in self.epochs]

    def __repr__(self) -> str:
        return f"<InducedStudy | {len(self.epochs)} subjects>"


def simulate_induced_study(
    cohort: Cohort,
    *,
    changes: Sequence[float] = (4.0, 4.0, 0.25),
    frequency: float = 20.0,
    moment: float = 20e-9,
    n_trials: int = 40,
    phase_locked: bool = False,
    centres: np.ndarray | None = None,
    noise: float = 1.0,
    random_state: int | np.random.Generator | None = None,
) -> InducedStudy:
    """Simulate trials in which some patches' rhythms grow or fade at time 0.

    The patches and the noise are like those of :func:`simulate_realistic_study`. Each
    source's amplitude varies by 30% between subjects, and by 40% between trials.

    Parameters
    ----------
    cohort : Cohort
        The result of :func:`make_cohort`.
    changes : list of float
        For each source, its power after time 0 over that before. Below 1 it falls, as
        in motor desynchronisation.
    frequency : float
        The centre of the rhythms, in Hz, from 2 to 35.
    moment : float
        A typical patch's RMS moment while it is strong, in A m.
    n_trials : int
        The number of trials per subject.
    phase_locked : bool
        Whether a source has the same waveform in every trial after time 0, and so an
        evoked response. Sources are independent of each other either way.
    centres : ndarray, shape (n_sources, 3) | None
        The sources' places, in MRI coordinates. None draws them at least 35 mm apart.
    noise : float
        Multiplies the noise in the trials.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    study : InducedStudy
        The trials, the inputs of the inverse problem, and its answer.

    See Also
    --------
    mne_group_inverse.apply_group_inverse_cov

    Examples
    --------
    >>> cohort = mgi.simulation.make_cohort(1, sensors="opm", spacing="ico2")
    >>> study = mgi.simulation.simulate_induced_study(cohort, n_trials=10)
    >>> study.epochs[0].get_data().shape
    (10, 85, 401)
    """
    check_type(cohort, Cohort, "cohort", "the result of make_cohort")
    ratios = np.array([check_number(c, "Each change", 0, above=True) for c in changes])
    check_count(len(ratios), "The number of changes")
    check_number(frequency, "frequency", 2, 35)
    check_number(moment, "moment", 0, 1e-4, hint="It is in A m: 20 nA m is 20e-9.")
    n_trials, n_subjects = check_count(n_trials, "n_trials", 2), len(cohort.infos)
    check_number(noise, "noise", 0)
    check_flag(phase_locked, "phase_locked")
    rng, template = np.random.default_rng(random_state), template_of(cohort.true_src)
    sites = choose_centres(cohort, template.positions, centres, len(ratios), rng)
    patches = np.stack(
        [
            draw_patches(
                template,
                site,
                n_subjects,
                rng.uniform(*_INDUCED_RADII),
                _INDUCED_JITTER,
                rng,
            )
            for site, *_ in sites
        ],
        axis=1,
    )
    shape, after = (n_subjects, n_trials, len(ratios)), expit(_TIMES / _ONSET)
    early = _draw_rhythms(shape, frequency, rng)
    late = (
        _draw_rhythms((shape[0], 1, shape[2]), frequency, rng)
        if phase_locked
        else early
    )
    levels = np.sqrt(np.array([1 / np.maximum(ratios, 1), np.minimum(ratios, 1)]))[
        ..., None
    ]
    courses = moment * (levels[0] * (1 - after) * early + levels[1] * after * late)
    courses *= rng.lognormal(0, 0.3, (shape[0], 1, shape[2], 1))
    courses *= rng.lognormal(-0.16, 0.4, (*shape, 1))
    positions = patches @ template.positions
    study = InducedStudy([], list(cohort.forwards), [], cohort.src, positions, courses)
    for index, (patch, course) in enumerate(zip(patches, courses, strict=True)):
        data = noise * cohort._noise[index].draw(n_trials, len(_TIMES), SFREQ, rng)
        data += cohort.true_gains[index] @ patch.T @ course
        info = with_rate(cohort.infos[index], SFREQ)
        study.epochs.append(
            mne.EpochsArray(
                data, info, tmin=_TIMES[0], baseline=(None, 0), verbose=False
            )
        )
        study.noise_covs.append(estimate_covariance(data[..., _TIMES < -0.1], info))
    return study


def _draw_rhythms(
    shape: tuple[int, ...], frequency: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw narrow-band noise of unit variance, along a last axis of times."""
    size = 4 * len(_TIMES)
    band = np.exp(
        -0.25 * ((fft.rfftfreq(size, 1 / SFREQ) / frequency - 1) / _BANDWIDTH) ** 2
    )
    rhythms = fft.irfft(fft.rfft(rng.standard_normal((*shape, size))) * band)
    return rhythms[..., : len(_TIMES)] / rhythms.std(axis=-1, keepdims=True)
