"""Checking a user's Evokeds against the operator."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np

from .._caching import cached_property
from .._methods import Recording, make_recording
from .._operator import Group, find_swap, identify
from .._utils import check_number, warn
from .nesting import Nested, unnest

Evokeds = Sequence[mne.Evoked | Sequence[mne.Evoked]]


@dataclass
class GroupData:
    """A group's Evokeds, and their data on the operator's channels."""

    group: Group
    nested: Nested
    arrays: list[list[np.ndarray]]  # (channel, time), per subject and condition

    @cached_property
    def recordings(self) -> list[Recording]:
        """Each subject's joined conditions."""
        return [
            make_recording(
                arrays,
                [float(evoked.nave) for evoked in conditions],
                [evoked.times for evoked in conditions],
                [1 / evoked.info["sfreq"] for evoked in conditions],
                model.whitener,
            )
            for model, conditions, arrays in zip(
                self.group.subjects, self.nested.items, self.arrays, strict=True
            )
        ]


def read_evokeds(evokeds: Evokeds, group: Group) -> GroupData:
    """Check that there is a fitting Evoked for each subject and condition."""
    what = "an Evoked (such as epochs.average())"
    nested, arrays = unnest(evokeds, group, mne.Evoked, "evokeds", what), []
    for index, conditions in enumerate(nested.items):
        with group.blame(index):
            arrays.append(list(map(group.subjects[index].read_evoked, conditions)))
            for evoked in conditions:
                check_number(evoked.nave, "nave", 0, above=True)
    for condition in zip(*nested.items, strict=True):
        identities = [identify(evoked.info) for evoked in condition]
        if swap := find_swap(identities, group.identities):
            warn(
                f"{group.label(swap[0])}: the Evoked has the {swap[2]} of subject "
                f"{swap[1]}. Pass the subjects in the same order as to "
                "make_group_inverse."
            )
            break
    return GroupData(group, nested, arrays)
