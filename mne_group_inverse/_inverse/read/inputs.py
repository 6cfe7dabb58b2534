"""Reading a user's Evokeds."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import mne

from ..._containers import (
    check_has_trials,
    declared_baseline,
    read_averages,
    read_comment,
)
from ..._operator.group import Group
from ..._utils import blame_condition
from .data import GroupData, SubjectData
from .nesting import Nested, unnest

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
            with group.blame(index), blame_condition(name, len(names)):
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
