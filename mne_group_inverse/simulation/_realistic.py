"""Studies of a cohort, as a lab would record them: evoked, crowded and induced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import fft
from scipy.special import expit

from .._operator import fsaverage
from .._operator.template import template_of
from .._utils.arguments import check_count, check_flag, check_number, check_type
from ._cohort import LOWPASS, Cohort, choose_centres, draw_patches, estimate_covariance
from ._study import Study

SFREQ = 200.0
TIMES = np.arange(-20, 101) / SFREQ
_BASELINE = 0.2  # seconds before each trial: for the covariance, and to correct offsets
_NAVE = 60, 140


@dataclass(repr=False)
class RealisticStudy(Study):
    """What :func:`simulate_realistic_study` returns.

    It is a :class:`Study` whose ``noise_covs`` are estimates, and whose ``true_stcs``
    lie on the vertices of ``true_src``.

    Attributes
    ----------
    true_src : mne.SourceSpaces
        The template's vertices where true sources may lie.
    latencies : ndarray, shape (n_sources,)
        When each source peaks in the group, in seconds. A pair has one latency.
    positions : ndarray, shape (n_subjects, n_sources, 3)
        The centre of each patch on the template, in MRI coordinates.
    time_courses : ndarray, shape (n_subjects, n_sources, n_times)
        Each patch's moment in A m, before its folds cancel; zero if it is absent.
    """

    true_src: mne.SourceSpaces
    latencies: np.ndarray
    positions: np.ndarray
    time_courses: np.ndarray


def simulate_realistic_study(
    cohort: Cohort,
    *,
    latencies: Sequence[float] = (0.06, 0.1, 0.165, 0.24, 0.35),
    duration: float | None = None,
    moment: float = 60e-9,
    radius: tuple[float, float] = (0.003, 0.015),
    jitter: float = 0.01,
    prevalence: float = 0.9,
    centres: np.ndarray | None = None,
    noise: float = 1.0,
    random_state: int | np.random.Generator | None = None,
) -> RealisticStudy:
    """Simulate averages from -100 to 500 ms, with responses that follow each other.

    A response is a patch of cortex, or half of the time a mirrored pair. Its latency
    varies by 5% between subjects, and its size by 30%. The noise is mostly the brain's,
    with a 1/f spectrum and an alpha peak. The data are sampled at 200 Hz, filtered from
    0.5 to 40 Hz, averaged over 60 to 140 trials and corrected for a 200 ms baseline,
    from which the covariance is estimated too.

    Parameters
    ----------
    cohort : Cohort
        The result of :func:`make_cohort`.
    latencies : list of float
        When the responses peak, in seconds.
    duration : float | None
        The width of a response at half its height, in seconds. With None it grows with
        the latency, from 30 ms at 60 ms to 115 ms at 350 ms.
    moment : float
        The typical moment of a patch, in A m. With 0 there is only noise.
    radius : tuple of float
        The range of the patches' radii, in metres along the cortex.
    jitter : float
        How far, in metres along the cortex, a subject's patch may be from the group's.
    prevalence : float
        The chance that a subject has a given source.
    centres : ndarray, shape (n_responses, 3) | None
        One place for each response, in MRI coordinates. None draws them at least 35 mm
        apart, from the two thirds of the cortex that the sensors see best.
    noise : float
        Multiplies the noise in the Evokeds; the covariances stay as they are.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    study : RealisticStudy
        The inputs of the inverse problem, and its answer.

    See Also
    --------
    mne_group_inverse.metrics.score_study

    Examples
    --------
    >>> cohort = mgi.simulation.make_cohort(2, sensors="opm", spacing="ico2")
    >>> study = mgi.simulation.simulate_realistic_study(cohort, latencies=[0.1, 0.3])
    >>> len(study.evokeds)
    2
    """
    check_type(cohort, Cohort, "cohort", "the result of make_cohort")
    seconds, metres = "Times are in seconds.", "Lengths are in metres."
    peaks = [check_number(t, "Each latency", 0, 0.5, hint=seconds) for t in latencies]
    if not peaks:
        raise ValueError("latencies is empty. For noise alone, pass moment=0.")
    if duration is not None:
        check_number(duration, "duration", 0.01, 1, hint=seconds)
    check_number(moment, "moment", 0, 1e-4, hint="It is in A m: 60 nA m is 60e-9.")
    check_type(radius, (tuple, list), "radius", "the least and the largest radius")
    low, high = (check_number(limit, "radius", 0, 0.1, hint=metres) for limit in radius)
    check_number(jitter, "jitter", 0, 0.1, hint=metres)
    check_number(prevalence, "prevalence", 0, 1)
    check_number(noise, "noise", 0)
    rng, noise_rng = np.random.default_rng(random_state).spawn(2)
    template, n_subjects = template_of(cohort.true_src), len(cohort.infos)
    sites = choose_centres(cohort, template.positions, centres, len(peaks), rng)

    shapes, waves = [], []
    for latency, of_response in zip(peaks, sites, strict=True):
        wave = draw_waves(latency, duration, n_subjects, rng)
        for site in of_response:
            size = rng.uniform(low, high)
            shapes.append(draw_patches(template, site, n_subjects, size, jitter, rng))
            waves.append(moment * draw_sizes(0.3, prevalence, n_subjects, rng) * wave)
    patches, courses = np.stack(shapes, axis=1), np.stack(waves, axis=1)

    evokeds, covs, true_stcs = [], [], []
    vertices = [space["vertno"] for space in cohort.true_src]
    for index, (patch, course) in enumerate(zip(patches, courses, strict=True)):
        signal = cohort.true_gains[index] @ patch.T @ course
        (evoked,), cov = record(cohort, index, signal[None], noise, noise_rng)
        evokeds.append(evoked)
        covs.append(cov)
        active = np.split(patch.any(axis=0), 2)
        true_stcs.append(
            mne.SourceEstimate(
                patch.T[np.concatenate(active)] @ course,
                [numbers[kept] for numbers, kept in zip(vertices, active, strict=True)],
                TIMES[0],
                1 / SFREQ,
                fsaverage.SUBJECT,
            )
        )
    return RealisticStudy(
        evokeds=evokeds,
        forwards=list(cohort.forwards),
        noise_covs=covs,
        src=cohort.src,
        true_stcs=true_stcs,
        true_src=cohort.true_src,
        latencies=np.repeat(peaks, list(map(len, sites))),
        positions=patches @ template.positions,
        time_courses=courses,
    )


def draw_waves(
    latency: float, duration: float | None, n_subjects: int, rng: np.random.Generator
) -> np.ndarray:
    """Make (subject, time): a peak of height about 1, and a small rebound."""
    width = (duration or 0.012 + 0.3 * latency) / np.sqrt(8 * np.log(2))
    phases = (TIMES - latency * rng.normal(1, 0.05, (n_subjects, 1))) / width
    waves = np.exp(-0.5 * phases**2) - 0.25 * np.exp(-0.25 * (phases - 3) ** 2)
    return rng.choice([-1, 1]) * waves * np.clip(TIMES / 0.02, 0, 1)


def draw_sizes(
    spread: float, prevalence: float, n_subjects: int, rng: np.random.Generator
) -> np.ndarray:
    """Make a source's size in each (subject, 1): about 1, or 0 if it is absent."""
    sizes = rng.lognormal(0, spread, n_subjects)
    return np.where(rng.random(n_subjects) < prevalence, sizes, 0)[:, None]


