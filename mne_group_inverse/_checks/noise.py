"""What whitened data show of their own noise.

Data are (axis, time), with unit noise if the covariance is right. The axes are the
gain's principal components, and ``spectrum`` is the gain's power on each. So sources
all over the brain add variance in proportion to it, and hardly reach the weaker half.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._methods.gaussian import NO_NOISE, count_strong, fit_spectrum
from . import limits

_N_SHAPE_ROUNDS = 6
_MAX_COURSES = 10  # more than an epoch has responses


class Noise(NamedTuple):
    """The variance on an axis in a condition is ``shape * level * ratio``.

    A factor is None unless the data clearly show that it is not 1.
    """

    shape: np.ndarray | None  # (axis,): what the brain adds to an empty room's noise
    levels: np.ndarray | None  # (condition,), from the quiet samples
    ratios: np.ndarray | None  # (condition,), from the weak axes; their mean is 1


def fit_noise(
    conditions: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    in_baseline: Sequence[np.ndarray],
    spectrum: np.ndarray,
    has_counts: bool,
) -> Noise:
    """Fit each factor to what those before it leave.

    ``has_counts`` tells whether the numbers of trials are known, and can be believed.
    """
    if (shape := _fit_shape(conditions, times, in_baseline, spectrum)) is not None:
        conditions = [data / np.sqrt(shape)[:, None] for data in conditions]
        spectrum = spectrum / shape
    parts = zip(conditions, times, in_baseline, strict=True)
    found = [_fit_level(*part, spectrum) for part in parts]
    if not any(is_wrong for _, is_wrong in found):
        return Noise(shape, None, _fit_ratios(conditions, times, has_counts))
    levels = np.array([level for level, _ in found])
    scaled = list(map(np.divide, conditions, np.sqrt(levels)))
    return Noise(shape, levels, _fit_ratios(scaled, times, has_counts=False))


def _fit_ratios(
    conditions: Sequence[np.ndarray], times: Sequence[np.ndarray], has_counts: bool
) -> np.ndarray | None:
    levels = list(map(_typical_noise, conditions, times))
    known = [level for level in levels if level] or [1.0]
    tolerance = (
        limits.BALANCE_TOLERANCE if has_counts else limits.LOST_BALANCE_TOLERANCE
    )
    if max(known) <= tolerance * min(known):
        return None
    mean = sum(known) / len(known)
    return np.array([level or mean for level in levels]) / mean


def _fit_level(
    data: np.ndarray, times: np.ndarray, in_baseline: np.ndarray, spectrum: np.ndarray
) -> tuple[float, bool]:
    """Estimate the noise's variance; also tell whether it is clearly not 1."""
    power = float(np.mean(data**2))
    if not power:
        return 1.0, False
    if (quiet := _find_quiet(data, in_baseline)).any():
        low, high = limits.LEVEL_TOLERANCE
        measured = _level_without_responses(quiet, spectrum)
    else:
        low, high = limits.BLIND_LEVEL_TOLERANCE
        measured = _blind_level(data, spectrum)
    least = min(power / limits.MAX_POWER, 1)
    rest, later = data[:, ~in_baseline], times[~in_baseline]
    if measured < 1 and len(later) and np.ptp(later) >= limits.LONG:
        # A baseline seems too quiet if the covariance was fitted to it. Without one,
        # noise that is only nearly white loses too much with its leading components.
        elsewhere = min(_typical_noise(rest, later) or 0, 1)
        if elsewhere > low or not in_baseline.any():
            least = max(least, elsewhere)
    level = max(measured, least)
    return level, not low <= level <= high


