"""Evoked responses from known sources."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np

from .._operator.models import indices_in_label
from .._operator.template import Template, template_of
from .._utils.arguments import check_count, check_number, check_type
from ._heads import Heads, is_eeg, noise_covariance, normal_gain, wrong_gain

_NAVE = 100


@dataclass(repr=False)
class Study:
    """What :func:`simulate_study` returns.

    Attributes
    ----------
    evokeds : list of mne.Evoked
        Each subject's data.
    forwards : list of mne.Forward
        Each subject's forward solution.
    noise_covs : list of mne.Covariance
        Each subject's true noise covariance.
    src : mne.SourceSpaces
        The template.
    true_stcs : list of mne.SourceEstimate
        Each subject's true currents, normal to the cortex, on its forward's vertices.
    """

    evokeds: list[mne.Evoked]
    forwards: list[mne.Forward]
    noise_covs: list[mne.Covariance]
    src: mne.SourceSpaces
    true_stcs: list[mne.SourceEstimate]

    @property
    def infos(self) -> list[mne.Info]:
        """Each subject's measurement info."""
        return [evoked.info for evoked in self.evokeds]

    @property
    def data_covs(self) -> list[mne.Covariance]:
        """Each subject's covariance of single trials, for ``"lcmv"``."""
        covs = []
        for noise_cov, evoked in zip(self.noise_covs, self.evokeds, strict=True):
            covs.append(
                cov := mne.pick_channels_cov(
                    noise_cov, evoked.ch_names, [], verbose=False
                )
            )
            cov["data"] *= 1 - 1 / evoked.nave
            cov["data"] += evoked.data @ evoked.data.T / len(evoked.times)
        return covs

    def __repr__(self) -> str:
        return f"<Study | {len(self.evokeds)} subjects>"


def simulate_study(
    heads: Heads,
    *,
    n_sources: int = 5,
    n_times: int = 1,
    snr: float = 4.0,
    jitter: float = 0.012,
    extent: float = 0.0,
    label: mne.Label | mne.BiHemiLabel | None = None,
    noise_ratio: float = 1.0,
    background: float = 0.0,
    head_error: float = 0.0,
    random_state: int | np.random.Generator | None = None,
) -> Study:
    """Simulate a group whose sources lie near each other, as Janati et al. (2020) do.

    Each source has a moment of 20 to 30 nA m with the same polarity in all subjects,
    somewhere that the sensors see better than average. Every other subject has it at
    exactly the same vertex. The sensors' noise is white.

    Parameters
    ----------
    heads : Heads
        The result of :func:`make_heads`.
    n_sources : int
        The number of sources per subject, at least 40 mm apart.
    n_times : int
        The number of samples. Each source rises and falls once, at its own latency.
    snr : float
        The ratio of signal to noise RMS at the strongest sample, on average over the
        subjects that have the same sensors.
    jitter : float
        How far, in metres along the cortex, a subject's source may be from the others'.
    extent : float
        The radius of a source, in metres along the cortex. Its moment is shared equally
        among the vertices in that patch; 0 makes it a dipole.
    label : mne.Label | mne.BiHemiLabel | None
        Where on the template the sources' centres lie, however well it is seen.
    noise_ratio : float
        The noisiest subject has this many times the noise of the quietest.
    background : float
        The share of the noise's variance, below 1, that comes from random activity all
        over the cortex. The covariances include it.
    head_error : float
        By what fraction the field of each source differs from the forward's. Half of
        the error's variance is random per sensor. The other half is smooth: the field
        of a randomly oriented dipole within 10 mm.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    study : Study
        The inputs of the inverse problem, and its answer.

    Examples
    --------
    >>> heads = mgi.simulation.make_heads(2, sensors="opm", spacing="ico2")
    >>> mgi.simulation.simulate_study(heads, n_sources=2, n_times=50)
    <Study | 2 subjects>
    """
    check_type(heads, Heads, "heads", "the result of make_heads")
    n_sources = check_count(n_sources, "n_sources")
    n_times = check_count(n_times, "n_times")
    snr = check_number(snr, "snr", 0, above=True)
    jitter = check_number(jitter, "jitter", 0, 0.1, hint="Lengths are in metres.")
    extent = check_number(extent, "extent", 0, 0.1, hint="Lengths are in metres.")
    noise_ratio = check_number(noise_ratio, "noise_ratio", 1)
    background = check_number(background, "background", 0, 0.999)
    head_error = check_number(head_error, "head_error", 0, 1)
    rng = np.random.default_rng(random_state)
    # With a generator of their own, the options leave a seed's sources and noise alone.
    (options_rng,) = rng.spawn(1)
    template = template_of(heads.src)
    rows = [_template_indices(template, forward) for forward in heads.forwards]
    noise = [
        np.sqrt(mne.make_ad_hoc_cov(info, verbose=False).data) for info in heads.infos
    ]
    visibility = np.zeros((len(rows), len(template.sites)))
    for of_subject, forward, deviations, seen in zip(
        rows, heads.forwards, noise, visibility, strict=True
    ):
        norms = np.linalg.norm(normal_gain(forward) / deviations[:, None], axis=0)
        seen[of_subject] = norms / norms.mean()
    places = draw_places(template, visibility, label, n_sources, jitter, rng)
    courses = draw_courses(len(rows), n_sources, n_times, rng)

    study = Study([], list(heads.forwards), [], heads.src, [])
    signals = []
    for index, (info, forward) in enumerate(
        zip(heads.infos, heads.forwards, strict=True)
    ):
        patches = template.distances(places[index], extent)[:, rows[index]] <= extent
        currents = (patches / patches.sum(axis=1, keepdims=True)).T @ courses[index]
        columns = np.flatnonzero(patches.any(axis=0))
        gain = wrong_gain(forward, columns, noise[index], head_error, options_rng)
        signal = gain @ currents[columns]
        signals.append(signal - signal.mean(axis=0) if is_eeg(info) else signal)
        vertices = [space["vertno"].copy() for space in forward["src"]]
        subject = forward["src"][0]["subject_his_id"]
        study.true_stcs.append(
            mne.SourceEstimate(currents, vertices, 0.0, 1 / info["sfreq"], subject)
        )
    strengths = [
        np.sqrt(np.mean((signal / deviations[:, None]) ** 2, axis=0)).max()
        for signal, deviations in zip(signals, noise, strict=True)
    ]
    levels = noise_ratio ** options_rng.permutation(np.linspace(-0.5, 0.5, len(rows)))
    for s, (info, signal) in enumerate(zip(heads.infos, signals, strict=True)):
        is_alike = [other.ch_names == info.ch_names for other in heads.infos]
        deviations = noise[s] * levels[s] * np.mean(strengths, where=is_alike) / snr
        covariance = noise_covariance(heads.forwards[s], deviations, background)
        data = signal + np.linalg.cholesky(covariance) @ rng.standard_normal(
            signal.shape
        )
        study.evokeds.append(mne.EvokedArray(data, info, nave=_NAVE, verbose=False))
        study.noise_covs.append(
            mne.Covariance(_NAVE * covariance, info.ch_names, [], [], 10**4)
        )
    return study


