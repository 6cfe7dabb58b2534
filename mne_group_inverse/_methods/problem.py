"""What a method is given: the subjects' data and gains, in its units."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from .._backends.interface import Backend, Gain
from .._data.subjects import Extent, GroupData, SubjectData
from .._operator.for_mne import MneModel, make_mne_model
from .._operator.models import (
    MAX_AXES,
    Group,
    SubjectModel,
    Weighting,
    indices_in_label,
)
from .._operator.template import Template, scale_rows
from .._utils.arguments import name_subject, open_container, per_subject, prefix_errors
from .._utils.parallel import cached_property, run_jobs
from .champagne.solver import second_moment_factors
from .convex import Design
from .fit import FactorKind, SourceCovariance, SubjectFit, WindowPrior
from .gaussian import (
    WHITE,
    Posterior,
    Taper,
    compress,
    count_for_variance,
    count_strong,
    each_taper,
    estimate_autocorrelation,
    fit_spectrum,
    peak_variance,
)

# One subject's data, and how much each sample counts.


class Observations(Protocol):
    """What all data have; see ``Recording``. Arrays run along the samples."""

    data: np.ndarray  # (channel, sample) in SI units
    nave: np.ndarray
    mean_nave: float
    unit_factor: float

    @property
    def weights(self) -> np.ndarray:
        """The noise variance that each sample is given."""

    @property
    def n_independent(self) -> float:
        """The number of white samples that would hold as much noise."""

    def by_sample(self) -> Observations:
        """Give every sample unit noise."""

    def mark(self, spans: np.ndarray, condition: int | None) -> sparse.csr_array:
        """Give each (span, sample) the weight 1 or 0, in one condition or in all."""

    def second_moments(
        self, subject: Subject, tapers: sparse.csr_array, n_axes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factor each window's mean of ``y y'`` on some axes, and count its samples.

        The subject is of ``Problem.by_sample``.
        """


