"""A group's mean field, whatever the subjects' heads and sensors, and its test.

Smooth currents on the template are fitted to all subjects at once, by least squares.
The fit is held in *coordinates*, whose length is the size of the field at the sensors.
With one head and one cap, they describe the grand average.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse, stats
from scipy.spatial.distance import cdist

from .._backends._interface import Backend
from .mesh import cover, cut_gaussian, within
from .noise import NOISE_ALLOWANCE, count_dimensions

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
    centres = positions[cover(within(positions, _SPACING))]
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
    """The coordinates in which the fields of the subjects at hand are averaged.

    Parameters
    ----------
    fields : list of ndarray, shape (n_currents, n_axes)
        Each subject's whitened fields of the smooth currents.
    colourers : list of ndarray, shape (n_axes, n_channels)
        What turns a whitened field back into the sensors'. Errors of a head model are
        small there, whereas whitening magnifies them.
    backend : Backend
        Its peers hold the other subjects.
    """

    def __init__(
        self,
        fields: Sequence[np.ndarray],
        colourers: Sequence[np.ndarray],
        backend: Backend,
    ) -> None:
        self._peers = backend.peers
        # Every subject counts alike, however many sensors it has.
        weighted = [
            own @ colourer @ colourer.T / ((own @ colourer) ** 2).sum()
            for own, colourer in zip(fields, colourers, strict=True)
        ]
        gram = self._peers.sum(np.hstack(weighted) @ np.hstack(fields).T)
        powers, axes = np.linalg.eigh(gram)
        least = _REGULARISATION * powers[-1]
        axes, powers = axes[:, powers > least / 10], powers[powers > least / 10]
        reading = axes / np.sqrt(powers + least)
        # The coordinates of each current, and the noise that the damping stands for.
        self._gain, self._noise = reading * powers, least * powers / (powers + least)
        self.size = len(powers)
        self._readers = [reading.T @ own for own in weighted]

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
        for reader, own, variances in zip(self._readers, data, noise, strict=True):
            scores = reader @ own
            total += scores
            scatter += scores @ scores.T
            squares += (scores**2).sum(axis=0)
            expected += NOISE_ALLOWANCE * (reader**2).sum() * variances
            counts += variances > 0
        sums = self._peers.sum((total, scatter, squares, expected, counts))
        total, scatter, squares, expected, counts = sums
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
