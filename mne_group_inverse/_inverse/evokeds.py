"""Checking a user's Evokeds against the operator, and against each other."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._caching import cached_property
from .._methods import Recording, make_recording
from .._operator import Group, SubjectModel
from .._utils import check_number
from .audit import describe_units, find_order_doubts, find_unit_factors
from .calibration import Calibration
from .nesting import Nested, unnest

#: For each subject an Evoked or its file, or several conditions in a list or a dict.
Evokeds = Iterable[Any] | Mapping[Any, Any]


@dataclass
class Inputs:
    """What a method is run on."""

    operator: Group  # as the user made it
    group: Group
    recordings: list[Recording]
    #: Each subject's noise level, as a multiple of what its covariance and nave give.
    noise_scale: np.ndarray


@dataclass
class GroupData:
    """A group's Evokeds, and their data on the operator's channels."""

    group: Group
    nested: Nested
    arrays: list[list[np.ndarray]]  # (channel, time), per subject and condition

    @cached_property
    def calibrated(self) -> Inputs:
        """The data, with noise models that they agree with. This warns of mishaps."""
        group, doubts = self.group, find_order_doubts(self.group, self.nested)
        models, recordings, currents = [], [], []
        for index, conditions in enumerate(self.nested.items):
            nave = [float(evoked.nave) for evoked in conditions]
            times = [evoked.times for evoked in conditions]
            calibration = Calibration(
                group.subjects[index], nave, self.arrays[index], times, group.rewhiten
            )
            calibration.run()
            for remark in calibration.remarks:
                logger.info("    %s: %s", group.label(index), remark)
            doubts[index] += calibration.doubts
            models.append(model := calibration.model)
            recordings.append(
                self._record(index, calibration.arrays, calibration.nave, model)
            )
            size = np.linalg.norm(model.whitener @ recordings[-1].data)
            currents.append(size / model.sensitivity / len(recordings[-1].times) ** 0.5)
        for index, factor in enumerate(find_unit_factors(np.array(currents))):
            recordings[index].unit_factor = factor
            doubts[index] += describe_units(factor)
        group.warn(doubts)
        given = [self._mean_nave(index) for index in range(len(group))]
        scales = np.sqrt(np.divide(given, [r.mean_nave for r in recordings]))
        return Inputs(group, replace(group, subjects=models), recordings, scales)

    @cached_property
    def as_given(self) -> Inputs:
        """The data with the user's noise models, after the same warnings."""
        recordings = []
        for index, calibrated in enumerate(self.calibrated.recordings):
            nave = [float(evoked.nave) for evoked in self.nested.items[index]]
            model = self.group.subjects[index]
            recording = self._record(index, self.arrays[index], nave, model)
            recordings.append(replace(recording, unit_factor=calibrated.unit_factor))
        return Inputs(self.group, self.group, recordings, np.ones(len(recordings)))

    def _mean_nave(self, index: int) -> float:
        nave, lengths = zip(
            *((e.nave, len(e.times)) for e in self.nested.items[index]), strict=True
        )
        return float(np.average(nave, weights=lengths))

    def _record(
        self,
        index: int,
        arrays: list[np.ndarray],
        nave: list[float],
        model: SubjectModel,
    ) -> Recording:
        conditions = self.nested.items[index]
        times = [evoked.times for evoked in conditions]
        tsteps = [1 / evoked.info["sfreq"] for evoked in conditions]
        return make_recording(arrays, nave, times, tsteps, model.whitener)


def read_evokeds(evokeds: Evokeds, group: Group) -> GroupData:
    """Check that there is a fitting Evoked for each subject and condition."""
    what = "an Evoked (such as epochs.average())"
    nested = unnest(evokeds, group, mne.Evoked, "evokeds", what, _read_file)
    arrays = []
    for index, conditions in enumerate(nested.items):
        with group.blame(index):
            arrays.append(list(map(group.subjects[index].read_evoked, conditions)))
            for evoked in conditions:
                check_number(evoked.nave, "nave", 0, above=True)
    return GroupData(group, nested, arrays)


def _read_file(entry: Any) -> Any:
    """Read a path's average, or its list of them; leave anything else as it is."""
    if not isinstance(entry, str | os.PathLike):
        return entry
    stored = mne.read_evokeds(entry, verbose=False)
    averages = [
        evoked for evoked in stored if evoked.kind != "standard_error"
    ] or stored
    return averages[0] if len(averages) == 1 else averages
