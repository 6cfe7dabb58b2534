"""Finding the sources and responses in a group's maps, and each subject's share."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from .._solvers.mesh import PEAK_SMOOTHING, peak_smoother

# All are chosen, on simulated epochs. Lengths are in metres.
REGION = 0.02  # the radius over which a source's current is added up
_RESOLUTION = 0.025  # nearer peaks are one source
_DIP = 0.7  # between two responses of a source, it falls to this share of the weaker
# A peak is a rebound or a ghost, unless it has this share of an earlier row: of one at
# the same place, or of the strongest at the same time. Half of that will do for a row
# that is going to be tested.
_REBOUND, _GHOST = 0.45, 0.3
_LARGE = 0.3  # untested, a subject has a source with this share of a typical amplitude
_LOUDEST = 4.0  # in the group's map, nobody counts for more than so many subjects
# The noise is read in the quietest fifth of the epoch, where the data have at most
# twice its power, if there are three such samples.
_QUIET_SHARE, _MOST_LOUDNESS, _MIN_QUIET = 0.2, 2.0, 3
_THRESHOLD = 0.1  # of the highest peak, by default
# But so many peaks are tested anyway, so that one huge response hides no other.
_LEAST_TESTED = 12
# For untested rows, radii that hold 95% of the errors which no estimate shows: those of
# the head model, which all subjects share, and those of one subject, which average out.
_SHARED_ERROR, _SUBJECT_ERROR = 0.009, 0.014
#: From the RMS distance of a Gaussian in space to the one that holds 95% of it.
TO_95 = round((chi2.ppf(0.95, 3) / 3) ** 0.5, 2)


class Measures(NamedTuple):
    """Each subject's own peak."""

    amplitudes: np.ndarray
    samples: np.ndarray
    places: np.ndarray  # (subject, 3)


class Response:
    """One source of the group, around one of its peaks in time.

    Parameters
    ----------
    maps : ndarray, shape (n_subjects, n_sites, n_times)
        The subjects' magnitudes.
    mean : ndarray, shape (n_sites, n_times)
        The group's.
    points : ndarray, shape (n_sites, 3)
        Where the sites are.
    sites : ndarray of int
        Those that may belong to this source.
    start : ndarray, shape (3,)
        Where its peak is.
    course : ndarray, shape (n_times,)
        The smoothed mean there.
    span : slice
        The samples in which that has half of its height.
    """

    def __init__(
        self,
        maps: np.ndarray,
        mean: np.ndarray,
        points: np.ndarray,
        sites: np.ndarray,
        start: np.ndarray,
        course: np.ndarray,
        span: slice,
    ) -> None:
        self.span, self._profile = span, course[span]
        masses = mean[sites, span] @ self._profile
        self.centre = climb(points[sites], masses, start)
        distances = np.linalg.norm(points[sites] - self.centre, axis=1)
        inside = distances <= max(REGION, distances[masses > 0].min())
        self._sites, self._points = sites[inside], points[sites[inside]]
        self.sample = span.start + int(mean[self._sites, span].sum(axis=0).argmax())
        self.subjects = self.measure(maps)
        amplitudes = self.subjects.amplitudes
        typical = max(amplitudes.mean(), np.quantile(amplitudes, 0.75))
        self.is_large = amplitudes > _LARGE * typical
        places = self.subjects.places[self.is_large]
        variance = places.var(axis=0).sum() * len(places) / max(len(places) - 1, 1)
        #: The 95% radius from the subjects' differences, and the map's RMS width.
        self.scatter = np.sqrt(_SUBJECT_ERROR**2 / len(places) + TO_95**2 * variance)
        self.width = np.sqrt(np.average(distances**2, weights=masses))

    @property
    def radius(self) -> float:
        """The 95% radius, as far as the estimates alone tell it."""
        # A compact patch has some width, which is no doubt about its centre.
        blur = self.width**2 - PEAK_SMOOTHING**2
        return float(np.sqrt(max(_SHARED_ERROR**2 + self.scatter**2, blur)))

    def overlaps(self, other: "Response") -> bool:
        """Tell whether both are at one place, at times that meet."""
        gap = max(self.span.start, other.span.start) - min(
            self.span.stop, other.span.stop
        )
        return bool(gap < -1 and np.linalg.norm(self.centre - other.centre) < REGION)

    def measure(self, maps: np.ndarray) -> Measures:
        """Find each subject's peak in some (subject, site, time)."""
        near = maps[:, self._sites, self.span].astype(float)
        courses, masses = near.sum(axis=1), near @ self._profile
        totals = masses.sum(axis=1, keepdims=True)
        places = masses @ self._points / np.where(totals, totals, 1)
        samples = self.span.start + courses.argmax(axis=1)
        return Measures(courses.max(axis=1), samples, places)


