"""What a method gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._findings import Finding
from ..._solvers.convex import Solution
from .priors import GroupPrior, WindowPrior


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
    #: With them, the (source, orient, pattern) in A m of any widespread sources.
    widespread: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """What the user's estimates show."""
        return self.currents if self.statistics is None else self.statistics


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

    def __iadd__(self, other: "Convergence") -> Self:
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

    ``subjects`` may be a generator, so that dense estimates are converted one by one.
    """

    subjects: Iterable[SubjectFit]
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
