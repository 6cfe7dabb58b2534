"""What a method is given. It is a method's only way to the operator and the data."""

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..._backends._interface import Backend
from ..._backends._job import Peers
from ..._backends._numba import NumbaBackend
from ..._caching import cached_property
from ..._containers import open_container, per_subject
from ..._inverse.read.data import Extent, GroupData, SubjectData
from ..._operator.group import Group
from ..._operator.labels import rows_in_label
from ..._operator.subject import SubjectModel
from ..._operator.template import Template
from ..._parallel import run_jobs
from ..._solvers.contrast import learn_changes
from ..._solvers.design import Design
from ..._solvers.noise import WHITE, fit_spectrum
from ..._solvers.temporal import Taper, compress
from .observations import Moments, Recording, make_recording
from .subject import Subject

T = TypeVar("T")


@dataclass
class Problem:
    """A group's data, checked against the operator.

    ``subjects`` are those at hand. A joint method that may be spread over several
    processes learns of the others only through ``peers``.
    """

    data: GroupData  # with the models that whiten them
    observations: Sequence[Recording | Moments]
    backend: Backend
    is_detailed: bool = False  # whether the group's map and uncertainties are wanted
    #: For a method that takes all windows at once, each subject's (window, time).
    tapers: list[sparse.csr_array] = field(default_factory=list)
    windows: list[tuple[float, float]] = field(default_factory=list)  # and their times
    #: In all windows but the strongest, what multiplies the penalty that suits them.
    penalty_factor: float | None = None
    #: In those windows, whether the strongest has any source.
    is_beside_response: bool = False
    _epoch: "Problem | None" = None  # if this is one of its windows
    _memory: dict[Hashable, Any] = field(default_factory=dict)  # see ``once``

    @property
    def group(self) -> Group:
        """The subjects' models, and their template."""
        return self.data.group

    @property
    def peers(self) -> Peers:
        """The processes that hold the other subjects."""
        return self.backend.peers

    @cached_property
    def extent(self) -> Extent:
        """The times of the whole group's epochs."""
        return Extent(self.data.subjects, self.backend)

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
    def is_power(self) -> bool:
        """Whether the data are covariances."""
        return self.data.is_power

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
    def weighting(self) -> tuple[dict[str, float], float]:
        """The operator's ``loose`` for each kind of source space, and its ``depth``."""
        return self.group.loose, self.group.depth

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
        return bool(self.peers.gather([r.is_white for r in self._recordings]).all())

    @property
    def has_own_anatomies(self) -> bool:
        """Whether the forwards are of the subjects' own heads, not all of one."""
        return len(set(self.peers.gather(list(map(str, self.epoch.group.names))))) > 1

    @property
    def is_on_template(self) -> bool:
        """Whether every forward is of the template's own head."""
        if not self.group.has_template:
            return False
        is_own = [name != self.template.subject for name in self.group.names]
        return not self.peers.gather(is_own).any()

    @cached_property
    def components(self) -> list[np.ndarray]:
        """Each subject's leading temporal components, as (component, axis)."""
        data = [subject.data for subject in self.subjects]
        return compress(data, self.n_independent, self.peers.gather)

    @property
    def design(self) -> Design:
        """The scaled gains, on the device."""

        def upload() -> Design:
            subjects = self.on_strong_axes().subjects
            gains = [subject.gain for subject in subjects]
            scales = np.array([subject.gain_scale for subject in subjects])
            return Design(self.backend, gains, self.n_orient, scales)

        return self.once(("design", self.is_window), upload)

    @property
    def is_window(self) -> bool:
        """Whether this is a part of the user's data."""
        return self._epoch is not None

    @property
    def epoch(self) -> "Problem":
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

    def alone(self, index: int) -> "Problem":
        """Pose one subject's problem, as if the user had passed no other."""
        backend = self.backend if self.peers.size == 1 else NumbaBackend(1)
        return replace(self.pick([index]), backend=backend)

    def pick(self, indices: Sequence[int]) -> "Problem":
        """Keep some of the subjects at hand, while the peers keep some of theirs."""
        observations = [self.observations[index] for index in indices]
        data = self.data.pick(indices)
        return Problem(data, observations, self.backend, self.is_detailed)

    def tapered(self, tapers: Sequence[Taper]) -> "Problem":
        """Keep the samples of a window, and the subjects that have any."""
        present = [index for index, taper in enumerate(tapers) if len(taper.samples)]
        return replace(
            self,
            data=self.data.pick(present),
            observations=[self._recordings[s].tapered(tapers[s]) for s in present],
            _epoch=self,
        )

    def on_strong_axes(self) -> "Problem":
        """Leave out of a window the axes that sources hardly reach, to save time."""
        if not self.is_window:
            return self
        group = self.once("strong", self.group.on_strong_axes)
        return replace(self, data=replace(self.data, group=group))

    def with_background(self, share: float, depth: float) -> "Problem":
        """Count weak sources everywhere as noise, and weight for depth anew.

        They get a share of the variance with which they would explain the data alone.
        """
        models, recordings = [], []
        for model, recording, subject in zip(
            self.group.subjects,
            self._recordings,
            self.by_sample().subjects,
            strict=True,
        ):
            total = fit_spectrum(np.mean(subject.data**2, axis=0), model.axis_powers)
            variances = 1 + share * (total - total[-1]) / max(total[-1], 1)
            models.append(model.reweight(variances, depth))
            recordings.append(replace(recording, axis_variances=variances))
        data = replace(self.data, group=replace(self.group, subjects=models))
        return replace(self, data=data, observations=recordings)

    def by_sample(self) -> "Problem":
        """Give every sample unit noise, for a method that looks at one at a time."""
        recordings = [replace(r, autocorrelation=WHITE) for r in self._recordings]
        return replace(self, observations=recordings)

    def per_subject(self, name: str, value: Any) -> list[Any]:
        """Read a parameter that has an item for each subject, or one for all."""
        opened = open_container(value)
        keys = self.epoch.group.keys_for(opened[0]) if opened and opened[0] else None
        _, items = per_subject(keys, subjects=self.epoch.subjects, **{name: value})
        return [items[member][name] for member in self.members]

    def sources_in(self, label: Any, name: str) -> list[np.ndarray]:
        """Find each subject's sources in a label on the template."""
        rows = rows_in_label(label, self.template, name)
        return [
            np.flatnonzero(np.isin(model.sources.template_rows, rows))
            for model in self.group.subjects
        ]

    def excludes(self, label: Any) -> bool:
        """Tell whether a label lies on the template, but only where no source may."""
        rows = rows_in_label(label, self.template, "label")
        return len(rows) > 0 and not np.isin(rows, self.template.sites).any()

    def check_same_length(self, reason: str) -> None:
        """Refuse subjects with different numbers of samples."""
        lengths = self.peers.gather([len(r.times) for r in self._recordings])
        if np.ptp(lengths):
            raise ValueError(
                f"{reason}, but the subjects have from {min(lengths)} to "
                f"{max(lengths)} samples. Crop or resample them to one length."
            )

    def run_jobs(
        self, function: Callable[..., T], jobs: Sequence[tuple], **options: Any
    ) -> Generator[T, None, None]:
        """Run independent jobs on the cores, or on the cluster, that the user gave."""
        # Jobs would only compete for a GPU, and peers must all keep to one order.
        if self.backend.xp is not np or self.peers.size > 1:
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
        return float(np.median(self.peers.gather(self._sensitivities)))


def pose_problem(
    data: GroupData, backend: Backend, finds_changes: bool = True
) -> Problem:
    """Join each subject's conditions, and measure how many samples they stand for.

    With ``finds_changes``, covariances are whitened by their own background.
    """
    observe = partial(_observe, data, finds_changes)
    found = backend.host.map(observe, data.group.subjects, data.subjects)
    models, observations = zip(*found, strict=True)
    group = replace(data.group, subjects=list(models))
    return Problem(replace(data, group=group), observations, backend)


def _observe(
    whole: GroupData, finds_changes: bool, model: SubjectModel, data: SubjectData
) -> tuple[SubjectModel, Recording | Moments]:
    if data.times is not None and data.tsteps is not None:
        parts = data.arrays, data.nave, data.times, data.tsteps, model.whitener
        recording = make_recording(*parts, model.axis_powers)
        return model, replace(recording, unit_factor=data.unit_factor)
    conditions = np.repeat(np.arange(len(data.arrays)), data.arrays[0].shape[1])
    moments = Moments(np.hstack(data.arrays), conditions, data.unit_factor)
    if finds_changes:
        whitener, moments.changes = learn_changes(model, data, not whole.has_baseline)
        model = whole.group.rewhiten(model, whitener)
    return model, moments
