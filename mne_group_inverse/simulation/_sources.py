"""Where and when the simulated sources are active."""

import mne
import numpy as np

from .._operator.labels import rows_in_label
from .._operator.template import Template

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
        free = in_all & np.isin(template.sites, rows_in_label(label, template, "label"))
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