def _template_indices(template: Template, forward: mne.Forward) -> np.ndarray:
    parts = zip(template.vertices, forward["src"], template.offsets, strict=False)
    return np.concatenate(
        [
            offset + np.searchsorted(known, space["vertno"])
            for known, space, offset in parts
        ]
    )


# Where and when the simulated sources are active.

_SEPARATION = 0.04  # between the centres of two sources
_AMPLITUDES = (20e-9, 30e-9)


def draw_places(
    template: Template,
    visibility: np.ndarray,
    label: mne.Label | mne.BiHemiLabel | None,
    n_sources: int,
    jitter: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose a row of the template for each (subject, source)."""
    in_all, typical = visibility.all(axis=0), visibility.mean(axis=0)
    free = in_all & (typical > np.median(typical[in_all]))
    if label is not None:
        free = in_all & np.isin(
            template.sites, indices_in_label(label, template, "label")
        )
    places = np.empty((len(visibility), n_sources), int)
    for source in range(n_sources):
        if not free.any():
            raise ValueError(f"Only {source} sources fit 40 mm apart. Ask for fewer.")
        centre = rng.choice(np.flatnonzero(free))
        distances = template.distances(np.array([centre]))[0]
        free &= distances > _SEPARATION
        near = np.flatnonzero(in_all & (distances <= jitter))
        places[:, source] = rng.choice(near, len(visibility))
        places[::2, source] = centre
    return places


def draw_courses(
    n_subjects: int, n_sources: int, n_times: int, rng: np.random.Generator
) -> np.ndarray:
    """Make the moment of each (subject, source, time)."""
    shape = (n_subjects, n_sources, 1)
    peaks = rng.uniform(*_AMPLITUDES, shape) * rng.choice([-1, 1], (n_sources, 1))
    latencies = rng.uniform(0.2, 0.8, (n_sources, 1)) + rng.normal(0, 0.02, shape)
    exponents = -(((np.linspace(0, 1, n_times) - latencies) / 0.11) ** 2)
    return peaks * np.exp(exponents - exponents.max(axis=2, keepdims=True))
