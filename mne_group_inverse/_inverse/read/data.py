"""A group's data, whether they are Evokeds or covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from mne.utils import logger

from ..._backends._interface import Backend
from ..._backends._numba import NumbaBackend
from ..._cluster import Place
from ..._operator.group import Group
from ..._operator.group_inverse import GroupInverse, group_of, shards_of
from ..._operator.subject import SubjectModel
from ..._parallel import count_cores

T = TypeVar("T")


@dataclass(frozen=True)
class SubjectData:
    """One subject's conditions. The lists have an item for each.

    A covariance is held as columns whose mean outer product it is. They have no times.
    """

    arrays: list[np.ndarray]  # (channel, time or column), in SI units
    nave: list[float]
    times: list[np.ndarray] | None = None
    tsteps: list[float] | None = None
    baselines: list[tuple[float, float] | None] | None = None  # if the Evokeds say
    #: For covariances, their numbers of samples, up to a factor.
    counts: list[float] | None = None
    names: list[str] = field(default_factory=list)  # the Evokeds' comments

    # What the checks measured, whether or not they may correct it.
    #: The trials that the noise is worth; 0 if the condition is empty.
    trials: list[float] = field(default_factory=list)
    #: Each sample's power, over the noise's.
    snr: list[np.ndarray] = field(default_factory=list)

    # What they corrected, beside the arrays and nave.
    whitener: np.ndarray | None = None  # in place of the operator's
    bads: tuple[str, ...] = ()  # the channels that it leaves out
    given_nave: list[float] | None = None
    #: The noise's deviation, over what the covariance and the user's nave give.
    noise_scale: float = 1.0
    #: How many times larger than the group's its currents are, if they would dominate.
    unit_factor: float = 1.0
    outside: np.ndarray | None = None  # (channel, pattern) of the eyes and the heart

    @property
    def in_baseline(self) -> list[np.ndarray]:
        """Mark the samples that should be quiet: unless told, those before time 0.

        A response may run through them all the same, so no check relies on it.
        """
        masks = []
        for index, times in enumerate(self.times or []):
            start, stop = (self.baselines and self.baselines[index]) or (-np.inf, 0)
            masks.append((times > start - 1e-7) & (times < stop - 1e-7))
        return masks or [np.zeros(array.shape[1], bool) for array in self.arrays]

    def whiten(self, whitener: np.ndarray) -> list[np.ndarray]:
        """Get each condition's (axis, time), in units of its noise."""
        pairs = zip(self.arrays, self.nave, strict=True)
        return [whitener @ array * nave**0.5 for array, nave in pairs]

    def split(self, joined: np.ndarray) -> list[np.ndarray]:
        """Undo the joining of the conditions along the last axis."""
        ends = np.cumsum([array.shape[1] for array in self.arrays])
        return np.split(joined, ends[:-1], axis=-1)


@dataclass(frozen=True)
class GroupData:
    """The subjects' models and data."""

    group: Group
    subjects: list[SubjectData]
    has_baseline: bool = False  # whether each subject's last covariance is one

    @property
    def is_power(self) -> bool:
        """Whether the data are covariances."""
        return self.subjects[0].times is None

    def pick(self, indices: Sequence[int]) -> "GroupData":
        """Keep some subjects."""
        subjects = [self.subjects[index] for index in indices]
        return replace(self, group=self.group.pick(indices), subjects=subjects)

    def with_corrected_models(
        self, backend: Backend, uses_given_noise: bool = False
    ) -> "GroupData":
        """Whiten the gains as the checks found that they should be.

        MNE's methods keep the covariance and nave, so that clean data give MNE's
        results. They lose only the bad channels, the eyes and the heart.
        """

        def correct(model: SubjectModel, data: SubjectData) -> SubjectModel:
            if data.whitener is None:
                return model
            if not uses_given_noise:
                return self.group.rewhiten(model, data.whitener)
            is_bad = np.isin(model.ch_names, data.bads)
            patterns = np.eye(len(is_bad))[:, is_bad]
            if data.outside is not None:
                patterns = np.hstack([patterns, data.outside])
            if not patterns.size:
                return model
            return self.group.rewhiten(model.without(patterns), None)

        subjects = self.subjects
        models = list(backend.map(correct, self.group.subjects, subjects))
        if uses_given_noise:
            subjects = [
                replace(data, nave=data.given_nave or data.nave, noise_scale=1.0)
                for data in subjects
            ]
        group = replace(self.group, subjects=models)
        return replace(self, group=group, subjects=subjects)

    def contrast(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Stack something of each covariance, less that of the baseline."""
        stacked = np.array(values)
        if not self.has_baseline:
            return stacked
        changes = stacked[:-1] - stacked[-1]
        is_rounding = np.abs(changes) <= 1e-12 * np.abs(stacked[-1])
        return np.where(is_rounding, 0, changes)


class Extent:
    """The times that a group's Evokeds cover."""

    def __init__(self, subjects: Sequence[SubjectData], backend: Backend) -> None:
        self._peers = backend.peers
        self._times = [times for data in subjects for times in data.times or ()]
        self._steps = [step for data in subjects for step in data.tsteps or ()]
        ends = np.array([[-times[0], times[-1]] for times in self._times])
        largest = [*ends.max(axis=0), ends.sum(axis=1).max(), max(self._steps)]
        before, self.last, self.longest, self.longest_step = self._peers.max(largest)
        self.first = -before

    @property
    def times(self) -> np.ndarray:
        """Even times from the first to the last, at the lowest rate."""
        count = round((self.last - self.first) / self.longest_step) + 1
        return np.linspace(self.first, self.last, count)

    def has_samples(self, window: tuple[float, float]) -> bool:
        """Tell whether :meth:`mne.Evoked.crop` would keep any subject's sample."""
        is_kept = (
            ((window[0] - step / 2 <= times) & (times <= window[1] + step / 2)).any()
            for times, step in zip(self._times, self._steps, strict=True)
        )
        return any(self._peers.gather([any(is_kept)]))


def map_subjects(
    function: Callable[[GroupData, Backend], T],
    data: GroupData,
    inv: GroupInverse,
    n_jobs: int | None,
) -> list[T]:
    """Call a function where the gains are: once here, or on each of a cluster's shards.

    It gets the subjects at hand, and sums over all through ``backend.peers``.
    """
    if results := map_on_cluster(function, data, inv):
        return results
    with NumbaBackend(count_cores(n_jobs)) as cpu:
        return [function(replace(data, group=group_of(inv)), cpu)]


def map_on_cluster(
    function: Callable[[GroupData, Backend], T], data: GroupData, inv: GroupInverse
) -> list[T]:
    """Do the same only if a cluster holds the gains; otherwise the list is empty."""
    shards = shards_of(inv)
    if shards is None or shards.find_client() is None:
        return []
    logger.info("    Using %d workers of the cluster", len(shards.members))
    jobs = [
        (function, replace(part, group=replace(part.group, subjects=[])))
        for part in map(data.pick, shards.members)
    ]
    return shards.map(_run_on_shard, jobs)


def _run_on_shard(place: Place, function: Callable[..., T], data: GroupData) -> T:
    group = replace(data.group, subjects=place.part)
    return function(replace(data, group=group), place.backend)
