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


class _TrueSources:
    """A cohort's true sources as they are drawn, and their fields."""

    def __init__(self, cohort: Cohort, rng: np.random.Generator) -> None:
        check_type(cohort, Cohort, "cohort", "the result of make_cohort")
        self.cohort, self.rng, self.n_subjects = cohort, rng, len(cohort.infos)
        self.template = template_of(cohort.true_src)
        #: Of (subject, source, site), with unit sums.
        self.patches = np.zeros((self.n_subjects, 0, len(self.template.positions)))

    @property
    def positions(self) -> np.ndarray:
        """The centre of each (subject, source)."""
        return self.patches @ self.template.positions

    def choose_sites(self, count: int, centres: Any = None) -> list[list[int]]:
        """Give each of some responses a site, or a mirrored pair."""
        points = self.template.positions
        return choose_centres(self.cohort, points, centres, count, self.rng)

    def add_source(self, site: int, radius: float, jitter: float) -> None:
        """Give every subject a patch near a site."""
        count, rng = self.n_subjects, self.rng
        patches = draw_patches(self.template, site, count, radius, jitter, rng)
        self.patches = np.hstack([self.patches, patches[:, None]])

    def fields(self, subject: int) -> np.ndarray:
        """Give a subject's (channel, source)."""
        return self.cohort.true_gains[subject] @ self.patches[subject].T

    def draw_waves(
        self, latency: float, duration: float | None, count: int
    ) -> np.ndarray:
        """Make (subject, time): a peak of height about 1, and a small rebound."""
        width = (duration or 0.012 + 0.3 * latency) / np.sqrt(8 * np.log(2))
        phases = (TIMES - latency * self.rng.normal(1, 0.05, (count, 1))) / width
        waves = np.exp(-0.5 * phases**2) - 0.25 * np.exp(-0.25 * (phases - 3) ** 2)
        return self.rng.choice([-1, 1]) * waves * np.clip(TIMES / 0.02, 0, 1)

    def draw_sizes(self, spread: float, prevalence: float) -> np.ndarray:
        """Make a source's size in each (subject, 1): about 1, or 0 if it is absent."""
        sizes = self.rng.lognormal(0, spread, self.n_subjects)
        is_present = self.rng.random(self.n_subjects) < prevalence
        return np.where(is_present, sizes, 0)[:, None]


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
    truth, waves = _TrueSources(cohort, rng), []
    sites = truth.choose_sites(len(peaks), centres)
    for latency, of_response in zip(peaks, sites, strict=True):
        wave = truth.draw_waves(latency, duration, truth.n_subjects)
        for site in of_response:
            truth.add_source(site, rng.uniform(low, high), jitter)
            waves.append(moment * truth.draw_sizes(0.3, prevalence) * wave)
    courses = np.stack(waves, axis=1)

    evokeds, covs, true_stcs = [], [], []
    vertices = [space["vertno"] for space in cohort.true_src]
    for index, (patch, course) in enumerate(zip(truth.patches, courses, strict=True)):
        signal = truth.fields(index) @ course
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
        positions=truth.positions,
        time_courses=courses,
    )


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
    check_number(moment, "moment", 0, 1e-4, hint="It is in A m: 60 nA m is 60e-9.")
    n_private = check_count(n_private, "n_private", 0)
    check_number(effect, "effect", -1)
    check_number(delay, "delay", -0.1, 0.1, hint="Times are in seconds.")
    rng, noise_rng = np.random.default_rng(random_state).spawn(2)
    truth, waves = _TrueSources(cohort, rng), []
    shares = np.array(trials, float, ndmin=2)
    is_shaped = shares.ndim == 2 and len(shares) in (1, truth.n_subjects)
    if not (is_shaped and 0 < shares.shape[1] <= len(_NAMES) and (shares > 0).all()):
        raise ValueError("trials must be positive, for each of one to six conditions.")
    sites = truth.choose_sites(len(_LATENCIES))
    for latency, of_response in zip(_LATENCIES, sites, strict=True):
        wave = truth.draw_waves(latency, None, truth.n_subjects) * rng.lognormal(0, 0.5)
        for site in of_response:
            radius = rng.uniform(*_CROWDED_RADII)
            prevalence = min(rng.uniform(0.5, 1.3), 1)
            truth.add_source(site, radius, _CROWDED_JITTER)
            waves.append(moment * truth.draw_sizes(0.4, prevalence) * wave)
    courses = np.repeat(np.stack(waves, axis=1)[:, None], shares.shape[1], axis=1)
    changed = int(np.argsort(np.abs(courses).sum(axis=(0, 1, 3)))[-3])
    for course in courses[:, 0, changed]:
        course[:] = (1 + effect) * np.interp(TIMES - delay, TIMES, course)

    evokeds, covs = [], []
    for index, gain in enumerate(cohort.true_gains):
        signals = truth.fields(index) @ courses[index]
        for _ in range(n_private):
            site = truth.choose_sites(1)[0][0]
            field = gain @ draw_patches(truth.template, site, 1, 0.01, 0, rng).T
            wave = truth.draw_waves(rng.uniform(0.07, 0.43), None, 1)
            signals += field @ wave * 30e-9 * rng.lognormal(0, 0.4)
        conditions, cov = record(
            cohort, index, signals, 1.0, noise_rng, shares[index % len(shares)]
        )
        for evoked, name in zip(conditions, _NAMES, strict=False):
            evoked.comment = name
        evokeds.append(conditions)
        covs.append(cov)
    inputs = evokeds, list(cohort.forwards), covs, cohort.src
    return CrowdedStudy(*inputs, truth.positions, courses, changed)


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
    ratios = np.array([check_number(c, "Each change", 0, above=True) for c in changes])
    check_count(len(ratios), "The number of changes")
    check_number(frequency, "frequency", 2, 35)
    check_number(moment, "moment", 0, 1e-4, hint="It is in A m: 20 nA m is 20e-9.")
    n_trials = check_count(n_trials, "n_trials", 2)
    check_number(noise, "noise", 0)
    check_flag(phase_locked, "phase_locked")
    rng = np.random.default_rng(random_state)
    truth = _TrueSources(cohort, rng)
    for site, *_ in truth.choose_sites(len(ratios), centres):
        truth.add_source(site, rng.uniform(*_INDUCED_RADII), _INDUCED_JITTER)
    shape, after = (truth.n_subjects, n_trials, len(ratios)), expit(_TIMES / _ONSET)
    early = late = _draw_rhythms(shape, frequency, rng)
    if phase_locked:
        late = _draw_rhythms((shape[0], 1, shape[2]), frequency, rng)
    levels = np.sqrt([1 / np.maximum(ratios, 1), np.minimum(ratios, 1)])[..., None]
    courses = moment * (levels[0] * (1 - after) * early + levels[1] * after * late)
    courses *= rng.lognormal(0, 0.3, (shape[0], 1, shape[2], 1))
    courses *= rng.lognormal(-0.16, 0.4, (*shape, 1))
    forwards = list(cohort.forwards)
    study = InducedStudy([], forwards, [], cohort.src, truth.positions, courses)
    for index, course in enumerate(courses):
        data = noise * cohort._noise[index].draw(n_trials, len(_TIMES), SFREQ, rng)
        data += truth.fields(index) @ course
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
