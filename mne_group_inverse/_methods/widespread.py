"""Widespread sources: smooth currents for what is left of a group's mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, sparse, stats
from scipy.spatial.distance import cdist

from .._operator.template import cut_gaussian, thin_out
from .champagne import constants
from .gaussian import NOISE_ALLOWANCE, count_dimensions
from .problem import Problem, Subject

#: Chosen: compact sources may leave this share of a response's power. It is what
#: an error of the head model makes that is twice its usual 20% of the field.
_MOST_LEFT = 0.2
#: Chosen: a window gets them if more is left in over this part of its samples.
_LEAST_PART = 0.2
#: Chosen: patterns are added until no more than this share is left.
_NEGLIGIBLE = 0.03
#: A variance of so many times the subjects' noise hardly shrinks their waveforms.
_PRIOR_WIDTH = 10.0
_N_DIRECTIONS = 4


@dataclass(eq=False)
class SmoothMaps:
    """The group's widespread sources, in model units."""

    basis: sparse.csr_array  # (region, site)
    patterns: np.ndarray  # (pattern, current)
    variances: np.ndarray  # (window, pattern)

    def currents(self, sites: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Give a subject's (source, orient, pattern); see ``find_directions``."""
        weights = _weigh_sources(self.basis, sites)
        return directions.swapaxes(1, 2) @ _spread(weights, self.patterns)


@dataclass
class Widespread:
    """One subject's part."""

    maps: SmoothMaps
    fields: np.ndarray  # (pattern, axis)


def fit_widespread(
    problem: Problem, residuals: Sequence[np.ndarray], odds: np.ndarray | None = None
) -> list[Widespread | None]:
    """Find the principal patterns of the mean of the subjects' (sample, axis).

    They enter the windows in which that mean is clear, and much of the response.
    ``odds`` tell how likely each site is to hold them.
    """
    subjects = problem.subjects
    times = problem.extent.times
    smooth = SmoothCurrents(problem, [residual.shape[1] for residual in residuals])
    response = smooth.average(smooth.data, times)
    left = smooth.average(residuals, times)
    is_left = left.p_values < constants.FURTHER_LEVEL
    is_left &= response.p_values < constants.FURTHER_LEVEL
    is_left &= left.power > _MOST_LEFT * response.power
    slack = np.ptp(times) / max(len(times) - 1, 1) / 2 + 1e-7
    starts, stops = np.array(problem.windows).T
    spans = np.searchsorted(times, [starts - slack, stops + slack]).T
    inside = [np.arange(*span) for span in spans]
    inside = [
        samples if is_left[samples].sum() > _LEAST_PART * len(samples) else samples[:0]
        for samples in inside
    ]
    counts = np.array(list(map(len, inside)))
    if response.p_value > constants.CLEAR_LEVEL or not counts.any():
        return [None] * len(subjects)
    entries = (
        1 / counts.repeat(counts),
        np.concatenate(inside),
        np.r_[0, counts.cumsum()],
    )
    weights = sparse.csr_array(entries, (len(inside), len(times)))
    # Each window counts alike, so that a weak response gets its pattern too.
    sizes = np.maximum(weights @ (response.values**2).sum(axis=0), 1e-300)
    scaled = left.values * np.sqrt((1 / sizes) @ weights)
    patterns = np.linalg.svd(scaled, full_matrices=False)[0].T
    powers = weights @ (patterns @ left.values).T ** 2
    remaining = powers.sum(axis=1, keepdims=True) - powers.cumsum(axis=1)
    # The first patterns take about half of the mean's error with them.
    allowed = weights @ (
        left.variance / 2 + _NEGLIGIBLE * np.maximum(response.power, 0)
    )
    count = 1 + (remaining > allowed[:, None]).any(axis=0).sum()
    patterns = smooth.locate(patterns[:count], odds)
    variances = _PRIOR_WIDTH * len(subjects) * powers[:, :count]
    maps = SmoothMaps(smooth.basis, patterns, variances)
    return [Widespread(maps, smooth.fields(s, patterns)) for s in range(len(subjects))]


class SmoothCurrents:
    """In each region, currents along the three axes, and one normal to the cortex.

    The last lets differently folded brains share a response. The problem is that of
    ``Problem.by_sample``, and ``n_axes`` are the axes that each subject uses. Means
    are over all trials, or over those of one ``condition``.
    """

    def __init__(
        self, problem: Problem, n_axes: Sequence[int], condition: int | None = None
    ) -> None:
        self._problem, self.basis = problem, smooth_basis(problem.template.positions)
        pairs = list(zip(problem.subjects, n_axes, strict=True))
        self._sites, find = problem.source_sites, partial(_find_fields, self.basis)
        found = problem.backend.host.map(find, problem.subjects, self._sites, n_axes)
        self._fields, self._colourers = zip(*found, strict=True)
        self._space = CommonSpace(self._fields, self._colourers)
        self._condition = condition
        #: Each subject's (sample, axis).
        self.data = [subject.data[:, :count] for subject, count in pairs]

    def average(self, data: Sequence[np.ndarray], times: np.ndarray) -> MeanField:
        """Average each subject's (sample, axis) over its trials, and then the group."""
        fields, noise = zip(*self._pool(data, times), strict=True)
        return self._space.average(fields, noise, times)

    def without(self, dipoles: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Fit each subject's (dipole, axis) to its data, and give what is left."""
        parts = zip(self.data, dipoles, self._colourers, strict=True)
        return [
            data
            - data
            @ colourer
            @ np.linalg.pinv(_units(fields) @ colourer)
            @ _units(fields)
            for data, fields, colourer in parts
        ]

    def coordinates(
        self, data: Sequence[np.ndarray], times: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Give every subject's part of the mean, added up over time by some weights."""
        pooled = enumerate(self._pool(data, times))
        parts = [self._space.read(s, fields @ weights) for s, (fields, _) in pooled]
        return np.array(parts)

    def read(self, times: np.ndarray, condition: int) -> np.ndarray:
        """Give the (subject, coordinate, time) of one condition."""
        pairs = enumerate(zip(self._problem.subjects, self.data, strict=True))
        parts = np.array(
            [
                self._space.read(s, subject.recording.pool(data.T, times, condition)[0])
                for s, (subject, data) in pairs
            ]
        )
        return len(parts) * parts

    def map_coordinates(self, odds: np.ndarray) -> np.ndarray:
        """Give the (site, direction, coordinate) in A m, for the sites' odds."""
        problem, sums = self._problem, np.zeros((2, len(odds)))
        for subject, sites in zip(problem.subjects, problem.source_sites, strict=True):
            sums[:, sites] += subject.depth_weights, np.ones(len(sites))
        weights, counts = sums
        patterns = self.locate(np.eye(self._space.size), odds)
        scales = problem.unit * weights / np.maximum(counts, 1)
        return _spread(self.basis, patterns) * scales[:, None, None]

    def filters(
        self, dipoles: Sequence[np.ndarray], times: np.ndarray, inside: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Find the main pattern of what some dipoles leave of the mean at some times.

        It yields each subject's field for a total current of 1, at a gain of norm 1;
        and the filter that passes that field, and none of the dipoles'.
        """
        mean = self.average(self.without(dipoles), times).values[:, inside]
        pattern = self.locate(np.linalg.svd(mean, full_matrices=False)[0].T[:1])
        for s, subject in enumerate(self._problem.subjects):
            total = subject.total_current(self.currents(s, pattern)[..., 0])
            field = self.fields(s, pattern) / subject.gain_scale / total
            rows = np.vstack([field, np.linalg.norm(field) * _units(dipoles[s])])
            fitting = np.linalg.pinv(rows @ self._colourers[s])
            yield field[0], self._colourers[s] @ fitting[:, 0]

    def locate(
        self, patterns: np.ndarray, odds: np.ndarray | None = None
    ) -> np.ndarray:
        """Turn (pattern, coordinate) into (pattern, current), given the sites' odds."""
        odds = np.ones(self.basis.shape[1]) if odds is None else odds
        of_regions = self.basis @ odds / self.basis.sum(axis=1)
        return self._space.locate(patterns, of_regions.repeat(_N_DIRECTIONS))

    def fields(self, index: int, patterns: np.ndarray) -> np.ndarray:
        """Give a subject's (pattern, axis) of some (pattern, current)."""
        return patterns @ self._fields[index]

    def currents(self, index: int, patterns: np.ndarray) -> np.ndarray:
        """Give their (source, orient, pattern), in model units."""
        of_sources = _spread(self._weights(index), patterns)
        return self._directions(index).swapaxes(1, 2) @ of_sources

    def magnitudes(self, patterns: np.ndarray) -> np.ndarray:
        """Give their size on the template, as (site, pattern)."""
        return np.linalg.norm(_spread(self.basis, patterns), axis=1)

    def _pool(
        self, data: Sequence[np.ndarray], times: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = zip(self._problem.subjects, data, strict=True)
        return [
            s.recording.pool(values.T, times, self._condition) for s, values in pairs
        ]

    def _directions(self, index: int) -> np.ndarray:
        subject = self._problem.subjects[index]
        return find_directions(subject.normals, subject.loose, subject.n_orient)

    def _weights(self, index: int) -> sparse.csr_array:
        return _weigh_sources(self.basis, self._sites[index])


def _find_fields(
    basis: sparse.csr_array, subject: Subject, sites: np.ndarray, n_axes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give a subject's (current, axis) of the smooth currents, and its colourer."""
    gain = subject.model.leading_gain(n_axes).reshape(subject.n_sources, -1, n_axes)
    directions = find_directions(subject.normals, subject.loose, subject.n_orient)
    turned = (directions.astype(gain.dtype) @ gain).reshape(len(gain), -1)
    fields = _weigh_sources(basis, sites).astype(gain.dtype) @ turned
    fields = subject.gain_scale * fields.reshape(-1, n_axes).astype(float)
    return fields, subject.colourer[:n_axes]


def find_directions(
    normals: np.ndarray, loose: np.ndarray, n_orient: int
) -> np.ndarray:
    """Give the (source, direction, orient) of a subject's smooth currents."""
    axes = np.broadcast_to(np.eye(3), (len(normals), 3, 3))
    along = np.where(loose[:, None] < 1, normals, 0)[:, None]
    directions = np.concatenate([axes, along], axis=1)
    return directions @ normals[..., None] if n_orient == 1 else directions


def _weigh_sources(basis: sparse.csr_array, sites: np.ndarray) -> sparse.csr_array:
    """Give the (region, source), whose sum does not depend on their density."""
    return basis[:, sites] * (basis.shape[1] / len(sites))


def _units(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _spread(weights: sparse.csr_array, patterns: np.ndarray) -> np.ndarray:
    """Turn (pattern, current) into (source, direction, pattern) by (region, source)."""
    values = weights.T @ patterns.T.reshape(weights.shape[0], -1)
    return values.reshape(len(values), _N_DIRECTIONS, -1)


# A group's mean field, whatever the subjects' heads and sensors, and its test.
#
# Smooth currents on the template are fitted to all subjects at once, by least squares.
# The fit is held in *coordinates*, whose length is the size of the field at the
# sensors. With one head and one cap, they describe the grand average.

#: Metres between the centres of the smooth currents. EEG resolves nothing finer.
_SPACING = 0.02
#: Chosen: patterns whose fields have under this share of the strongest one's power are
#: damped, or they would need huge currents.
_REGULARISATION = 3e-3
#: Seconds over which powers are averaged for a test: half of an early response.
_SMOOTHING = 0.03
_DIPOLE_DIMENSIONS = 3.0  # of the noise, if there is no scatter to show them


def smooth_basis(positions: np.ndarray) -> sparse.csr_array:
    """Cover the sites with Gaussians that add up to 1, as (region, site)."""
    centres = positions[thin_out(positions, _SPACING)]
    squares = cdist(centres, positions, "sqeuclidean") / (0.75 * _SPACING) ** 2
    weights = cut_gaussian(squares, 2.5)
    return sparse.csr_array(weights / weights.sum(axis=0))


@dataclass
class MeanField:
    """The mean of the subjects' fields, and its sampling error."""

    times: np.ndarray
    values: np.ndarray  # (coordinate, time)
    variance: np.ndarray  # (time,), summed over the coordinates
    n_dimensions: float  # that the error has, after Greenhouse and Geisser
    n_free: np.ndarray  # (time,): the degrees of freedom of ``variance``

    @property
    def power(self) -> np.ndarray:
        """The squared length at each time, less what the error adds to it."""
        return self._smooth((self.values**2).sum(axis=0) - self.variance)

    @property
    def p_values(self) -> np.ndarray:
        """The chance of so large a mean at each time, if the population's is zero."""
        ratios = 1 + self.power / np.maximum(self._smooth(self.variance), 1e-300)
        return stats.f.sf(ratios, self.n_dimensions, self.n_free)

    @property
    def p_value(self) -> float:
        """The same for the whole epoch, by Bonferroni's correction."""
        n_tests = min(len(self.times), 1 + np.ptp(self.times) / _SMOOTHING)
        return float(min(n_tests * self.p_values.min(), 1))

    def test_span(self, span: slice) -> tuple[float, float]:
        """Give the power in some samples, and its p-value, with no smoothing."""
        total, variance = (self.values[:, span] ** 2).sum(), self.variance[span].sum()
        ratio, n_free = total / max(variance, 1e-300), self.n_free[span].min()
        return total - variance, stats.f.sf(ratio, self.n_dimensions, n_free)

    def _smooth(self, values: np.ndarray) -> np.ndarray:
        if len(self.times) < 2:
            return values
        n_aside = int(_SMOOTHING / 2 / (self.times[1] - self.times[0]) + 1e-6)
        return ndimage.uniform_filter1d(values, 2 * n_aside + 1)


class CommonSpace:
    """The coordinates in which the subjects' fields are averaged.

    Parameters
    ----------
    fields : list of ndarray, shape (n_currents, n_axes)
        Each subject's whitened fields of the smooth currents.
    colourers : list of ndarray, shape (n_axes, n_channels)
        What turns a whitened field back into the sensors'. Errors of a head model are
        small there, whereas whitening magnifies them.
    """

    def __init__(
        self, fields: Sequence[np.ndarray], colourers: Sequence[np.ndarray]
    ) -> None:
        # Every subject counts alike, however many sensors it has.
        weighted = [
            field @ colourer @ colourer.T / ((field @ colourer) ** 2).sum()
            for field, colourer in zip(fields, colourers, strict=True)
        ]
        gram = np.hstack(weighted) @ np.hstack(fields).T
        powers, axes = np.linalg.eigh(gram)
        least = _REGULARISATION * powers[-1]
        axes, powers = axes[:, powers > least / 10], powers[powers > least / 10]
        reading = axes / np.sqrt(powers + least)
        # The coordinates of each current, and the noise that the damping stands for.
        self._gain, self._noise = reading * powers, least * powers / (powers + least)
        self.size = len(powers)
        self._readers = [reading.T @ field for field in weighted]

    def locate(self, patterns: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Find the (pattern, current) of least norm, given each current's variance."""
        cross = self._gain * variances[:, None]
        cross *= (self._gain**2).sum() / (cross * self._gain).sum()
        covariance = self._gain.T @ cross + np.diag(self._noise)
        return patterns @ np.linalg.solve(covariance, cross.T)

    def read(self, index: int, fields: np.ndarray) -> np.ndarray:
        """Give a subject's part of the mean's coordinates, from its (axis, ...)."""
        return self._readers[index] @ fields

    def average(
        self, data: Sequence[np.ndarray], noise: Sequence[np.ndarray], times: np.ndarray
    ) -> MeanField:
        """Average the subjects' whitened (axis, time), given their noise at each time.

        That is 0 where a subject has no data. It stands in for the scatter between
        subjects, as much as one more subject would, so that one alone is tested too.
        """
        size = self.size
        total, scatter = np.zeros((size, len(times))), np.zeros((size, size))
        squares, expected, counts = np.zeros((3, len(times)))
        for reader, values, variances in zip(self._readers, data, noise, strict=True):
            scores = reader @ values
            total += scores
            scatter += scores @ scores.T
            squares += (scores**2).sum(axis=0)
            expected += NOISE_ALLOWANCE * (reader**2).sum() * variances
            counts += variances > 0
        counts = np.maximum(counts, 1)
        squares = np.maximum(squares - (total**2).sum(axis=0) / counts, 0)
        scatter = scatter - total / counts @ total.T
        n_dimensions = _DIPOLE_DIMENSIONS
        if (squares > 1e-9 * expected).any():
            n_dimensions = count_dimensions(scatter)
        variance = squares + expected / counts
        # After Satterthwaite: only the scatter's part is uncertain.
        uncertain = np.maximum(squares / np.maximum(variance, 1e-300), 1e-3)
        n_free = n_dimensions * np.maximum(counts - 1, 1) / uncertain**2
        return MeanField(times, total, variance, n_dimensions, n_free)
