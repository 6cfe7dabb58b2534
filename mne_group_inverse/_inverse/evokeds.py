"""Checking a user's Evokeds against the operator, and against each other."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import logger

from .._backends import Backend, NumbaBackend, map_in_batches
from .._caching import cached_property
from .._containers import read_averages
from .._methods import Recording, make_recording
from .._operator import Group, SubjectModel
from .._parallel import count_cores
from .._solvers.peers import NO_PEERS, Peers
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


class Findings(NamedTuple):
    """What a subject's calibration has to say."""

    remarks: list[str]  # for the log
    doubts: list[str]  # for warnings


@dataclass
class GroupData:
    """A group's Evokeds, and their data on the operator's channels."""

    group: Group
    nested: Nested
    arrays: list[list[np.ndarray]]  # (channel, time), per subject and condition
    n_jobs: int | None = None

    @cached_property
    def calibrated(self) -> Inputs:
        """The data, with noise models that they agree with. This warns of mishaps."""
        parts = self.group, self.nested.items, self.arrays
        with NumbaBackend(count_cores(self.n_jobs)) as backend:
            inputs, findings = calibrate(backend, *parts)
        self.report(findings)
        return inputs

    @cached_property
    def as_given(self) -> Inputs:
        """The data with the user's noise models, after the same warnings."""
        recordings = []
        for index, calibrated in enumerate(self.calibrated.recordings):
            evokeds, model = self.nested.items[index], self.group.subjects[index]
            nave = [float(evoked.nave) for evoked in evokeds]
            recording = _record(evokeds, self.arrays[index], nave, model)
            recordings.append(replace(recording, unit_factor=calibrated.unit_factor))
        return Inputs(self.group, self.group, recordings, np.ones(len(recordings)))

    def report(self, findings: list[Findings]) -> None:
        """Log and warn of what was found in each subject, and of their order."""
        doubts = find_order_doubts(self.group, self.nested)
        for index, own in enumerate(findings):
            for remark in own.remarks:
                logger.info("    %s: %s", self.group.label(index), remark)
            doubts[index] += own.doubts
        self.group.warn(doubts)


def calibrate(
    backend: Backend,
    group: Group,
    evokeds: list[list[mne.Evoked]],
    arrays: list[list[np.ndarray]],
    peers: Peers = NO_PEERS,
) -> tuple[Inputs, list[Findings]]:
    """Correct each subject's noise model, and compare its size with the others'."""

    def correct(
        model: SubjectModel, conditions: list[mne.Evoked], data: list[np.ndarray]
    ) -> tuple[Calibration, Recording]:
        nave = [float(evoked.nave) for evoked in conditions]
        times = [evoked.times for evoked in conditions]
        own = Calibration(model, nave, data, times, group.rewhiten)
        own.run()
        return own, _record(conditions, own.arrays, own.nave, own.model)

    jobs = zip(group.subjects, evokeds, arrays, strict=True)
    results = map_in_batches(backend, correct, jobs)
    models, recordings, currents, scales, findings = [], [], [], [], []
    for (found, recording), conditions in zip(results, evokeds, strict=True):
        findings.append(Findings(found.remarks, found.doubts))
        models.append(model := found.model)
        recordings.append(recording)
        size = np.linalg.norm(model.whitener @ recording.data)
        currents.append(size / model.sensitivity / len(recording.times) ** 0.5)
        nave = [evoked.nave for evoked in conditions]
        given = np.average(nave, weights=list(map(len, found.times)))
        scales.append(given / recording.mean_nave)
    factors = find_unit_factors(peers.gather(currents))[peers.locate(len(currents))]
    for recording, own, factor in zip(recordings, findings, factors, strict=True):
        recording.unit_factor = factor
        own.doubts.extend(describe_units(factor))
    corrected = replace(group, subjects=models)
    return Inputs(group, corrected, recordings, np.sqrt(scales)), findings


def _record(
    evokeds: list[mne.Evoked],
    arrays: list[np.ndarray],
    nave: list[float],
    model: SubjectModel,
) -> Recording:
    times = [evoked.times for evoked in evokeds]
    tsteps = [1 / evoked.info["sfreq"] for evoked in evokeds]
    return make_recording(arrays, nave, times, tsteps, model.whitener)


def read_evokeds(
    evokeds: Evokeds, group: Group, n_jobs: int | None = None
) -> GroupData:
    """Check that there is a fitting Evoked for each subject and condition."""
    what = "an Evoked (such as epochs.average())"
    nested = unnest(evokeds, group, mne.Evoked, "evokeds", what, _read_file)
    arrays = []
    for index, conditions in enumerate(nested.items):
        with group.blame(index):
            arrays.append(list(map(group.subjects[index].read_evoked, conditions)))
            for evoked in conditions:
                check_number(evoked.nave, "nave", 0, above=True)
    return GroupData(group, nested, arrays, n_jobs)


def _read_file(entry: Any) -> Any:
    """Read a path's average, or its list of them; leave anything else as it is."""
    if not isinstance(entry, str | os.PathLike):
        return entry
    averages = read_averages(entry)
    return averages[0] if len(averages) == 1 else averages