def record(
    cohort: Cohort,
    subject: int,
    signals: np.ndarray,
    noise: float,
    rng: np.random.Generator,
    shares: Any = 1.0,
) -> tuple[list[mne.Evoked], mne.Covariance]:
    """Add an average's noise to each condition, and estimate a trial's covariance.

    ``shares`` multiply the number of trials, for all conditions or for each.
    """
    model, nave = cohort._noise[subject], int(rng.integers(*_NAVE))
    info = with_rate(cohort.infos[subject], SFREQ)
    n_before, n_after = round(_BASELINE * SFREQ), int((TIMES >= 0).sum())
    ongoing = model.draw(len(signals), n_before + n_after, SFREQ, rng)
    ongoing -= ongoing[..., :n_before].mean(axis=2, keepdims=True)
    counts = np.ceil(nave * np.ones(len(signals)) * shares).astype(int)
    averages = (
        signals + ongoing[..., -len(TIMES) :] * noise / np.sqrt(counts)[:, None, None]
    )
    evokeds = [
        mne.EvokedArray(data, info, TIMES[0], nave=int(count), verbose=False)
        for data, count in zip(averages, counts, strict=True)
    ]
    return evokeds, estimate_covariance(model.draw(nave, n_before, SFREQ, rng), info)


def with_rate(info: mne.Info, sfreq: float) -> mne.Info:
    """Copy an info, as of a recording that was filtered and decimated."""
    carrier = mne.EvokedArray(np.zeros((info["nchan"], 1000)), info, verbose=False)
    carrier.filter(None, LOWPASS, method="iir", verbose=False)
    return carrier.decimate(round(info["sfreq"] / sfreq), verbose=False).info


# Studies with many overlapping sources, conditions, and private responses.

_LATENCIES = (0.075, 0.1, 0.13, 0.165, 0.205, 0.25, 0.31, 0.38)
_NAMES = ("first", "second", "third", "fourth", "fifth", "sixth")
_CROWDED_RADII, _CROWDED_JITTER = (0.005, 0.018), 0.018  # of patches, along the cortex


