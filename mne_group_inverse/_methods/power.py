"""What changes between sample covariances, as one covariance to find sources in.

Nothing here depends on the order of the covariances. So a filter that is learned from
it treats them alike, and a fall is found like a rise.

Each covariance's departure from the subject's mean is squared. Patterns that do not
change beyond chance count as noise, and so does a change that is the same everywhere.
Swapping a subject's two covariances negates its map, and changes no other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.stats import chi2, semicircular

from .._backends.interface import Backend
from .._data.subjects import GroupData, SubjectData
from .._operator.models import MAX_AXES, SubjectModel, Weighting
from .._operator.sensors import AD_HOC
from .champagne.solver import second_moment_factors
from .gaussian import fit_spectrum
from .problem import Problem, Subject

# Every constant that decides a map of power, beside those of its method. *Chosen* ones
# were set on simulated studies, other than those that the manual reports.
#: The eigenvalues of a difference of sample covariances fill a semicircle. Their
#: deviation is half its radius, which is so many times their interquartile range.
_DEVIATION_PER_RANGE = 0.25 / semicircular.ppf(0.75)
_LEAST_SHARE = 0.02  # chosen: of even activity, the least noise in any direction
_BACKGROUND_SHARE = 0.75  # chosen: the directions in which no single source stands out
_MOST_SAMPLES = 1e5  # covariances that seem to have more are a model's, or copies
_CHANGE_LEVEL = 0.001  # the chance that any steady pattern passes for one that changes
#: A head model misses a part of every field, and more data only show that part better.
#: So a pattern has at most so many times the noise's power in one observation, which
#: allows for an error of 18%; and so many in all observations together. Both chosen.
_MOST_POWER, _MOST_ENERGY = 30.0, 150.0
#: Chosen: two covariances have one noise if the logs of their ratios have at most this
#: interquartile range. Sampling spreads those to 1.24 ranges, and a source beyond this.
_SAME_NOISE, _BEYOND_NOISE = np.log(2), 2.0


class Changes(NamedTuple):
    """What a subject's filter is learned from."""

    whitener: np.ndarray  # (axis, axis)
    factor: np.ndarray  # (axis, column): their mean outer product holds the sources
    n_observations: float  # the independent samples that it stands for


def matrix_power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    """Raise a symmetric matrix's eigenvalues, but at least ``floor``, to a power."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, floor) ** power @ vectors.T


def find_changes(
    matrices: Sequence[np.ndarray],
    weights: Sequence[float],
    spectrum: np.ndarray,
    keeps_steady: bool,
) -> Changes:
    """Square the covariances' departures from their mean.

    Parameters
    ----------
    matrices : list of ndarray, shape (n_axes, n_axes)
        The covariances.
    weights : list of float
        Their numbers of samples, up to a factor. The error of a mean with these weights
        is independent of the differences, so that it favours no covariance.
    spectrum : ndarray, shape (n_axes,)
        The power that even activity all over the brain has on each axis.
    keeps_steady : bool
        Whether what stands out of such activity is a source, even if it never changes.
    """
    mean, size = np.average(matrices, axis=0, weights=weights), len(spectrum)
    n_free = size * max(len(matrices) - 1, 1)
    scatter = _scatter(matrices, mean) if len(matrices) > 1 else np.eye(size)
    whitener = _whiten_background(mean, spectrum)
    left, sizes, right = np.linalg.svd(whitener @ matrix_power(mean, 0.5))
    if not keeps_steady:
        limit = chi2.isf(_CHANGE_LEVEL / size, n_free) / n_free
        is_steady = np.diag(right @ scatter @ right.T) < limit
        sizes[is_steady] = np.minimum(sizes[is_steady], 1)
    colourer = left * sizes @ right
    powers, patterns = np.linalg.eigh(colourer @ scatter @ colourer.T)
    powers = np.maximum(powers, 0)
    powers /= 1 + powers / _MOST_POWER
    noise_edge = (1 + np.sqrt(size / n_free)) ** 2  # after Marchenko and Pastur
    count = 1 / (1 / n_free + max(powers[-1] - noise_edge, 0) / _MOST_ENERGY)
    factor = np.linalg.solve(whitener, patterns * np.sqrt(powers * size))
    return Changes(whitener, factor, count)


def match_noise(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray | None:
    """Scale a noise covariance to some data, if they are that noise and more."""
    whitener = matrix_power(noise, -0.5, 1e-10 * np.trace(noise))
    logs = np.log(np.linalg.eigvalsh(whitener @ matrix @ whitener).clip(1e-100))
    low, middle, high = np.quantile(logs, [0.25, 0.5, 0.75])
    stands_out = logs[-1] - middle > _BEYOND_NOISE * (high - low) + 0.01
    return noise * np.exp(middle) if stands_out and high - low < _SAME_NOISE else None


def _scatter(matrices: Sequence[np.ndarray], mean: np.ndarray) -> np.ndarray:
    """Average the squares of the relative departures, each over its sampling error.

    If nothing changes, this is like a white covariance of as many samples as it has
    axes, for each matrix but one.
    """
    whitener, squares = matrix_power(mean, -0.5, 1e-10 * np.trace(mean)), []
    for matrix in matrices:
        change = whitener @ (matrix - mean) @ whitener
        low, middle, high = np.quantile(np.linalg.eigvalsh(change), [0.25, 0.5, 0.75])
        change -= middle * np.eye(len(mean))  # what changes everywhere is no source
        variance = (_DEVIATION_PER_RANGE * (high - low)) ** 2
        squares.append(change @ change / max(variance, len(mean) / _MOST_SAMPLES))
    return np.mean(squares, axis=0)


def _whiten_background(matrix: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Whiten a covariance, but not the sources that stand out of even activity.

    To whiten a strong source would leave only what the head model misses of its field,
    which is how beamformers cancel their own signal.
    """
    even = np.sqrt(fit_spectrum(np.diag(matrix), spectrum))
    values, vectors = np.linalg.eigh(matrix / np.outer(even, even))
    most = np.quantile(values, _BACKGROUND_SHARE)
    return (vectors / np.sqrt(np.clip(values, _LEAST_SHARE * most, most))).T / even


