"""Each subject's conditions: how users hold them, and their arrays."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import multimode
from typing import Any, TypeVar

import mne
import numpy as np
from mne.utils import logger

from .._backends.cpu import NumbaBackend
from .._backends.interface import Backend
from .._operator.group_inverse import GroupInverse, group_of, shards_of
from .._operator.models import Group, SubjectModel, Weighting
from .._utils.arguments import (
    check_has_trials,
    check_n_conditions,
    check_type,
    declared_baseline,
    find_order,
    open_container,
    prefix_condition,
    read_averages,
    read_comment,
)
from .._utils.parallel import count_cores
from .estimates import TimeAxis, origin_of


@dataclass
class Layout:
    """How a user held some items: alone, in a list, or in a dict."""

    is_container: bool
    keys: list[Hashable] | None = None  # in the order that the items are kept in
    given_order: list[int] | None = None  # where each was in the user's container

    def restore(self, items: list[Any]) -> Any:
        """Hold other items in the same way."""
        if not self.is_container:
            return items[0]
        order = self.given_order or range(len(items))
        places = sorted(range(len(items)), key=order.__getitem__)
        if self.keys is None:
            return [items[k] for k in places]
        return {self.keys[k]: items[k] for k in places}

    def arrange(self, held: Any) -> list[Any]:
        """Undo ``restore``."""
        items = _open(held)[1]
        return [items[k] for k in self.given_order or range(len(items))]


@dataclass
class Nested:
    """A user's items, as a list of conditions for each subject of the operator."""

    items: list[list[Any]]
    subjects: Layout
    conditions: list[Layout]
    subject_names: list[str]  # the user's keys, or else the operator's names
    has_keys: bool  # whether the user named the subjects, here or in the operator
    #: Their keys; or the comments, if all subjects agree; or their places.
    condition_names: list[Hashable] = field(default_factory=list)

    @property
    def n_conditions(self) -> int:
        """The number of conditions, which is the same for all subjects."""
        return len(self.condition_names)

    def align(self, entries: Any) -> list[list[Any]]:
        """List what is nested as the user's items were, in the order of ``items``."""
        subjects = self.subjects.arrange(entries)
        return list(map(Layout.arrange, self.conditions, subjects))

    def restore(self, items: list[list[Any]]) -> Any:
        """Nest other items as the user did."""
        return self.subjects.restore(list(map(Layout.restore, self.conditions, items)))

    def restore_group(self, conditions: list[Any]) -> Any:
        """Nest one item per condition as the user nested each subject's."""
        layout = max(
            self.conditions, key=lambda c: (c.keys is not None, c.is_container)
        )
        return (layout if layout.keys else Layout(layout.is_container)).restore(
            conditions
        )


def unnest(
    entries: Any,
    group: Group,
    kind: type | tuple[type, ...],
    name: str,
    what: str,
    read: Callable[[Any], Any] = lambda entry: entry,
) -> Nested:
    """Check that there is an item of some kind for each subject and condition.

    ``read`` may turn an entry, such as a file's name, into an item or a list of them.
    """
    subjects, entries = _open(entries)
    if not subjects.is_container and len(group) > 1:
        check_type(entries[0], kind, name, f"a list with, for each subject, {what}")
    subjects.is_container = True
    if len(entries) != len(group):
        raise ValueError(
            f"The operator has {len(group)} subjects, but the length of {name} is "
            f"{len(entries)}. Give one entry per subject, in the operator's order, "
            "with a subject's conditions in one list."
        )
    if subjects.keys is not None:
        known = group.keys_for(subjects.keys)
        subjects, entries = _open(
            subjects.restore(entries), known, name, "the operator's subjects"
        )
    opened = []
    for index, entry in enumerate(entries):
        with group.prefix_errors(index):
            opened.append(_open(read(entry)))
            check_n_conditions(len(opened[-1][1]))
    # It is the odd subject that is at fault, even if it comes first.
    count = max(multimode(len(items) for _, items in opened))
    keys = [layout.keys for layout, _ in opened if layout.keys]
    usual = max(
        multimode(frozenset(map(str, listed)) for listed in keys), key=len, default=0
    )
    expected = next((listed for listed in keys if {*map(str, listed)} == usual), None)
    names = list(map(str, subjects.keys or group.distinct_titles))
    nested = Nested([], subjects, [], names, bool(subjects.keys or group.keys))
    for index, (layout, items) in enumerate(opened):
        with group.prefix_errors(index):
            given = layout.restore(items)
            layout, items = _open(given, expected, "its conditions", "the others'")
            if not items or len(items) != count:
                raise ValueError(
                    f"there are {len(items)} conditions, and most subjects have "
                    f"{count}. Give every subject the same number of conditions, and "
                    "at least one."
                )
            nested.conditions.append(layout)
            nested.items.append(list(map(read, items)))
            for item in nested.items[-1]:
                check_type(item, kind, f"each item of {name}", what)
    if expected is None:
        _match_by_name(nested, group)
    nested.condition_names = _name_conditions(nested)
    return nested


