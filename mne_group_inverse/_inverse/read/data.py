"""A group's data, whether they are Evokeds or covariances."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._operator.group import Group


class Levels(NamedTuple):
    """What the checks measured of one condition, whether or not they correct it."""

    nave: float  # the trials that its noise is worth; 0 if it is empty
    loudness: np.ndarray | None = None  # each sample's power, over the noise's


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
    levels: list[Levels] = field(default_factory=list)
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

    def contrast(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Stack something of each covariance, less that of the baseline."""
        stacked = np.array(values)
        if not self.has_baseline:
            return stacked
        changes = stacked[:-1] - stacked[-1]
        return changes * (np.abs(changes) > 1e-12 * np.abs(stacked[-1]))  # not rounding