def even_axes(model: SubjectModel) -> np.ndarray:
    """Span the whitener's (axis, channel), weighting a type's channels alike."""
    scale = model.noise_deviations
    return np.linalg.svd(model.whitener * scale, full_matrices=False)[2] / scale


def learn_changes(
    model: SubjectModel, data: SubjectData, keeps_steady: bool
) -> tuple[np.ndarray, Changes]:
    """Whiten what is no source, and find what to learn the sources from.

    The operator's whitener is not used: a noise covariance from a baseline may hold the
    very rhythms that are sought. But if the data are that noise and something more, it
    stands in for a baseline that is missing.
    """
    axes, strongest = even_axes(model), np.s_[:MAX_AXES]
    gain = model.plain_gain(axes)
    spectrum, rotation = np.linalg.eigh(gain.T @ gain)
    # Fewer axes need fewer samples, and the strong ones hold the sources.
    spectrum, axes = spectrum[::-1][strongest], (rotation.T @ axes)[::-1][strongest]
    matrices = [factor @ factor.T / factor.shape[1] for factor in data.whiten(axes)]
    counts, (method, n_free) = list(data.counts or data.nave), model.noise_origin
    if keeps_steady and method != AD_HOC:
        mean = np.average(matrices, axis=0, weights=counts)
        if (noise := match_noise(mean, axes @ model.noise_cov @ axes.T)) is not None:
            matrices, keeps_steady = [*matrices, noise], False
            counts.append(n_free if n_free > 1 else sum(counts))
    changes = find_changes(matrices, counts, spectrum, keeps_steady)
    to_channels = model.noise_deviations[:, None] ** 2 * axes.T
    return changes.whitener @ axes, changes._replace(
        factor=to_channels @ changes.factor
    )


# Covariances, as a method is given them.


@dataclass
class Moments:
    """``Observations`` whose samples are the columns of a factor of each covariance.

    The mean outer product of a covariance's columns is that covariance. They have no
    order or time, are of single trials, and all count alike.
    """

    data: np.ndarray
    nave: np.ndarray
    unit_factor: float
    #: For a method that learns. Its factor is in SI units.
    changes: Changes | None = None
    mean_nave: float = 1.0

    @property
    def weights(self) -> np.ndarray:
        """The weight of each column."""
        return self.nave

    @property
    def n_independent(self) -> float:
        """What divides the sum of the columns' outer products."""
        return len(self.nave)

    def by_sample(self) -> Self:
        """Leave the columns as they are: they have unit noise."""
        return self

    def mark(self, spans: np.ndarray, condition: int | None) -> sparse.csr_array:
        """Let every span hold all that changes between the covariances."""
        assert self.changes is not None
        return sparse.csr_array(np.ones((len(spans), self.changes.factor.shape[1])))

    def second_moments(
        self, subject: Subject, tapers: sparse.csr_array, n_axes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factor those changes, and count the samples behind them."""
        assert self.changes is not None
        white = subject.model.whitener[:n_axes] @ self.changes.factor
        factors = second_moment_factors(white.T, tapers)
        return factors, np.full(len(factors), self.changes.n_observations)


def pose_covariances(data: GroupData, backend: Backend, learns: bool) -> Problem:
    """Join each subject's. If a method ``learns``, their background whitens them."""
    observe = partial(_observe, data.group.weighting, learns, data.has_baseline)
    found = backend.host.map(observe, data.group.subjects, data.subjects)
    models, observations = zip(*found, strict=True)
    group = replace(data.group, subjects=list(models))
    return Problem(replace(data, group=group), observations, backend)


def _observe(
    weighting: Weighting,
    learns: bool,
    has_baseline: bool,
    model: SubjectModel,
    given: SubjectData,
) -> tuple[SubjectModel, Moments]:
    columns = np.hstack(given.arrays)
    moments = Moments(columns, np.ones(columns.shape[1]), given.unit_factor)
    if not learns:
        return model, moments
    whitener, moments.changes = learn_changes(model, given, not has_baseline)
    return weighting.rewhiten(model, whitener), moments