def name_of(item: Any) -> str:
    """Get the condition's name that an Evoked has, or its estimate."""
    if isinstance(item, mne.Evoked):
        return read_comment(item)
    origin = origin_of(item)
    return origin.condition if origin else ""


def _name_conditions(nested: Nested) -> list[Hashable]:
    if keys := next((layout.keys for layout in nested.conditions if layout.keys), None):
        return keys
    count = len(nested.items[0])
    comments = {tuple(map(name_of, conditions)) for conditions in nested.items}
    names: list[Any] = list(comments.pop()) if len(comments) == 1 else []
    return names if all(names) and len(set(names)) == count else list(range(count))


def _match_by_name(nested: Nested, group: Group) -> None:
    """Put lists of conditions in the order that most subjects have."""
    names = [
        tuple(name_of(item).strip().casefold() for item in conditions)
        for conditions in nested.items
    ]
    usual = multimode(names)[0]
    for index, given in enumerate(names):
        pairs = zip(given, usual, strict=True)
        if not any(name != other and name in usual for name, other in pairs if name):
            continue
        if sorted(given) != sorted(usual) or len(set(given)) < len(given):
            raise ValueError(
                f"{group.label(index)}: its conditions are {list(given)}, and most "
                f"subjects' are {list(usual)}. Put them in one order, or pass each "
                "subject's conditions as a dict."
            )
        order = nested.conditions[index].given_order = list(map(given.index, usual))
        nested.items[index] = [nested.items[index][k] for k in order]


def flatten(entries: Any) -> list[list[Any]]:
    """List each subject's conditions, in the order that they are held in."""
    return [_open(entry)[1] for entry in _open(entries)[1]]


def _open(
    value: Any, expected: Any = None, name: str = "", whose: str = ""
) -> tuple[Layout, list[Any]]:
    """List a container's items; a dict's in the order of the expected keys, if any."""
    if (opened := open_container(value)) is None:
        return Layout(False), [value]
    keys, items = opened
    if keys is None or expected is None:
        return Layout(True, keys), items
    order = find_order(keys, expected, name, whose)
    return Layout(True, [keys[k] for k in order], order), [items[k] for k in order]


# A group's data, whether they are Evokeds or covariances.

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

    def pick(self, indices: Sequence[int]) -> GroupData:
        """Keep some subjects."""
        subjects = [self.subjects[index] for index in indices]
        return replace(self, group=self.group.pick(indices), subjects=subjects)

    def with_corrected_models(
        self, backend: Backend, uses_given_noise: bool = False
    ) -> GroupData:
        """Whiten the gains as the checks found that they should be.

        MNE's methods keep the covariance and nave, so that clean data give MNE's
        results. They lose only the bad channels, the eyes and the heart.
        """
        subjects = self.subjects
        correct = partial(_correct_model, self.group.weighting, uses_given_noise)
        models = list(backend.host.map(correct, self.group.subjects, subjects))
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


