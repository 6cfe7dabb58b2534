"""The weights at which a group lasso on regions has the greatest evidence.

With a variance for each region, the data are Gaussian with a covariance C. The lasso
whose weights are ``sqrt(tr F C^-1 F')``, for a region's features F, then gives the
posterior mean (Wipf and Nagarajan, 2010). A region is so charged for what it adds to
the others, whatever its size or depth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from .champagne import constants
from .noise import fit_background, log_likelihood, step_noise

_N_STEPS = 40  # of MacKay's rule, after which the weights hardly move
_FALSE_ALARM = 0.01 / 20  # in a window: 1% of epochs with 20 of them


class RegionData(NamedTuple):
    """One subject's."""

    features: np.ndarray  # (feature, axis)
    owners: np.ndarray  # the region of each feature
    data: np.ndarray  # (component, axis), in unit noise
    spectrum: np.ndarray  # (axis,): the variance of weak sources everywhere


class RegionWeights(NamedTuple):
    """The lasso's, at a penalty of 1."""

    weights: np.ndarray  # (region,)
    noise: list[np.ndarray]  # each subject's variance on its axes, background included
    has_response: bool


def learn_weights(
    subjects: Sequence[RegionData], n_regions: int, most_noise: float
) -> RegionWeights:
    """Fit the regions' variances, and each subject's noise and background.

    Data whose power exceeds ``most_noise`` are not taken for background alone.
    """
    learned = _learn(subjects, n_regions, has_background=True)
    power = np.median([np.mean(subject.data**2) for subject in subjects])
    if learned.has_response or power < most_noise:
        return learned
    # Regions may be so wide that their fields are like a background.
    return _learn(subjects, n_regions, has_background=False)


def _learn(
    subjects: Sequence[RegionData], n_regions: int, has_background: bool
) -> RegionWeights:
    count = sum(len(subject.data) for subject in subjects)
    price = 1 + constants.SPARSITY / np.sqrt(count)
    fits = [_SubjectFit(subject, n_regions, has_background) for subject in subjects]
    resting = sum(fit.resting_evidence() for fit in fits)
    # All regions begin with the same power at the sensors: half of the data's.
    traces = np.sum([fit.sum_regions(fit.given.features**2) for fit in fits], axis=0)
    power = sum((subject.data**2).sum() / len(subject.data) for subject in subjects)
    variances = power / (2 * n_regions * np.where(traces > 0, traces, np.inf))
    for step in range(_N_STEPS):
        observed, expected = np.sum([f.step(variances, variances > 0) for f in fits], 0)
        ratios = observed / np.maximum(expected, 1e-100)
        is_gentle = step < constants.N_GENTLE_STEPS
        variances *= np.sqrt(ratios) if is_gentle else ratios / price
        explained = variances * expected
        variances[explained <= constants.NEGLIGIBLE_SHARE * explained.max()] = 0
    expected = np.sum([fit.step(variances, traces > 0)[1] for fit in fits], axis=0)
    gain = sum(fit.log_evidence for fit in fits) - resting
    least = chi2.isf(_FALSE_ALARM / n_regions, 1) / 2
    weights = np.sqrt(price * expected)
    return RegionWeights(weights, [fit.noise for fit in fits], bool(gain > least))


class _SubjectFit:
    def __init__(self, given: RegionData, n_regions: int, has_background: bool) -> None:
        self.given, self.n_regions, self.log_evidence = given, n_regions, -np.inf
        power = max(np.mean(given.data**2), 1)
        self.white = 1.0
        self.background = power / given.spectrum.mean() / 2 if has_background else 0.0

    @property
    def noise(self) -> np.ndarray:
        return self.white + self.background * self.given.spectrum

    def sum_regions(
        self, rows: np.ndarray, picks: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        return np.bincount(self.given.owners[picks], rows.sum(axis=1), self.n_regions)

    def resting_evidence(self) -> float:
        """Find the log evidence with no region."""
        powers, spectrum = np.mean(self.given.data**2, axis=0), self.given.spectrum
        background, white = fit_background(powers, spectrum, 1.0)
        variances = white + background * spectrum
        if not self.background:
            variances = np.maximum(powers.mean(), 1)
        return len(self.given.data) * float(log_likelihood(powers, variances))

    def step(self, variances: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Move the noise on, and get the two terms of some regions' gradient."""
        data, picks = self.given.data, is_wanted[self.given.owners]
        features = self.given.features[picks]
        covariance = features.T * variances[self.given.owners[picks]] @ features
        covariance += np.diag(self.noise)
        precision = np.linalg.inv(covariance)
        solved = data @ precision
        log_det = np.linalg.slogdet(covariance)[1]
        self.log_evidence = -(len(data) * log_det + np.vdot(solved, data)) / 2
        self._move_noise(np.mean(solved**2, axis=0), np.diag(precision))
        terms = (features @ solved.T) ** 2, len(data) * features @ precision * features
        return np.array([self.sum_regions(rows, picks) for rows in terms])

    def _move_noise(self, observed: np.ndarray, expected: np.ndarray) -> None:
        self.background, white = step_noise(
            self.background, self.white, self.given.spectrum, observed, expected
        )
        self.white = max(white, 1.0)