def find_responses(
    maps: np.ndarray,
    is_quiet: np.ndarray,
    points: np.ndarray,
    threshold: float | None,
    will_be_tested: bool,
) -> list[Response]:
    """Search magnitudes, as (subject, site, time), strongest first."""
    sizes = maps.sum(axis=(1, 2), dtype=float)
    if not sizes.any():
        return []
    limit = _LOUDEST * np.median(sizes[sizes > 0])
    weights = (limit / np.maximum(sizes, limit) / len(maps)).astype(maps.dtype)
    mean = np.tensordot(weights, maps, 1).astype(float)
    tree = KDTree(points)
    smooth = peak_smoother(tree, PEAK_SMOOTHING) @ mean
    floor = _noise_floor(smooth[:, is_quiet], len(maps))
    least = smooth.max() * (_THRESHOLD if threshold is None else threshold)
    n_wanted = _LEAST_TESTED * (will_be_tested and threshold is None)
    peaks: list[tuple[int, int]] = []
    ghost = _GHOST / 2 if will_be_tested else _GHOST
    for site, sample in _local_maxima(smooth, floor, tree):
        if smooth[site, sample] <= least and len(peaks) >= n_wanted:
            break
        if smooth[site, sample] >= ghost * smooth[:, sample].max() and not any(
            _is_part_of(smooth, points, (site, sample), known) for known in peaks
        ):
            peaks.append((site, sample))
    responses: list[Response] = []
    for site, sample in peaks:
        sites = _sites_of(smooth, points, (site, sample), peaks)
        span = _span(smooth[site], sample)
        found = Response(maps, mean, points, sites, points[site], smooth[site], span)
        # Peaks that began apart can climb to one centre, and a plateau has many peaks.
        if not any(map(found.overlaps, responses)):
            responses.append(found)
    return responses


def number_sources(responses: list[Response]) -> np.ndarray:
    """Give each row the number of a stronger one at its place, or a new one."""
    numbers, places = np.zeros(len(responses), int), np.zeros((0, 3))
    for index in np.argsort([-row.subjects.amplitudes.mean() for row in responses]):
        gaps = np.linalg.norm(places - responses[index].centre, axis=1)
        if gaps.min(initial=np.inf) < REGION:
            numbers[index] = gaps.argmin()
        else:
            numbers[index] = len(places)
            places = np.vstack([places, responses[index].centre])
    return numbers


def find_quiet(loudness: np.ndarray | None, times: np.ndarray) -> np.ndarray:
    """Mark the samples that hold noise alone. Without data, they are those before 0."""
    if loudness is None:
        return (times < 0) & (times[-1] > 0)
    return loudness <= min(np.quantile(loudness, _QUIET_SHARE), _MOST_LOUDNESS)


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
    smooth: np.ndarray, floor: np.ndarray, tree: KDTree
) -> Iterator[tuple[int, int]]:
    """Yield the (site, sample) that nothing near exceeds, highest first."""
    in_time = ndimage.maximum_filter1d(smooth, 3, axis=1, mode="nearest")
    sites, samples = np.nonzero((smooth == in_time) & (smooth > floor))
    near = tree.query_ball_point(tree.data, _RESOLUTION / 2)
    order = np.argsort(-smooth[sites, samples], kind="stable")
    for site, sample in zip(sites[order], samples[order], strict=True):
        if smooth[site, sample] >= in_time[near[site], sample].max():
            yield site, sample


def _is_part_of(
    smooth: np.ndarray,
    points: np.ndarray,
    peak: tuple[int, int],
    stronger: tuple[int, int],
) -> bool:
    (site, sample), (other, moment) = peak, stronger
    if np.linalg.norm(points[site] - points[other]) > _RESOLUTION:
        return False
    between = slice(min(sample, moment), max(sample, moment) + 1)
    lowest = smooth[[site, other], between].max(axis=0).min()
    return bool(
        lowest > _DIP * smooth[peak] or smooth[peak] < _REBOUND * smooth[stronger]
    )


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


def _sites_of(
    smooth: np.ndarray,
    points: np.ndarray,
    peak: tuple[int, int],
    peaks: list[tuple[int, int]],
) -> np.ndarray:
    """Find the sites near a peak that are no nearer to another that is active then."""
    gaps = np.linalg.norm(points - points[peak[0]], axis=1)
    belongs = gaps < 2 * REGION
    for other, _ in peaks:
        if gaps[other] > _RESOLUTION and smooth[other, peak[1]] > _GHOST * smooth[peak]:
            belongs &= gaps <= np.linalg.norm(points - points[other], axis=1)
    return np.flatnonzero(belongs)


def climb(points: np.ndarray, masses: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Climb to the centre of the nearest heap, by the mean shift."""
    for _ in range(10):
        weights = masses * _kernel(points, start[None])[0]
        start = weights @ points / weights.sum()
    return start


def local_masses(points: np.ndarray, masses: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Find the height of the heaps that ``climb`` climbs, at some places."""
    return _kernel(points, at) @ masses


def _kernel(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * cdist(at, points, "sqeuclidean") / (REGION / 2) ** 2)
