"""Whole epochs, as a lab would record them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .. import _fsaverage
from .._operator.template import template_of
from .._utils import check_number, check_type
from ._cohort import Cohort
from ._noise import LOWPASS, estimate_covariance
from ._patches import choose_centres, draw_patches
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
            heights = rng.lognormal(0, 0.3, n_subjects) * moment
            heights[rng.random(n_subjects) >= prevalence] = 0
            waves.append(wave * heights[:, None])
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
                _fsaverage.SUBJECT,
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