@dataclass
class Recording:
    """A subject's conditions, joined along time. Arrays run along it."""

    data: np.ndarray  # (channel, time) in SI units
    nave: np.ndarray
    times: np.ndarray  # in seconds
    tsteps: np.ndarray  # the sampling period
    conditions: np.ndarray  # the index of the sample's condition
    taper: np.ndarray  # the weight of the sample in this window, above 0 and up to 1
    strong: np.ndarray  # (axis, time): whitened, on the axes that sources reach most
    autocorrelation: np.ndarray  # of the noise, by lag
    mean_nave: float  # over the whole epoch
    size: float  # of its noise: a mark of the subject that no window changes
    #: How many times larger than the group's its currents are, if they would dominate.
    unit_factor: float = 1.0
    #: What the operator's whitened noise was multiplied by; see ``with_background``.
    axis_variances: np.ndarray | None = None

    @cached_property
    def weights(self) -> np.ndarray:
        """The noise variance that each sample is given.

        Filtering gathers the noise in a few time courses. These weights leave the
        noisiest with variance 1, so the data can pass for ``n_independent`` samples of
        white noise.
        """
        return self.taper / peak_variance(self.autocorrelation, self._tapers)

    @property
    def is_white(self) -> bool:
        """Whether the samples' noise is independent."""
        return len(self.autocorrelation) == 1

    @property
    def n_independent(self) -> float:
        """The number of white samples that would hold as much noise."""
        return float(self.weights.sum())

    @property
    def n_for_variance(self) -> float:
        """The number of white samples that would estimate a variance as precisely."""
        return count_for_variance(self.autocorrelation, self._tapers)

    def tapered(self, taper: Taper) -> Recording:
        """Keep the samples of a window."""
        kept = taper.samples
        return replace(
            self,
            data=self.data[:, kept],
            nave=self.nave[kept],
            times=self.times[kept],
            tsteps=self.tsteps[kept],
            conditions=self.conditions[kept],
            taper=taper.weights,
            strong=self.strong[:, kept],
        )

    def by_sample(self) -> Recording:
        """See ``Observations``."""
        return replace(self, autocorrelation=WHITE)

    def mark(self, spans: np.ndarray, condition: int | None) -> sparse.csr_array:
        """See ``Observations``. Single samples are aligned, whatever their times."""
        slack = self.tsteps / 2 if np.ptp(self.times) else np.inf
        marks = (self.times + slack > spans[:, :1]) & (
            self.times - slack < spans[:, 1:]
        )
        if condition is not None:
            marks &= self.conditions == condition
        return sparse.csr_array(marks.astype(float))

    def second_moments(
        self, subject: Subject, tapers: sparse.csr_array, n_axes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """See ``Observations``."""
        factors = second_moment_factors(subject.data[:, :n_axes], tapers)
        return factors, _count_samples(self, tapers, factors)

    def find_span(self, taper: Taper) -> tuple[float, float]:
        """Find the times in which a window has half of its weight."""
        samples, weights = taper
        inside = self.times[samples[weights >= weights.max() / 2]]
        slack = self.tsteps[samples].max() / 2
        return float(inside.min() - slack), float(inside.max() + slack)

    def pool(
        self, values: np.ndarray, times: np.ndarray, only: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Average whitened (any, sample) over all trials, at the nearest of its times.

        The result is in the units of a sample of ``mean_nave`` trials. So is the
        noise's variance at each time, which is 0 where there are no data. ``only``
        keeps one condition.
        """
        total, trials = np.zeros((len(values), len(times))), np.zeros(len(times))
        for condition in np.unique(self.conditions) if only is None else [only]:
            samples = np.flatnonzero(self.conditions == condition)
            if not self.data[:, samples].any():  # it has no trials
                continue
            step, nave = self.tsteps[samples[0]], self.nave[samples[0]]
            places = np.rint((times - self.times[samples[0]]) / step).astype(int)
            # People often take each subject's own peak.
            if len(times) == len(samples) == 1:
                places[:] = 0
            has = (places >= 0) & (places < len(samples))
            total[:, has] += np.sqrt(nave) * values[:, samples[places[has]]]
            trials[has] += nave
        variances = self.mean_nave / np.where(trials, trials, np.inf)
        return total * variances / np.sqrt(self.mean_nave), variances

    @property
    def _tapers(self) -> list[np.ndarray]:
        return np.split(self.taper, np.flatnonzero(np.diff(self.conditions)) + 1)


def make_recording(model: SubjectModel, data: SubjectData) -> Recording:
    """Join a subject's conditions; the whitener's rows are the gain's principal axes.

    Sources hardly reach the weaker half of those axes, so the noise is read there.
    """
    assert data.times is not None and data.tsteps is not None
    white = data.whiten(model.whitener)
    noise = [values[len(values) // 2 :] for values in white]
    lengths = list(map(len, data.times))
    return Recording(
        data=np.hstack(data.arrays),
        nave=np.repeat(data.nave, lengths),
        times=np.concatenate(data.times),
        tsteps=np.repeat(data.tsteps, lengths),
        conditions=np.repeat(np.arange(len(lengths)), lengths),
        taper=np.ones(sum(lengths)),
        strong=np.hstack(white)[: count_strong(model.axis_powers)].copy(),
        autocorrelation=estimate_autocorrelation(noise),
        mean_nave=float(np.average(data.nave, weights=lengths)),
        size=float(np.linalg.norm(np.hstack(noise))),
        unit_factor=data.unit_factor,
    )


def _count_samples(
    recording: Recording, tapers: sparse.csr_array, factors: np.ndarray
) -> np.ndarray:
    """Count each window's independent samples.

    The brain's noise is slower than that on the weak axes. So filtered noise is
    believed to have no more time courses than the typical window shows.
    """
    counts = np.array(
        [
            recording.tapered(taper).n_for_variance if len(taper.samples) else 0.0
            for taper in each_taper(tapers)
        ]
    )
    powers = (factors**2).sum(axis=2)
    known = powers.any(axis=1)
    if recording.is_white or not known.any():
        return counts
    powers = powers[known] / powers[known].sum(axis=1, keepdims=True)
    # N samples of n axes would give about 1 / N + 1 / n.
    inverses = (powers**2).sum(axis=1) - (1 - 1 / counts[known]) / factors.shape[2]
    excess = max(np.median(inverses * counts[known]), 1)
    return np.where(counts, np.maximum(counts / excess, 1), 0)


# One subject, as a method sees it.

# The least noise that is believed, relative to the covariance. Without a floor, data
# with no noise would be fitted ever more closely.
NOISE_FLOOR = 0.1
LEAST_NOISE = NOISE_FLOOR**2  # as a variance


class Subject:
    """The model ``data = gain_scale * x' gain + unit noise``, in *model units*.

    One unit of current for the whole group makes the gain of the median source of the
    median subject have norm 1. The channels are the gain's principal *axes*, strongest
    first. Conditions are joined along time.

    Attributes
    ----------
    observations : Observations
        The data as they were given, and what each sample counts for.
    gain : ndarray, shape (n_sources * n_orient, n_axes)
        Whitened and weighted, in single precision.
    gain_scale : float
        What multiplies it. It is kept apart, since subjects may share a gain.
    normals : ndarray, shape (n_sources, 3)
        In head coordinates.
    loose, depth_weights : ndarray, shape (n_sources,)
        What the gain was weighted by.
    """

    def __init__(
        self,
        number: int,
        model: SubjectModel,
        observations: Observations,
        gain_scale: float,
        unit: float,
    ) -> None:
        self.number, self.unit = number, unit
        self.observations = observations
        self.model, self.gain_scale = model, gain_scale
        self.normals, self.kinds = model.sources.normals, model.sources.kinds
        self.loose, self.depth_weights = model.loose, model.depth_weights
        self.n_sources, self.n_orient = len(model.sources), model.n_orient

    @property
    def gain(self) -> np.ndarray:
        """The gain on all axes. The model computes most of them only now."""
        return self.model.gain

    @property
    def n_leading_axes(self) -> int:
        """The number of strong axes, up to ``MAX_AXES``."""
        return min(self.model.n_strong_axes, MAX_AXES)

    @property
    def recording(self) -> Recording:
        """The observations, for a method that needs their times."""
        assert isinstance(self.observations, Recording)
        return self.observations

    @property
    def label(self) -> str:
        """How a message refers to the subject."""
        return name_subject(self.number, self.model.sources.subject)

    def prefix_errors(self) -> AbstractContextManager:
        """Put the subject in front of the message of any error about its inputs."""
        return prefix_errors(self.number, self.model.sources.subject)

    @cached_property
    def data(self) -> np.ndarray:
        """The whitened (time, axis)."""
        given = self.observations
        whitened = self.model.whitener @ given.data
        return np.ascontiguousarray((whitened * np.sqrt(given.nave * given.weights)).T)

    @property
    def power(self) -> float:
        """The data's mean square, relative to that of the noise."""
        n_numbers = self.data.shape[1] * self.recording.n_independent
        return float((self.data**2).sum() / n_numbers)

    @property
    def axis_powers(self) -> np.ndarray:
        """The power of all sources together, on each axis."""
        return self.model.axis_powers * self.gain_scale**2

    @property
    def strong_axis_powers(self) -> np.ndarray:
        """The same, on the axes that hold nearly all of it."""
        return self.axis_powers[: self.model.n_strong_axes]

    @property
    def moment_scales(self) -> np.ndarray:
        """What undoes each source's depth weighting."""
        return self.model.moment_scales

    @property
    def colourer(self) -> np.ndarray:
        """The (axis, channel) that undoes the whitening, but for each type's level."""
        scaled = self.model.whitener * self.model.noise_deviations
        return np.linalg.solve(scaled @ scaled.T, scaled)

    def patterns(self, sources: np.ndarray) -> np.ndarray:
        """Get some sources' scaled gain, as (source, orient, axis)."""
        return self.model.patterns(sources).astype(float) * self.gain_scale

    def to_currents(self, sources: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Convert (source, orient, time) from model units to A m."""
        return self.model.to_currents(sources, values * self.sample_units)

    def to_moments(self, values: np.ndarray) -> np.ndarray:
        """Convert every source's (source, orient, any) to A m, for a typical sample."""
        return self.model.to_currents(np.arange(self.n_sources), values * self.unit)

    def total_current(self, values: np.ndarray) -> float:
        """Add up the magnitudes of every (source, orient), without the weighting."""
        moments = self.to_moments(values[..., None])
        return float(np.linalg.norm(moments, axis=1).sum() / self.unit)

    def to_power(self, sources: np.ndarray, variance: float) -> np.ndarray:
        """Convert one variance of every row of the gain to some sources' (A m)^2."""
        n_rows = 1 + (self.n_orient - 1) * self.loose[sources]
        return variance * n_rows * (self.unit * self.depth_weights[sources]) ** 2

    def to_fit(
        self,
        posterior: Posterior,
        sources: np.ndarray | None = None,
        scales: np.ndarray | float = 1.0,
    ) -> SubjectFit:
        """Convert the posterior of some sources, or of all, times scales, to A m."""
        picks = np.arange(self.n_sources) if sources is None else sources
        units = self.sample_units

        def unweight(values: np.ndarray) -> np.ndarray:
            return self.model.to_currents(picks, values, scales)

        fit = SubjectFit(picks, unweight(posterior.mean * units))
        if (terms := posterior.terms) is not None:
            for _ in range(2):  # its rows, then its columns
                terms = np.stack(list(map(unweight, np.moveaxis(terms, 2, 0))), axis=1)
            weights = posterior.weights
            weights = sparse.eye_array(len(units)) if weights is None else weights
            fit.covariance = SourceCovariance(
                terms, sparse.csr_array(weights * units**2)
            )
        return fit

    def to_prior(
        self,
        factors: list[tuple[FactorKind, sparse.csr_array]],
        noise: np.ndarray | float,
    ) -> WindowPrior:
        """Convert factors in model units to A m.

        ``noise`` is the variance on all axes, or on each of the first.
        """
        given, converted = self.recording, []
        for kind, factor in factors:
            if kind == "rows":
                factor = self.model.weighting() @ factor
            scales = self.depth_weights.repeat(self.n_orient if kind == "rows" else 1)
            converted.append((kind, scale_rows(factor, self.unit * scales)))
        span = given.find_span(Taper(np.arange(len(given.taper)), given.taper))
        variances = (
            np.full(len(self.model.whitener), noise) if np.isscalar(noise) else noise
        )
        variances = np.asarray(variances, float)
        if given.axis_variances is not None:
            variances = variances * given.axis_variances[: len(variances)]
        return WindowPrior(span, converted, variances)

    def independent_factor(
        self, sources: np.ndarray, variances: np.ndarray
    ) -> sparse.csr_array:
        """Make the (source, chosen source) of some sources' variances."""
        entries = np.sqrt(variances), (sources, np.arange(len(sources)))
        return sparse.csr_array(entries, (self.n_sources, len(sources)))

    def sources_in(self, label: Any, name: str) -> np.ndarray:
        """Find the sources in a label on the subject's own surface."""
        sources = self.model.sources
        rows = indices_in_label(label, sources, name)
        return np.flatnonzero(np.isin(sources.indices, rows))

    def read_covariance(self, cov: Any, what: str) -> np.ndarray:
        """Order a user's Covariance like the channels of ``observations.data``."""
        with self.prefix_errors():
            return self.model.read_covariance(cov, what)

    def to_mne(self) -> MneModel:
        """Describe the sensors and the forward to MNE."""
        return make_mne_model(self.model)

    @property
    def sample_units(self) -> np.ndarray:
        """The model unit of current at each sample, in A m."""
        given = self.observations
        return np.sqrt(given.mean_nave / (given.nave * given.weights)) * self.unit


# What a method is given. It is a method's only way to the operator and the data.

T = TypeVar("T")


@dataclass
class Problem:
    """A group's data, checked against the operator."""

    data: GroupData  # with the models that whiten them
    observations: Sequence[Observations]
    backend: Backend
    is_detailed: bool = False  # whether the group's map and uncertainties are wanted
    #: For a method that takes all windows at once, each subject's (window, time).
    tapers: list[sparse.csr_array] = field(default_factory=list)
    windows: list[tuple[float, float]] = field(default_factory=list)  # and their times
    #: In all windows but the strongest, what multiplies the penalty that suits them.
    penalty_factor: float | None = None
    #: In those windows, whether the strongest has any source.
    is_beside_response: bool = False
    _epoch: Problem | None = None  # if this is one of its windows
    _memory: dict[Hashable, Any] = field(default_factory=dict)  # see ``once``

    @property
    def group(self) -> Group:
        """The subjects' models, and their template."""
        return self.data.group

    @cached_property
    def extent(self) -> Extent:
        """The times of the whole group's epochs."""
        return Extent(self.data.subjects)

    @cached_property
    def subjects(self) -> list[Subject]:
        """Each subject's data and gain."""
        parts = self.group.numbers, self.group.subjects, self.observations
        scales = self._sensitivities / self._median_sensitivity
        return [
            Subject(number, model, observed, scale, self.unit * observed.unit_factor)
            for number, model, observed, scale in zip(*parts, scales, strict=True)
        ]

    @property
    def template(self) -> Template:
        """The common source space, and the distances on it."""
        return self.group.template

    @cached_property
    def source_sites(self) -> list[np.ndarray]:
        """For each subject, the template's site of each source."""
        return [model.sources.sites(self.template) for model in self.group.subjects]

    @property
    def n_orient(self) -> int:
        """The number of orientations per source."""
        return self.group.subjects[0].n_orient

    @property
    def weighting(self) -> Weighting:
        """The operator's ``loose`` for each kind of source space, and its ``depth``."""
        return self.group.weighting

    @property
    def unit(self) -> float:
        """The model unit of current, in A m, for the median depth."""
        return 1 / self._median_sensitivity

    @property
    def n_independent(self) -> list[float]:
        """The number of samples of white noise that each subject's data stand for."""
        return [recording.n_independent for recording in self._recordings]

    @property
    def is_white(self) -> bool:
        """Whether the noise of all subjects is independent between samples."""
        return all(recording.is_white for recording in self._recordings)

    @property
    def has_own_anatomies(self) -> bool:
        """Whether the forwards are of the subjects' own heads, not all of one."""
        return len(set(self.epoch.group.names)) > 1

    @property
    def is_on_template(self) -> bool:
        """Whether every forward is of the template's own head."""
        if not self.group.has_template:
            return False
        return set(self.group.names) == {self.template.subject}

    @cached_property
    def components(self) -> list[np.ndarray]:
        """Each subject's leading temporal components, as (component, axis)."""
        data = [subject.data for subject in self.subjects]
        return compress(data, self.n_independent)

    @property
    def design(self) -> Design:
        """The scaled gains, on the device."""

        def upload() -> Design:
            strong = self.on_strong_axes()
            gains = strong.group.map_models(_hold_gain, self.backend)
            scales = np.array([subject.gain_scale for subject in strong.subjects])
            return Design(self.backend, gains, self.n_orient, scales)

        return self.once(("design", self.is_window), upload)

    @property
    def is_window(self) -> bool:
        """Whether this is a part of the user's data."""
        return self._epoch is not None

    @property
    def epoch(self) -> Problem:
        """The problem that this is a window of, or else itself."""
        return self._epoch or self

    @property
    def members(self) -> list[int]:
        """The place of each subject in ``epoch.subjects``."""
        return list(map(self.epoch.group.numbers.index, self.group.numbers))

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something for the first window with these subjects, and keep it."""
        key = key, *self.group.numbers
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @property
    def n_in_operator(self) -> int:
        """The length of the user's lists, which ``Subject.number`` indexes."""
        return self.group.n_in_operator

    def pick(self, indices: Sequence[int]) -> Problem:
        """Pose some subjects' problem, as if the user had passed no others."""
        observations = [self.observations[index] for index in indices]
        data = self.data.pick(indices)
        return Problem(data, observations, self.backend, self.is_detailed)

    def tapered(self, tapers: Sequence[Taper]) -> Problem:
        """Keep the samples of a window, and the subjects that have any."""
        present = [index for index, taper in enumerate(tapers) if len(taper.samples)]
        return replace(
            self,
            data=self.data.pick(present),
            observations=[self._recordings[s].tapered(tapers[s]) for s in present],
            _epoch=self,
        )

    def on_strong_axes(self) -> Problem:
        """Leave out of a window the axes that sources hardly reach, to save time."""
        if not self.is_window:
            return self
        group = self.once("strong", partial(self.group.on_strong_axes, self.backend))
        return replace(self, data=replace(self.data, group=group))

    def with_background(self, share: float, depth: float) -> Problem:
        """Count weak sources everywhere as noise, and weight for depth anew.

        They get a share of the variance with which they would explain the data alone.
        """
        variances, recordings = [], []
        for subject, recording in zip(
            self.by_sample().subjects, self._recordings, strict=True
        ):
            powers = np.mean(subject.data**2, axis=0)
            total = fit_spectrum(powers, subject.model.axis_powers)
            variances.append(1 + share * (total - total[-1]) / max(total[-1], 1))
            recordings.append(replace(recording, axis_variances=variances[-1]))
        reweight = partial(SubjectModel.reweight, depth=depth)
        models = list(self.backend.host.map(reweight, self.group.subjects, variances))
        data = replace(self.data, group=replace(self.group, subjects=models))
        return replace(self, data=data, observations=recordings)

    def by_sample(self) -> Problem:
        """Give every sample unit noise, for a method that looks at one at a time."""
        return replace(self, observations=[o.by_sample() for o in self.observations])

    def per_subject(self, name: str, value: Any) -> list[Any]:
        """Read a parameter that has an item for each subject, or one for all."""
        opened = open_container(value)
        keys = self.epoch.group.keys_for(opened[0]) if opened and opened[0] else None
        _, items = per_subject(keys, subjects=self.epoch.subjects, **{name: value})
        return [items[member][name] for member in self.members]

    def sources_in(self, label: Any, name: str) -> list[np.ndarray]:
        """Find each subject's sources in a label on the template."""
        rows = indices_in_label(label, self.template, name)
        return [
            np.flatnonzero(np.isin(model.sources.template_indices, rows))
            for model in self.group.subjects
        ]

    def excludes(self, label: Any) -> bool:
        """Tell whether a label lies on the template, but only where no source may."""
        rows = indices_in_label(label, self.template, "label")
        return len(rows) > 0 and not np.isin(rows, self.template.sites).any()

    def check_same_length(self, reason: str) -> None:
        """Refuse subjects with different numbers of samples."""
        lengths = [len(recording.times) for recording in self._recordings]
        if np.ptp(lengths):
            raise ValueError(
                f"{reason}, but the subjects have from {min(lengths)} to "
                f"{max(lengths)} samples. Crop or resample them to one length."
            )

    def run_jobs(
        self, function: Callable[..., T], jobs: Sequence[tuple], **options: Any
    ) -> Generator[T, None, None]:
        """Run independent jobs on the cores, or on the cluster, that the user gave."""
        if not self.backend.runs_jobs:
            options["sequential"] = True
        return run_jobs(function, jobs, self.backend.n_threads, **options)

    @property
    def _recordings(self) -> list[Recording]:
        return [item for item in self.observations if isinstance(item, Recording)]

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        single = np.array([model.sensitivity for model in self.group.subjects])
        return single * [r.mean_nave**0.5 * r.unit_factor for r in self.observations]

    @cached_property
    def _median_sensitivity(self) -> float:
        return float(np.median(self._sensitivities))


def _hold_gain(model: SubjectModel) -> Gain:
    return Gain(model.gain)


def pose_problem(data: GroupData, backend: Backend) -> Problem:
    """Join each subject's conditions, and measure how many samples they stand for."""
    found = backend.host.map(make_recording, data.group.subjects, data.subjects)
    return Problem(data, list(found), backend)
