"""What a method is given, and what it gives back."""

from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._backends import Backend
from .._operator import GroupInverse
from .._parallel import run_jobs
from .._solvers.autocorrelation import WHITE
from .._solvers.convex import Solution
from .._solvers.design import Design, pick_sources
from .._solvers.posterior import Posterior
from .recording import Recording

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

    group: GroupInverse
    recordings: list[Recording]
    backend: Backend
    is_detailed: bool  # whether the group's map and uncertainties are wanted
    #: In one of several windows, the subjects of ``group`` that have samples there.
    subset: list[int] | None = None
    #: In all windows but the strongest, what multiplies the penalty that suits them.
    penalty_factor: float | None = None
    #: What the windows of one solve have in common; see ``once``.
    memory: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something for the first window with these subjects, and keep it."""
        key = key, *self.members
        if key not in self.memory:
            self.memory[key] = compute()
        return self.memory[key]

    @property
    def is_window(self) -> bool:
        """Whether this is a part of the user's data."""
        return self.subset is not None

    @property
    def has_own_anatomies(self) -> bool:
        """Whether the forwards are of the subjects' own heads, not all of one."""
        return len(set(self.group.subjects)) > 1

    @property
    def members(self) -> list[int]:
        """The place of each subject in ``group``."""
        return self.subset or list(range(len(self.group)))

    @cached_property
    def inv(self) -> GroupInverse:
        """The operator of the members."""
        return self.group._pick(self.members)

    @cached_property
    def whitened(self) -> list[np.ndarray]:
        """The data in model units, as (time, rank) per subject."""
        return [
            np.ascontiguousarray(
                (model.whitener @ own.data * np.sqrt(own.nave * own.weights)).T
            )
            for model, own in zip(self.inv._models, self.recordings, strict=True)
        ]

    @property
    def n_independent(self) -> list[float]:
        """The number of samples of white noise that each subject's data stand for."""
        return [own.n_independent for own in self.recordings]

    @property
    def powers(self) -> np.ndarray:
        """Each subject's mean square, relative to that of the noise."""
        energies = [(own**2).sum() / own.shape[1] for own in self.whitened]
        return np.divide(energies, self.n_independent)

    def tapered(self, tapers: Sequence[np.ndarray]) -> "Problem":
        """Restrict the data to a window, given each subject's taper."""
        subset = [subject for subject, taper in enumerate(tapers) if taper.any()]
        recordings = [self.recordings[s].tapered(tapers[s]) for s in subset]
        return replace(self, recordings=recordings, subset=subset)

    def on_strong_axes(self) -> "Problem":
        """Leave out of a window the axes that sources hardly reach, to save time."""
        if not self.is_window:
            return self
        return replace(self, group=self.once("strong", self.group._on_strong_axes))

    def by_sample(self) -> "Problem":
        """Give every sample unit noise, for a method that looks at one at a time."""
        recordings = [replace(own, autocorrelation=WHITE) for own in self.recordings]
        return replace(self, recordings=recordings)

    @property
    def n_times(self) -> list[int]:
        """Each subject's number of samples."""
        return [len(own.times) for own in self.recordings]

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
        # Windows multiply the cost, so they leave out what sources hardly reach.
        n_axes = [own.n_strong_axes for own in models] if self.is_window else None
        make = partial(Design, self.backend, gains, models[0].n_orient, self.factors)
        return self.once(("design", self.is_window), partial(make, n_axes))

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
        model = self.inv._models[subject]
        return model.to_currents(sources, values * self._units(subject))

    def subject_fit(
        self,
        subject: int,
        sources: np.ndarray,
        posterior: Posterior,
        scales: np.ndarray | float = 1.0,
    ) -> "SubjectFit":
        """Convert a posterior, times a scale for each source, to A m."""
        model, units = self.inv._models[subject], self._units(subject)

        def unweight(values: np.ndarray) -> np.ndarray:
            return model.to_currents(sources, values * np.reshape(scales, (-1, 1, 1)))

        fit = SubjectFit(sources, unweight(posterior.mean * units))
        if self.is_detailed and (terms := posterior.spread) is not None:
            for _ in range(2):  # its rows, then its columns
                columns = np.moveaxis(terms, 2, 0)
                terms = np.stack([unweight(own) for own in columns], axis=1)
            weights = posterior.weights
            weights = np.eye(len(units)) if weights is None else weights
            fit.covariance = SourceCovariance(terms, weights * units**2)
        return fit

    def run_jobs(
        self, function: Callable[..., T], jobs: Sequence[tuple], **options: Any
    ) -> Generator[T, None, None]:
        """Run independent jobs on the cores, or on the cluster, that the user gave."""
        if self.backend.xp is not np:  # they would only compete for the GPU
            options["sequential"] = True
        return run_jobs(function, jobs, self.backend.n_threads, **options)

    def _units(self, subject: int) -> np.ndarray:
        """Get the model unit of current at each sample, in A m."""
        own = self.recordings[subject]
        return np.sqrt(own.mean_nave / (own.nave * own.weights)) * self.unit

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        single = np.array([model.sensitivity for model in self.inv._models])
        return single * np.sqrt([own.mean_nave for own in self.recordings])


class SourceCovariance(NamedTuple):
    """Each source's covariance at each time, as a weighted sum of a few terms."""

    terms: np.ndarray  # (source, orient, orient, term), in (A m)^2
    weights: np.ndarray  # (term, time)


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
        if self.converged and not other.converged:
            self.converged, self.advice = False, other.advice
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