def _correct_model(
    weighting: Weighting, uses_given_noise: bool, model: SubjectModel, data: SubjectData
) -> SubjectModel:
    if data.whitener is None:
        return model
    if not uses_given_noise:
        return weighting.rewhiten(model, data.whitener)
    is_bad = np.isin(model.ch_names, data.bads)
    patterns = np.eye(len(is_bad))[:, is_bad]
    if data.outside is not None:
        patterns = np.hstack([patterns, data.outside])
    if not patterns.size:
        return model
    return weighting.rewhiten(model.without(patterns), None)


class Extent:
    """The times that a group's Evokeds cover."""

    def __init__(self, subjects: Sequence[SubjectData]) -> None:
        self._times = [times for data in subjects for times in data.times or ()]
        self._steps = [step for data in subjects for step in data.tsteps or ()]
        starts, stops = np.transpose([times[[0, -1]] for times in self._times])
        self.first, self.last = float(starts.min()), float(stops.max())
        self.longest = float((stops - starts).max())
        self.longest_step = float(max(self._steps))

    @property
    def times(self) -> np.ndarray:
        """Even times from the first to the last, at the lowest rate."""
        count = round((self.last - self.first) / self.longest_step) + 1
        return np.linspace(self.first, self.last, count)

    def has_samples(self, window: tuple[float, float]) -> bool:
        """Tell whether :meth:`mne.Evoked.crop` would keep any subject's sample."""
        return any(
            ((window[0] - step / 2 <= times) & (times <= window[1] + step / 2)).any()
            for times, step in zip(self._times, self._steps, strict=True)
        )


def run_with_gains(
    work: Callable[[GroupData, Backend], T],
    data: GroupData,
    inv: GroupInverse,
    n_jobs: int | None,
) -> T:
    """Do some work with a backend that reaches the gains, here or on a cluster."""

    def run(group: Group, backend: Backend) -> T:
        return work(replace(data, group=group), backend)

    if shards := shards_of(inv):
        logger.info("    Using %d workers of the cluster", len(shards.members))
        return shards.run(run, data.group, count_cores(n_jobs))
    with NumbaBackend(count_cores(n_jobs)) as cpu:
        return run(group_of(inv), cpu)


# Reading a user's Evokeds.

#: For each subject an Evoked or its file, or several conditions in a list or a dict.
Evokeds = Iterable[Any] | Mapping[Any, Any]


def read_evokeds(evokeds: Evokeds, group: Group) -> tuple[Nested, GroupData]:
    """Check that there is a fitting Evoked for each subject and condition."""
    what = "an Evoked (such as epochs.average())"
    nested = unnest(evokeds, group, mne.Evoked, "evokeds", what, _read_averages)
    subjects, names = [], nested.condition_names
    for index, conditions in enumerate(nested.items):
        arrays, nave = [], []
        for name, evoked in zip(names, conditions, strict=True):
            with group.prefix_errors(index), prefix_condition(name, len(names)):
                check_has_trials(evoked)
                arrays.append(group.subjects[index].read_evoked(evoked))
            nave.append(float(evoked.nave))
        times = [evoked.times for evoked in conditions]
        tsteps = [1 / evoked.info["sfreq"] for evoked in conditions]
        baselines = list(map(declared_baseline, conditions))
        data = SubjectData(arrays, nave, times, tsteps, baselines)
        subjects.append(replace(data, names=list(map(read_comment, conditions))))
    return nested, GroupData(group, subjects)


def _read_averages(entry: Any) -> Any:
    """Read a path's average, or its list of them; leave anything else as it is."""
    if not isinstance(entry, str | os.PathLike):
        return entry
    averages = read_averages(entry)
    return averages[0] if len(averages) == 1 else averages


def axes_of(data: SubjectData) -> list[TimeAxis]:
    """Find the samples of a subject's estimates. MNE's maps of power have one, at 0."""
    if data.times is None or data.tsteps is None:
        return [TimeAxis(0.0, 1.0, 1)] * len(data.arrays)
    pairs = zip(data.times, data.tsteps, strict=True)
    return [TimeAxis(float(times[0]), tstep, len(times)) for times, tstep in pairs]
