"""Finding the places in a group's map, and the responses in a time course."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._methods.gaussian import highest_peaks
from .._operator.template import PEAK_SMOOTHING, peak_smoother

# All are chosen, on simulated epochs. Lengths are in metres.
REGION = 0.02  # the radius over which a source's current is added up
_RESOLUTION = 0.018  # nearer centres are one place
#: An estimate leaves faint copies of a source. So a place is active only while it has
#: this share of the strongest one.
_LEAST_SHARE = 0.15
_DIP = 0.7  # between two responses of a source, it falls to this share of the weaker
MOST_PLACES = 24  # more than the sensors tell apart in one epoch
_MOST_WEIGHT = 4.0  # in the group's map, nobody counts for more than so many subjects
# The noise is read in the quietest fifth of the epoch, where the data have at most
# twice its power, if there are three such samples.
_QUIET_SHARE, _MOST_SNR, _MIN_QUIET = 0.2, 2.0, 3


class Measures(NamedTuple):
    """Each subject's own peak in the estimates."""

    amplitudes: np.ndarray
    samples: np.ndarray
    places: np.ndarray  # (subject, 3)


@dataclass
class Response:
    """One peak in the time course of a place, or of the group's mean field."""

    sample: int
    span: slice  # the samples in which it has half of its height
    profile: np.ndarray  # its height in those
    place: int = -1  # a widespread response has none
    centre: np.ndarray | None = None  # where the map has it at those times
    width: float = 0.0  # the map's RMS distance from there
    height: float = 1.0  # over that of the map's highest peak

    def meets(self, other: "Response") -> bool:
        """Tell whether either peaks while the other lasts."""
        return any(
            a.span.start <= b.sample < a.span.stop
            for a, b in ((self, other), (other, self))
        )

    def supports(self, other: "Response") -> bool:
        """Tell whether both are of one place, or mirror each other at one time."""
        if self.centre is None or other.centre is None:
            return self is other
        gap = np.linalg.norm(self.centre * [-1, 1, 1] - other.centre)
        return self.place == other.place or bool(gap < REGION and self.meets(other))

    def measure(self, maps: np.ndarray, points: np.ndarray) -> Measures:
        """Find each subject's peak in some (subject, site, time), near the centre."""
        distances = np.linalg.norm(points - self.centre, axis=1)
        sites = np.flatnonzero(distances <= max(REGION, distances.min()))
        near = maps[:, sites, self.span].astype(float)
        courses, masses = near.sum(axis=1), near @ self.profile
        totals = masses.sum(axis=1, keepdims=True)
        places = masses @ points[sites] / np.where(totals, totals, 1)
        samples = self.span.start + courses.argmax(axis=1)
        return Measures(courses.max(axis=1), samples, places)


