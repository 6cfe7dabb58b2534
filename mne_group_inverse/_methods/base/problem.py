"""What a method is given. It is a method's only way to the operator and the data."""

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..._backends._interface import Backend
from ..._caching import cached_property
from ..._containers import open_container, per_subject
from ..._operator.group import Group
from ..._operator.labels import rows_in_label
from ..._operator.template import Template
from ..._parallel import run_jobs
from ..._solvers.design import Design
from ..._solvers.noise import WHITE, fit_spectrum
from ..._solvers.peers import NO_PEERS, Peers
from ..._solvers.temporal import Taper, compress
from .observations import Moments, Recording
from .subject import Subject

T = TypeVar("T")


@dataclass
class Problem:
    """A group's data, checked against the operator.

    ``subjects`` are those at hand. A joint method that may be spread over several
    processes learns of the others only through ``peers``.
    """

    _group: Group
    _observations: Sequence[Recording | Moments]
    backend: Backend
    is_detailed: bool  # whether the group's map and uncertainties are wanted
    peers: Peers = NO_PEERS
    #: For a method that takes all windows at once, each subject's (window, time).
    tapers: list[sparse.csr_array] = field(default_factory=list)
    windows: list[tuple[float, float]] = field(default_factory=list)  # and their times
    #: In all windows but the strongest, what multiplies the penalty that suits them.
    penalty_factor: float | None = None
    #: In those windows, whether the strongest has any source.
    is_beside_response: bool = False
    _epoch: "Problem | None" = None  # if this is one of its windows
    _memory: dict[Hashable, Any] = field(default_factory=dict)  # see ``once``

    @cached_property
    def subjects(self) -> list[Subject]:
        """Each subject's data and gain."""
        parts = self._group.numbers, self._group.subjects, self._observations
        scales = self._sensitivities / self._median_sensitivity
        return [
            Subject(number, model, observed, scale, self.unit * observed.unit_factor)
            for number, model, observed, scale in zip(*parts, scales, strict=True)
        ]

    @property
    def is_power(self) -> bool:
        """Whether the data are covariances."""
        return isinstance(self._observations[0], Moments)

    @property
    def template(self) -> Template:
        """The common source space, and the distances on it."""
        return self._group.template

    @cached_property
    def source_sites(self) -> list[np.ndarray]:
        """For each subject, the template's site of each source."""
        return [model.sources.sites(self.template) for model in self._group.subjects]

    @property
    def n_orient(self) -> int:
        """The number of orientations per source."""
        return self._group.subjects[0].n_orient

    @property
    def weighting(self) -> tuple[dict[str, float], float]:
        """The operator's ``loose`` for each kind of source space, and its ``depth``."""
        return self._group.loose, self._group.depth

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
        return len(set(self.peers.gather(list(map(str, self.epoch._group.names))))) > 1

    @property
    def is_on_template(self) -> bool:
        """Whether every forward is of the template's own head."""
        if not self._group.has_template:
            return False
        is_own = [name != self.template.subject for name in self._group.names]
        return not self.peers.gather(is_own).any()

    @cached_property
    def components(self) -> list[np.ndarray]:
        """Each subject's leading temporal components, as (component, axis)."""
        data = [subject.data for subject in self.subjects]
        return compress(data, self.n_independent, self.peers)

    @property
    def design(self) -> Design:
        """The scaled gains, on the device."""

        def upload() -> Design:
            subjects = self.on_strong_axes().subjects
            gains = [subject.gain for subject in subjects]
            scales = np.array([subject.gain_scale for subject in subjects])
            return Design(self.backend, gains, self.n_orient, scales, self.peers)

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
        return list(map(self.epoch._group.numbers.index, self._group.numbers))

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something for the first window with these subjects, and keep it."""
        key = key, *self._group.numbers
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @property
    def n_in_operator(self) -> int:
        """The length of the user's lists, which ``Subject.number`` indexes."""
        return self._group.n_in_operator

    def alone(self, index: int) -> "Problem":
        """Pose one subject's problem, as if the user had passed no other."""
        return replace(self.pick([index]), peers=NO_PEERS)

    def pick(self, indices: Sequence[int]) -> "Problem":
        """Keep some of the subjects at hand, while the peers keep some of theirs."""
        observations = [self._observations[index] for index in indices]
        parts = self._group.pick(indices), observations, self.backend
        return Problem(*parts, self.is_detailed, self.peers)

    def tapered(self, tapers: Sequence[Taper]) -> "Problem":
        """Keep the samples of a window, and the subjects that have any."""
        present = [index for index, taper in enumerate(tapers) if len(taper.samples)]
        return replace(
            self,
            _group=self._group.pick(present),
            _observations=[self._recordings[s].tapered(tapers[s]) for s in present],
            _epoch=self,
        )

    def on_strong_axes(self) -> "Problem":
        """Leave out of a window the axes that sources hardly reach, to save time."""
        if not self.is_window:
            return self
        return replace(self, _group=self.once("strong", self._group.on_strong_axes))

    def with_background(self, share: float, depth: float) -> "Problem":
        """Count weak sources everywhere as noise, and weight for depth anew.

        They get a share of the variance with which they would explain the data alone.
        """
        models, recordings = [], []
        for model, recording, subject in zip(
            self._group.subjects,
            self._recordings,
            self.by_sample().subjects,
            strict=True,
        ):
            total = fit_spectrum(np.mean(subject.data**2, axis=0), model.axis_powers)
            variances = 1 + share * (total - total[-1]) / max(total[-1], 1)
            models.append(model.reweight(variances, depth))
            recordings.append(replace(recording, axis_variances=variances))
        group = replace(self._group, subjects=models)
        return replace(self, _group=group, _observations=recordings)

    def by_sample(self) -> "Problem":
        """Give every sample unit noise, for a method that looks at one at a time."""
        recordings = [replace(r, autocorrelation=WHITE) for r in self._recordings]
        return replace(self, _observations=recordings)

    def per_subject(self, name: str, value: Any) -> list[Any]:
        """Read a parameter that has an item for each subject, or one for all."""
        opened = open_container(value)
        keys = self.epoch._group.keys_for(opened[0]) if opened and opened[0] else None
        _, items = per_subject(keys, subjects=self.epoch.subjects, **{name: value})
        return [items[member][name] for member in self.members]

    def sources_in(self, label: Any, name: str) -> list[np.ndarray]:
        """Find each subject's sources in a label on the template."""
        rows = rows_in_label(label, self.template, name)
        return [
            np.flatnonzero(np.isin(model.sources.template_rows, rows))
            for model in self._group.subjects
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
        return [item for item in self._observations if isinstance(item, Recording)]

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        single = np.array([model.sensitivity for model in self._group.subjects])
        return single * [r.mean_nave**0.5 * r.unit_factor for r in self._observations]

    @cached_property
    def _median_sensitivity(self) -> float:
        return float(np.median(self.peers.gather(self._sensitivities)))
