"""Evoked responses from known sources."""

from dataclasses import dataclass

import mne
import numpy as np

from .._operator.template import Template, make_space
from .._utils import check_count, check_number, check_type
from ._heads import Heads

_SEPARATION = 0.04  # between the centres of two sources
_AMPLITUDES = (20e-9, 30e-9)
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

    def __repr__(self) -> str:
        return f"<Study | {len(self.evokeds)} subjects>"


def simulate_study(
    heads: Heads,
    *,
    n_sources: int = 5,
    n_times: int = 1,
    snr: float = 4.0,
    jitter: float = 0.012,
    random_state: int | np.random.Generator | None = None,
) -> Study:
    """Simulate a group whose sources lie near each other, as Janati et al. (2020) do.

    Each source is one dipole of 20 to 30 nA m with the same polarity in all subjects,
    somewhere that the sensors see better than average. Every other subject has it at
    exactly the same vertex. The noise is white.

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
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    study : Study
        The inputs of the inverse problem, and its answer.
    """
    check_type(heads, Heads, "heads", "the result of make_heads")
    n_sources, n_times = (
        check_count(n_sources, "n_sources"),
        check_count(n_times, "n_times"),
    )
    snr = check_number(snr, "snr", 0, above=True)
    jitter = check_number(jitter, "jitter", 0, 0.1, hint="Lengths are in metres.")
    rng = np.random.default_rng(random_state)
    spaces = [make_space(space, space["vertno"]) for space in heads.src]
    template = Template(None, spaces, np.arange(sum(len(s.vertices) for s in spaces)))
    rows = [_template_rows(template, forward) for forward in heads.forwards]
    noise = [
        np.sqrt(mne.make_ad_hoc_cov(info, verbose=False).data) for info in heads.infos
    ]
    visibility = np.zeros((len(rows), len(template.sites)))
    for own, forward, deviations, seen in zip(
        rows, heads.forwards, noise, visibility, strict=True
    ):
        norms = np.linalg.norm(_normal_gain(forward) / deviations[:, None], axis=0)
        seen[own] = norms / norms.mean()
    places = _draw_places(template, visibility, n_sources, jitter, rng)
    courses = _draw_courses(len(rows), n_sources, n_times, rng)

    study = Study([], list(heads.forwards), [], heads.src, [])
    signals = []
    for index, (info, forward) in enumerate(
        zip(heads.infos, heads.forwards, strict=True)
    ):
        currents = np.zeros((len(rows[index]), n_times))
        columns = np.searchsorted(rows[index], places[index])
        np.add.at(currents, columns, courses[index])
        signal = _normal_gain(forward, columns) @ courses[index]
        signals.append(signal - signal.mean(axis=0) * ("eeg" in info))
        vertices = [space["vertno"].copy() for space in forward["src"]]
        subject = forward["src"][0]["subject_his_id"]
        study.true_stcs.append(
            mne.SourceEstimate(currents, vertices, 0.0, 1 / info["sfreq"], subject)
        )
    strengths = [
        np.sqrt(np.mean((signal / deviations[:, None]) ** 2, axis=0)).max()
        for signal, deviations in zip(signals, noise, strict=True)
    ]
    for info, signal, deviations in zip(heads.infos, signals, noise, strict=True):
        peers = [other.ch_names == info.ch_names for other in heads.infos]
        deviations = deviations * np.mean(strengths, where=peers) / snr
        data = signal + deviations[:, None] * rng.standard_normal(signal.shape)
        study.evokeds.append(mne.EvokedArray(data, info, nave=_NAVE, verbose=False))
        covariance = np.diag(_NAVE * deviations**2)
        study.noise_covs.append(
            mne.Covariance(covariance, info.ch_names, [], [], 10**4)
        )
    return study


def _template_rows(template: Template, forward: mne.Forward) -> np.ndarray:
    parts = zip(template.vertices, forward["src"], template.offsets, strict=False)
    return np.concatenate(
        [offset + np.searchsorted(known, own["vertno"]) for known, own, offset in parts]
    )


def _normal_gain(
    forward: mne.Forward, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    return np.einsum("csk,sk->cs", gain[:, columns], normals[columns])


def _draw_places(
    template: Template,
    visibility: np.ndarray,
    n_sources: int,
    jitter: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose a row of the template for each (subject, source)."""
    in_all, typical = visibility.all(axis=0), visibility.mean(axis=0)
    free = in_all & (typical > np.median(typical[in_all]))
    places = np.empty((len(visibility), n_sources), int)
    for source in range(n_sources):
        if not free.any():
            raise ValueError(
                f"Only {source} sources fit on the cortex 40 mm apart. Ask for fewer."
            )
        centre = rng.choice(np.flatnonzero(free))
        distances = template.distances(np.array([centre]))[0]
        free &= distances > _SEPARATION
        near = np.flatnonzero(in_all & (distances <= jitter))
        places[:, source] = rng.choice(near, len(visibility))
        places[::2, source] = centre
    return places


def _draw_courses(
    n_subjects: int, n_sources: int, n_times: int, rng: np.random.Generator
) -> np.ndarray:
    shape = (n_subjects, n_sources, 1)
    peaks = rng.uniform(*_AMPLITUDES, shape) * rng.choice([-1, 1], (n_sources, 1))
    latencies = rng.uniform(0.2, 0.8, (n_sources, 1)) + rng.normal(0, 0.02, shape)
    exponents = -(((np.linspace(0, 1, n_times) - latencies) / 0.11) ** 2)
    return peaks * np.exp(exponents - exponents.max(axis=2, keepdims=True))
