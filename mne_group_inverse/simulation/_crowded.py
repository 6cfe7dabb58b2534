"""Studies with many overlapping sources, conditions, and private responses."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._operator.template import template_of
from .._utils import check_count, check_number, check_type
from ._cohort import Cohort
from ._patches import choose_centres, draw_patches
from ._realistic import TIMES, draw_waves, record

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
            sizes = rng.lognormal(0, 0.4, n_subjects)
            sizes[rng.random(n_subjects) >= prevalence] = 0
            waves.append(moment * sizes[:, None] * wave)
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
        own, cov = record(
            cohort, index, signals, 1.0, noise_rng, shares[index % len(shares)]
        )
        for evoked, name in zip(own, _NAMES, strict=False):
            evoked.comment = name
        evokeds.append(own)
        covs.append(cov)
    positions = patches @ template.positions
    forwards = list(cohort.forwards)
    return CrowdedStudy(
        evokeds, forwards, covs, cohort.src, positions, courses, changed
    )