def _find_quiet(data: np.ndarray, in_baseline: np.ndarray) -> np.ndarray:
    """Take the baseline; or else what white noise leaves beside the responses."""
    baseline = data[:, in_baseline]
    if baseline.any() and baseline.shape[1] >= limits.MIN_QUIET:
        return baseline
    if _is_white(data[len(data) // 2 :]):
        return _drop_components(data, min(data.shape) // 3)
    return baseline[:, :0]


def _level_without_responses(quiet: np.ndarray, spectrum: np.ndarray) -> float:
    """If a few time courses make most of a high level, they are responses."""
    level, high = _quiet_level(quiet, spectrum), limits.LEVEL_TOLERANCE[1]
    if level > high:
        bulk = _drop_components(quiet, limits.IN_BASELINE[0])
        if bulk.any() and (less := _quiet_level(bulk, spectrum)) < level / high:
            return max(less, 1)
    return level


def _blind_level(data: np.ndarray, spectrum: np.ndarray) -> float:
    """Read it on the weak axes, allowing for what the response leaks into them."""
    level = float(np.mean(data[len(data) // 2 :] ** 2))
    if level <= 1:
        return level
    floor = fit_spectrum(np.mean(data**2, axis=1), spectrum)[-1]
    return max(min(floor, level), level / limits.BLIND_LEVEL_TOLERANCE[1], 1)


def _fit_shape(
    conditions: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    in_baseline: Sequence[np.ndarray],
    spectrum: np.ndarray,
) -> np.ndarray | None:
    """Find each axis's relative variance, if the brain's noise was left out."""

    def fit(powers: np.ndarray) -> np.ndarray:
        fitted = fit_spectrum(powers, spectrum)
        return fitted / fitted[len(fitted) // 2 :].mean()

    plans = map(_plan_quiet, conditions, times, in_baseline)
    quiet = [
        plan for plan in plans if plan is not None and np.ptp(plan[0], axis=1).any()
    ]
    if not quiet:
        return None
    # Dropping the responses takes the brain's strongest noise with them, unless the
    # noise is even. So this begins with too much, and refines it on data that it evens
    # out.
    shape = fit(np.mean(np.hstack([data for data, _, _ in quiet]) ** 2, axis=1))
    tolerance = max(tolerance for _, _, tolerance in quiet)
    for _ in range(_N_SHAPE_ROUNDS):
        if _strong_level(shape, spectrum) < tolerance:
            return None
        rests = [
            _bulk(data / np.sqrt(shape[:, None]), count) for data, count, _ in quiet
        ]
        if not (rest := np.hstack(rests)).any():
            return None
        shape = fit(shape * np.mean(rest**2, axis=1))
    return shape if _strong_level(shape, spectrum) > tolerance else None


def offset_ratio(data: np.ndarray, times: np.ndarray) -> float:
    """Divide the power of constant offsets by that of the noise, on the weak axes.

    It is 0 if the two cannot be told apart, or if sources would explain the offsets.
    """
    half, means = len(data) // 2, data.mean(axis=1) ** 2
    weak = data[half:]
    if not (half and _shows_noise(weak, times)):
        return 0.0
    if means[half:].mean() < 0.1 * means[:half].mean():
        return 0.0
    return float(means[half:].mean() / (weak.var(axis=1).mean() or np.inf))


def _typical_noise(data: np.ndarray, times: np.ndarray) -> float | None:
    """Measure the weak axes' variance in the third of the samples that is quietest."""
    strong, weak = np.split(data, [len(data) // 2])
    quiet = np.argsort((strong**2).sum(axis=0))[: -(-len(times) // 3)]
    level = float(np.mean(weak[:, quiet] ** 2))
    is_known = len(times) >= limits.MIN_QUIET and _shows_noise(weak, times)
    return level if is_known and level > NO_NOISE else None


def channel_residuals(
    data: np.ndarray, whitener: np.ndarray, spectrum: np.ndarray
) -> np.ndarray:
    """Find what the other channels do not predict of each (channel, time).

    The prediction assumes sources anywhere. Residuals are in units of the noise on
    the weak axes. A channel that the whitener ignores has none.
    """
    fitted = fit_spectrum(np.mean(data**2, axis=1), spectrum)
    weighted = whitener * (fitted[len(fitted) // 2 :].mean() / fitted)[:, None]
    deviations = np.sqrt((weighted * whitener).sum(axis=0))
    return weighted.T @ data / np.where(deviations > 0, deviations, np.inf)[:, None]


def unshared_powers(
    residuals: np.ndarray,
    data: np.ndarray,
    direction: np.ndarray,
    most: int = _MAX_COURSES,
) -> np.ndarray:
    """Find each channel's power outside the main time courses of the others.

    A response that the head model misses in one channel keeps its time course, and a
    faulty channel has another. ``direction`` is the suspect's column of the whitener.
    """
    unit = direction / np.linalg.norm(direction)
    others = data - np.outer(unit, unit @ data)
    _, singular, courses = np.linalg.svd(others, full_matrices=False)
    needed = 1 + (np.cumsum(singular**2) < 0.99 * (singular**2).sum()).sum()
    courses = courses[: min(needed, most, data.shape[1] // 3)]
    return np.mean((residuals - residuals @ courses.T @ courses) ** 2, axis=1)


def _shows_noise(weak: np.ndarray, times: np.ndarray) -> bool:
    return bool(np.ptp(times) >= limits.LONG or _is_white(weak))


def _quiet_level(quiet: np.ndarray, spectrum: np.ndarray) -> float:
    fitted = fit_spectrum(np.mean(quiet**2, axis=1), spectrum)
    # Covariances are often shrunk, so a level is wrong only if it is at both ends.
    ends = _strong_level(fitted, spectrum), fitted[len(fitted) // 2 :].mean()
    return float(np.clip(1, min(ends), max(ends)))


def _strong_level(variances: np.ndarray, spectrum: np.ndarray) -> float:
    return float(np.exp(np.log(variances[: count_strong(spectrum)]).mean()))


def _drop_components(data: np.ndarray, count: int) -> np.ndarray:
    """Keep the time courses that the stronger half of the axes has least of."""
    courses = np.linalg.svd(data[: len(data) // 2], full_matrices=False)[2][:count]
    rest = data - data @ courses.T @ courses
    return rest / np.sqrt(1 - len(courses) / data.shape[1])


def _roughness(data: np.ndarray, order: int) -> float:
    """Estimate the variance of white noise from second or third differences."""
    return float(np.mean(np.diff(data, order) ** 2)) / {2: 6, 3: 20}[order]


def _is_white(data: np.ndarray) -> bool:
    return data.shape[1] >= limits.MIN_SAMPLES and (
        0.85 * _roughness(data, 2) < _roughness(data, 3) > 1e-9 * np.mean(data**2)
    )


def _plan_quiet(
    data: np.ndarray, times: np.ndarray, in_baseline: np.ndarray
) -> tuple[np.ndarray, int, float] | None:
    """Choose quiet (axis, time), their components to drop, and their tolerance."""
    count, tolerance = limits.IN_BASELINE
    if in_baseline.sum() >= limits.MIN_QUIET:
        quiet = data[:, in_baseline]
    elif data.shape[1] >= 2 * limits.MIN_QUIET and _is_white(data[len(data) // 2 :]):
        quiet, count = data, min(data.shape) // 3
    elif np.ptp(times) >= limits.LONG and data.shape[1] >= 5 * limits.MIN_QUIET:
        quiet = data[:, np.argsort((data**2).sum(axis=0))[: data.shape[1] // 5]]
        count, tolerance = limits.IN_LULLS
    else:
        return None
    return quiet - quiet.mean(axis=1, keepdims=True), count, tolerance


def _bulk(data: np.ndarray, count: int) -> np.ndarray:
    """Drop the leading components of (axis, time), and get a factor of the rest."""
    axes, singular, _ = np.linalg.svd(data, full_matrices=False)
    # Noise has many components. If the next ones are missing, these were a response.
    if len(singular) < count + 4 or singular[count + 3] <= 0.1 * singular[count]:
        return axes[:, :0]
    return axes[:, count:] * singular[count:]