@dataclass(repr=False)
class CrowdedStudy:
    """What :func:`simulate_crowded_study` returns.

    Attributes
    ----------
    evokeds : list of list of mne.Evoked
        Each subject's conditions: ``"first"``, ``"second"``, and so on.
    forwards : list of mne.Forward
        The cohort's.
    noise_covs : list of mne.Covariance
        Estimated from single trials' baselines.
    src : mne.SourceSpaces
        The template.
    positions : ndarray, shape (n_subjects, n_sources, 3)
        The centre of each shared patch on the template, in MRI coordinates.
    time_courses : ndarray, shape (n_subjects, n_conditions, n_sources, n_times)
        Its moment in each condition, in A m; zero if the subject lacks it.
    changed : int
        The source that ``effect`` and ``delay`` apply to.
    """

    evokeds: list[list[mne.Evoked]]
    forwards: list[mne.Forward]
    noise_covs: list[mne.Covariance]
    src: mne.SourceSpaces
    positions: np.ndarray
    time_courses: np.ndarray
    changed: int

    @property
    def infos(self) -> list[mne.Info]:
        """Each subject's measurement info."""
        return [first.info for first, *_ in self.evokeds]

    def __repr__(self) -> str:
        return f"<CrowdedStudy | {len(self.evokeds)} subjects>"


def simulate_crowded_study(
    cohort: Cohort,
    *,
    moment: float = 50e-9,
    n_private: int = 4,
    effect: float = 0.0,
    delay: float = 0.0,
    trials: Any = (1.0, 1.0),
    random_state: int | np.random.Generator | None = None,
) -> CrowdedStudy:
    """Simulate conditions with about a dozen sources that overlap in time.

    The sources differ in size by a factor of about 1.6, and each is in half to all of
    the subjects, up to 18 mm from the population's place. Everyone also has responses
    that nobody shares. Epochs and noise are those of :func:`simulate_realistic_study`.

    Parameters
    ----------
    cohort : Cohort
        The result of :func:`make_cohort`.
    moment : float
        The typical moment of a shared source, in A m. With 0, people respond but share
        no source.
    n_private : int
        The number of each subject's private responses, of about 30 nA m.
    effect : float
        The fraction by which one source is larger in the first condition.
    delay : float
        The seconds by which it is later there.
    trials : ndarray, shape (n_conditions,) or (n_subjects, n_conditions)
        Up to six conditions' numbers of trials, as multiples of a subject's usual one.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    study : CrowdedStudy
        The inputs of the inverse problem, and its answer.

    Examples
    --------
    >>> cohort = mgi.simulation.make_cohort(2, sensors="opm", spacing="ico2")
    >>> mgi.simulation.simulate_crowded_study(cohort, delay=0.01)
    <CrowdedStudy | 2 subjects>
    """
    check_type(cohort, Cohort, "cohort", "the result of make_cohort")
    check_number(moment, "moment", 0, 1e-4, hint="It is in A m: 60 nA m is 60e-9.")
    n_private = check_count(n_private, "n_private", 0)
    check_number(effect, "effect", -1)
    check_number(delay, "delay", -0.1, 0.1, hint="Times are in seconds.")
    rng, noise_rng = np.random.default_rng(random_state).spawn(2)
    template, n_subjects = template_of(cohort.true_src), len(cohort.infos)
    shares = np.array(trials, float, ndmin=2)
    is_shaped = shares.ndim == 2 and len(shares) in (1, n_subjects)
    if not (is_shaped and 0 < shares.shape[1] <= len(_NAMES) and (shares > 0).all()):
        raise ValueError("trials must be positive, for each of one to six conditions.")
    sites = choose_centres(cohort, template.positions, None, len(_LATENCIES), rng)

    shapes, waves = [], []
    for latency, of_response in zip(_LATENCIES, sites, strict=True):
        wave = draw_waves(latency, None, n_subjects, rng) * rng.lognormal(0, 0.5)
        for site in of_response:
            radius, prevalence = (
                rng.uniform(*_CROWDED_RADII),
                min(rng.uniform(0.5, 1.3), 1),
            )
            shapes.append(
                draw_patches(template, site, n_subjects, radius, _CROWDED_JITTER, rng)
            )
            waves.append(moment * draw_sizes(0.4, prevalence, n_subjects, rng) * wave)
    patches = np.stack(shapes, axis=1)
    courses = np.repeat(np.stack(waves, axis=1)[:, None], shares.shape[1], axis=1)
    changed = int(np.argsort(np.abs(courses).sum(axis=(0, 1, 3)))[-3])
    for course in courses[:, 0, changed]:
        course[:] = (1 + effect) * np.interp(TIMES - delay, TIMES, course)

    evokeds, covs = [], []
    for index, gain in enumerate(cohort.true_gains):
        signals = gain @ patches[index].T @ courses[index]
        for _ in range(n_private):
            site = choose_centres(cohort, template.positions, None, 1, rng)[0][0]
            field = gain @ draw_patches(template, site, 1, 0.01, 0, rng).T
            wave = draw_waves(rng.uniform(0.07, 0.43), None, 1, rng)
            signals += field @ wave * 30e-9 * rng.lognormal(0, 0.4)
        conditions, cov = record(
            cohort, index, signals, 1.0, noise_rng, shares[index % len(shares)]
        )
        for evoked, name in zip(conditions, _NAMES, strict=False):
            evoked.comment = name
        evokeds.append(conditions)
        covs.append(cov)
    positions = patches @ template.positions
    forwards = list(cohort.forwards)
    return CrowdedStudy(
        evokeds, forwards, covs, cohort.src, positions, courses, changed
    )


# Single trials, with oscillations whose power changes at time 0.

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