class GroupMap:
    """The mean of the subjects' magnitudes, and its places, strongest first.

    Parameters
    ----------
    maps : ndarray, shape (n_subjects, n_sites, n_times)
        The magnitudes.
    is_quiet : ndarray of bool, shape (n_times,)
        The samples that hold noise alone.
    points : ndarray, shape (n_sites, 3)
        Where the sites are.
    is_cortex : ndarray of bool, shape (n_sites,)
        Those that may hold a source.
    """

    def __init__(
        self,
        maps: np.ndarray,
        is_quiet: np.ndarray,
        points: np.ndarray,
        is_cortex: np.ndarray,
    ) -> None:
        sizes = maps.sum(axis=(1, 2), dtype=float)
        limit = _MOST_WEIGHT * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        weights = (limit / np.maximum(sizes, limit) / len(maps)).astype(maps.dtype)
        self.mean = np.tensordot(weights, maps, 1).astype(float)
        self.mean[~is_cortex] = 0
        self.points, tree = points, KDTree(points)
        smooth = peak_smoother(tree, PEAK_SMOOTHING) @ self.mean
        floor = _noise_floor(smooth[:, is_quiet], len(maps))
        is_active = (smooth > floor) & (smooth >= _LEAST_SHARE * smooth.max(axis=0))
        self.centres = np.zeros((0, 3))
        for site, sample in _local_maxima(smooth, is_active, tree):
            span = _span(smooth[site], sample)
            centre = self._climb(points[site], span, smooth[site, span])[0]
            if cdist([centre], self.centres).min(initial=np.inf) > _RESOLUTION:
                self.centres = np.vstack([self.centres, centre])
            if len(self.centres) == MOST_PLACES:
                break
        distances = cdist(self.centres, points)
        reach = np.maximum(REGION, distances.min(axis=1, keepdims=True))
        regions = distances <= np.minimum(reach, distances.min(axis=0, initial=np.inf))
        #: (place, time): the map's sum around each, where it is more than noise.
        self.activity = np.where(regions @ (smooth > floor), regions @ self.mean, 0)

    def find_responses(self, courses: list[np.ndarray]) -> list[Response]:
        """List those of each place's (any, time) in which the map has it active."""
        found = []
        for place, course in enumerate(courses):
            for response in find_responses(course):
                then = self.activity[:, response.span] @ response.profile
                if then[place] <= _LEAST_SHARE * then.max():
                    continue
                response.centre, response.width = self._climb(
                    self.centres[place], response.span, response.profile
                )
                # Or it is a neighbour's, which spills over.
                if cdist([response.centre], self.centres).argmin() == place:
                    peak = self.activity[place, response.span].max()
                    response.place, response.height = place, peak / self.activity.max()
                    found.append(response)
        return found

    def _climb(
        self, start: np.ndarray, span: slice, profile: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Find the centre of the nearest heap by the mean shift, and its width."""
        distances = np.linalg.norm(self.points - start, axis=1)
        near = distances <= max(1.5 * REGION, distances.min())
        points, masses = self.points[near], self.mean[near, span] @ profile + 1e-200
        for _ in range(10):
            squares = ((points - start) ** 2).sum(axis=1)
            weights = masses * np.exp(-0.5 * squares / (REGION / 2) ** 2)
            start = weights @ points / weights.sum()
        squares = ((points - start) ** 2).sum(axis=1)
        return start, float(np.sqrt(np.average(squares, weights=masses)))


def find_responses(course: np.ndarray) -> list[Response]:
    """Find the peaks of a signed (any, time), highest first.

    A peak is measured along its own direction, so a change of sign always ends it.
    """
    found: list[Response] = []
    sizes = np.linalg.norm(course, axis=0)
    peaks = np.sort(highest_peaks(sizes))
    for sample in peaks[np.argsort(-sizes[peaks], kind="stable")].tolist():
        along = course[:, sample] @ course / sizes[sample]
        between = (sorted((sample, other.sample)) for other in found)
        if all(along[a : b + 1].min() < _DIP * sizes[sample] for a, b in between):
            for other in found:  # no sample belongs to two responses
                along[other.span] = 0
            if not along[sample]:
                continue
            span = _span(along, sample)
            found.append(Response(sample, span, along[span]))
    return found


def find_quiet(snr: np.ndarray | None, times: np.ndarray) -> np.ndarray:
    """Mark the samples that hold noise alone. Without data, they are those before 0."""
    if snr is None:
        return (times < 0) & (times[-1] > 0)
    return snr <= min(np.quantile(snr, _QUIET_SHARE), _MOST_SNR)


def _noise_floor(quiet: np.ndarray, n_subjects: int) -> np.ndarray:
    """Find, as (site, 1), what a mean of magnitudes reaches if it is noise.

    Correcting the baseline makes the later noise up to 1.5 times as large. The
    magnitude of noise varies by about half of its mean, and 7 deviations are allowed.
    """
    if quiet.shape[1] < _MIN_QUIET:
        return np.zeros((len(quiet), 1))
    level = np.median(quiet, axis=1, keepdims=True)
    if not np.median(level):  # the method has taken the noise out itself
        return 0 * level
    return 1.5 * level * (1 + 3.5 / np.sqrt(n_subjects))


def _local_maxima(
    smooth: np.ndarray, is_active: np.ndarray, tree: KDTree
) -> Iterator[tuple[int, int]]:
    """Yield the (site, sample) that nothing near exceeds, highest first."""
    in_time = ndimage.maximum_filter1d(smooth, 3, axis=1, mode="nearest")
    sites, samples = np.nonzero((smooth == in_time) & is_active)
    near = tree.query_ball_point(tree.data, 0.7 * _RESOLUTION)
    order = np.argsort(-smooth[sites, samples], kind="stable")
    for site, sample in zip(sites[order], samples[order], strict=True):
        if smooth[site, sample] >= in_time[near[site], sample].max():
            yield site, sample


def _span(course: np.ndarray, sample: int) -> slice:
    """Find the samples around a peak, down to half its height or to the next rise."""
    ends = []
    for step in (-1, 1):
        end = lowest = sample
        while (
            0 <= end + step < len(course) and course[end + step] >= course[sample] / 2
        ):
            end += step
            lowest = end if course[end] <= course[lowest] else lowest
            if course[lowest] < _DIP * min(course[end], course[sample]):
                end = lowest
                break
        ends.append(end)
    return slice(ends[0], ends[1] + 1)
