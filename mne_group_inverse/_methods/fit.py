"""What a method gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._utils.findings import Finding
from .convex import Solution

#: What a factor's rows are: sources whose orientations are independent and weighted by
#: ``loose``; sources along their normals; or each orientation of each source.
FactorKind = Literal["loose", "normal", "rows"]


@dataclass
class WindowPrior:
    """The Gaussian model under which a subject's estimate in a window is the mean."""

    span: tuple[float, float]  # in seconds
    #: Factors F in A m. The sources' covariance is the sum of their ``F F'``.
    factors: list[tuple[FactorKind, sparse.csr_array]]
    #: The noise's variance on the leading axes, over what the whitener and nave give.
    noise: np.ndarray
    widespread: np.ndarray | None = None  # the variance of each such source


@dataclass
class SubjectPriors:
    """All that a fit has learned of one subject."""

    windows: list[WindowPrior]
    nave: float
    whitener: np.ndarray | None  # if the solve did not use the operator's
    sensitivity: float  # the operator's, which tells that it is the same one
    widespread: np.ndarray | None = None  # their (source, orient, pattern), in A m


@dataclass
class GroupPrior:
    """The variances that a group shares."""

    windows: list[tuple[float, float]]  # none for covariances
    variances: np.ndarray  # (window, blob), in (A m)^2
    centres: np.ndarray  # (blob, 3): where the blobs lie on the template
    has_folds: bool  # whether the blobs hold coherent patches


def overlaps(spans: list[tuple[float, float]], span: tuple[float, float]) -> np.ndarray:
    """Find the fraction of a span that lies in each of some others."""
    starts, stops = np.array(spans).T
    margin = 1e-6  # so that a single sample has a length
    common = np.minimum(stops + margin, span[1] + margin / 2) - np.maximum(
        starts - margin, span[0] - margin / 2
    )
    fractions = np.maximum(common, 0) / (span[1] - span[0] + margin)
    fractions[fractions < 1e-3 * fractions.max()] = 0  # neighbours that only touch
    return fractions / max(fractions.sum(), 1)


# A method's estimates, and the record of its solves.


class SourceCovariance(NamedTuple):
    """Each source's covariance at each time, as a weighted sum of a few terms."""

    terms: np.ndarray  # (source, orient, orient, term), in (A m)^2
    weights: sparse.csr_array  # (term, time)


@dataclass
class SubjectFit:
    """One subject's estimate at some sources, as (source, orient, time).

    Three orientations are the axes of head coordinates, and one is the normal.
    """

    sources: np.ndarray
    currents: np.ndarray  # in A m
    statistics: np.ndarray | None = None  # returned in their place, if given
    #: Gives its part of the group's map, as (site, time). By default, its magnitude.
    on_template: Callable[[], np.ndarray] | None = None
    label_time_courses: np.ndarray | None = None  # (label, time)
    covariance: SourceCovariance | None = None
    probability: np.ndarray | None = None  # of a dipole at each source
    #: Of each source, the power in (A m)^2 that a fit of covariances takes for noise.
    background_power: np.ndarray | float = 0.0
    #: For each window, if the method is linear once fitted and details are wanted.
    priors: list[WindowPrior] = field(default_factory=list)
    #: In place of these and the covariance, what computes them when they are asked for.
    posterior: Any = None

    @property
    def values(self) -> np.ndarray:
        """What the user's estimates show."""
        return self.currents if self.statistics is None else self.statistics


#: Computes a subject's estimate, on a cluster beside its gains.
PendingFit = Callable[[], SubjectFit]


@dataclass
class Convergence:
    """The record of all solves behind one result."""

    converged: bool = True
    gap: float | None = None
    n_iter: int = 0
    advice: str = ""  # if it did not converge
    #: Whatever else is amiss. The caller warns of it, since a worker's would be lost.
    findings: list[Finding] = field(default_factory=list)

    def record(self, solution: Solution, tol: float) -> None:
        """Count a solve that was asked for that gap."""
        self.converged &= solution.gap <= tol
        self.advice = "A larger alpha makes the problem easier."
        self.n_iter += solution.n_iter

    def __iadd__(self, other: Convergence) -> Self:
        if self.converged and not other.converged:
            self.converged, self.advice = False, other.advice
        gaps = [gap for gap in (self.gap, other.gap) if gap is not None]
        self.gap = max(gaps, default=None)
        self.n_iter += other.n_iter
        self.findings = list(dict.fromkeys(self.findings + other.findings))
        return self


@dataclass
class Fit:
    """A method's result.

    Dense estimates are converted one by one. So ``subjects`` may be a generator, or
    hold functions that compute each estimate where it is converted.
    """

    subjects: Iterable[Any]  # of SubjectFit or PendingFit
    params: dict[str, Any]
    noise_scale: np.ndarray
    convergence: Convergence = field(default_factory=Convergence)
    tuning_curve: dict[str, np.ndarray] | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    has_timeless_map: bool = False  # the group's map has one sample for the window
    has_widespread: bool = False  # sources that were learned from the group's mean
    free_energy: float | None = None  # samplers have none, and get their estimate's
    windows: list[tuple[float, float]] = field(default_factory=list)
    group_prior: GroupPrior | None = None
    #: Sentences for the methods text, on what departs from the method's paper.
    remarks: list[str] = field(default_factory=list)
