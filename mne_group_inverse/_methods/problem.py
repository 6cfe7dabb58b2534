"""What a method is given, and what it gives back."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._backends import Backend
from .._operator import GroupInverse
from .._parallel import run_jobs
from .._solvers.convex import Solution
from .._solvers.design import Design, pick_sources
from .._solvers.posterior import Posterior

T = TypeVar("T")

# The least noise that is believed, relative to the covariance. Without a floor, data
# with no noise would be fitted ever more closely.
NOISE_FLOOR = 0.1
LEAST_NOISE = NOISE_FLOOR**2  # as a variance


@dataclass
class Problem:
    """A group's data, checked against the operator.

    A subject's conditions are joined along time. Sparse methods work in *model
    units*: whitened data equal ``design`` times the sources, plus unit noise, and one
    constant for the group makes the median source's gain have norm 1.
    """

    inv: GroupInverse
    data: list[np.ndarray]  # per subject, (channel, time) in SI units
    nave: list[np.ndarray]  # per subject and time
    backend: Backend

    is_detailed: bool  # whether the group's map and uncertainties are wanted

    @cached_property
    def whitened(self) -> list[np.ndarray]:
        """The data in model units, as (time, rank) per subject."""
        return [
            np.ascontiguousarray((model.whitener @ data * np.sqrt(nave)).T)
            for model, data, nave in zip(
                self.inv._models, self.data, self.nave, strict=True
            )
        ]

    @property
    def n_times(self) -> list[int]:
        """Each subject's number of samples."""
        return [data.shape[1] for data in self.data]

    @property
    def n_sources(self) -> list[int]:
        """Each subject's number of sources."""
        return [len(model.depth_weights) for model in self.inv._models]

    @property
    def unit(self) -> float:
        """The model unit of current, in A m, for the median depth."""
        return float(1 / np.median(self._sensitivities))

    @cached_property
    def factors(self) -> np.ndarray:
        """What each subject's gain is multiplied by in model units."""
        return self._sensitivities / np.median(self._sensitivities)

    @cached_property
    def design(self) -> Design:
        """The gains in model units."""
        models = self.inv._models
        gains = [model.gain for model in models]
        return Design(self.backend, gains, models[0].n_orient, self.factors)

    @cached_property
    def anchors(self) -> list[np.ndarray]:
        """For each subject, the template's site of each source."""
        sites = self.inv._template.sites
        return [
            np.searchsorted(sites, model.lead_field.anchors)
            for model in self.inv._models
        ]

    def groups(self, shared: bool) -> list[list[int]]:
        """List the subjects that are solved together: all, or each alone."""
        subjects = list(range(len(self.inv)))
        return [subjects] if shared else [[subject] for subject in subjects]

    def check_same_length(self, reason: str) -> None:
        """Refuse subjects with different numbers of samples."""
        if len(set(self.n_times)) > 1:
            raise ValueError(
                f"{reason}, but the subjects have from {min(self.n_times)} to "
                f"{max(self.n_times)} samples. Crop or resample them to one length."
            )

    def patterns(self, subject: int, sources: np.ndarray) -> np.ndarray:
        """Get some sources' gain in model units, as (source * orient, rank)."""
        model = self.inv._models[subject]
        return pick_sources(model.gain, model.n_orient, sources) * self.factors[subject]

    def to_currents(
        self, subject: int, sources: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Convert (source, orient, time) from model units to A m."""
        nave = self.nave[subject]
        unit = np.sqrt(nave.mean() / nave) * self.unit
        return self.inv._models[subject].to_currents(sources, values * unit)

    def subject_fit(
        self,
        subject: int,
        sources: np.ndarray,
        posterior: Posterior,
        scales: np.ndarray | float = 1.0,
    ) -> "SubjectFit":
        """Convert a posterior, times a scale for each source, to A m."""

        def convert(values: np.ndarray) -> np.ndarray:
            scaled = values * np.reshape(scales, (-1, 1, 1))
            return self.to_currents(subject, sources, scaled)

        covariance = posterior.covariance if self.is_detailed else None
        for _ in range(0 if covariance is None else 2):  # its rows, then its columns
            columns = np.moveaxis(np.asarray(covariance), 2, 0)
            covariance = np.stack([convert(own) for own in columns], axis=1)
        return SubjectFit(sources, convert(posterior.mean), covariance=covariance)

    def run_jobs(
        self, function: Callable[..., T], jobs: Sequence[tuple], **options: Any
    ) -> Generator[T, None, None]:
        """Run independent jobs on the cores, or on the cluster, that the user gave."""
        if self.backend.xp is not np:  # they would only compete for the GPU
            options["sequential"] = True
        return run_jobs(function, jobs, self.backend.n_threads, **options)

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        single = np.array([model.sensitivity for model in self.inv._models])
        return single * np.sqrt([nave.mean() for nave in self.nave])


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
    covariance: np.ndarray | None = None  # (source, orient, orient, time), in (A m)^2
    probability: np.ndarray | None = None  # of a dipole at each source


@dataclass
class Convergence:
    """The record of all solves behind one result."""

    converged: bool = True
    gap: float | None = None
    n_iter: int = 0
    advice: str = "A larger alpha makes the problem easier."  # if it did not converge

    def record(self, solution: Solution, tol: float) -> None:
        """Count a solve that was asked for that gap."""
        self.converged &= solution.gap <= tol
        self.n_iter += solution.n_iter

    def __iadd__(self, other: "Convergence") -> Self:
        self.converged &= other.converged
        gaps = [gap for gap in (self.gap, other.gap) if gap is not None]
        self.gap = max(gaps, default=None)
        self.n_iter += other.n_iter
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
    has_timeless_map: bool = (
        False  # the group's map has one sample for the whole window
    )
    free_energy: float | None = None  # samplers have none, and get their estimate's
