"""The subjects' waveforms, and their conversions."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.baseline import rescale
from scipy.spatial.distance import cdist

from .._utils.arguments import check_option, find_condition
from .._utils.findings import Step
from ._measures import measure_responses, to_decibels

if TYPE_CHECKING:
    import pandas as pd

_MIRROR_GAP = 0.025  # in metres; a table tells sources apart from there on


class MomentEpochs(mne.EpochsArray, mne.BaseEpochs):  # MNE looks for this direct base
    """Epochs of dipoles' moments. MNE's own skip them in correcting a baseline."""

    def apply_baseline(self, baseline: Any = (None, 0), *, verbose: Any = None) -> Any:
        """Subtract each channel's mean in the baseline, as in :class:`mne.Epochs`."""
        super().apply_baseline(baseline, verbose=verbose)
        correct = partial(rescale, times=self.times, baseline=baseline, verbose=False)
        return self.apply_function(correct, "all", channel_wise=False)


@dataclass(repr=False, eq=False)
class Waveforms:
    """What :func:`extract_waveforms` returns.

    MNE's objects have a channel of the type ``"dipole"`` for each source. Some of MNE's
    functions need ``picks="dipole"`` to see those.

    Attributes
    ----------
    data : ndarray, shape (n_subjects, n_conditions, n_sources, n_times)
        The moments, in A m.
    times : ndarray, shape (n_times,)
        In seconds.
    sfreq : float
        The sampling rate, in Hz.
    subjects : list of str
        Their names.
    conditions : list
        Their keys, or else their comments, or else their places.
    sources : list
        The table's index, or the sources' places in their list.
    names : list of str
        What figures and channels call the sources.
    spans : ndarray, shape (n_sources, 2)
        When each source's response is measured, in seconds.
    nave : ndarray, shape (n_subjects, n_conditions)
        The numbers of trials, or what the noise shows them to be. If all are lost, only
        their ratios hold. An empty condition has 0. Covariances have their samples.
    likeness : ndarray, shape (n_sources, n_sources)
        The squared cosine between two sources' whitened fields, in the median subject.
        Near 1, the sensors cannot tell them apart.
    trials : list of mne.Epochs | dict | None
        Each subject's single trials, if ``epochs`` were given.
    favours_a_condition : bool
        Whether the sources were searched for in one condition alone.
    has_keys : bool
        Whether the subjects' names are the keys of the user's dicts.
    is_power : bool
        Whether the one sample is the RMS moment of a covariance.
    positions : ndarray, shape (n_sources, 3)
        The sources' centres on the template, in metres. NaN for a widespread one.
    """

    data: np.ndarray
    times: np.ndarray
    sfreq: float
    subjects: list[str]
    conditions: list[Hashable]
    sources: list[Hashable]
    names: list[str]
    spans: np.ndarray
    nave: np.ndarray
    likeness: np.ndarray
    trials: Any = None
    favours_a_condition: bool = False
    has_keys: bool = False
    is_power: bool = False
    positions: np.ndarray | None = None
    _has_searched_times: bool = False  # the spans are a table's, and so at the peaks
    _to_group_direction: np.ndarray | float = 0.0  # what to add to the data for that
    _sensitivities: np.ndarray | float = 1.0  # (subject,): 1 A m over a trial's noise
    _steps: list[Step] = field(default_factory=list)  # its table's, and its own

    @property
    def info(self) -> mne.Info:
        """The measurement info of MNE's objects."""
        return mne.create_info(self.names, self.sfreq, "dipole", verbose=False)

    def to_data_frame(self) -> "pd.DataFrame":
        """Make a row for each ``subject``, ``condition``, ``source`` and ``time``.

        Returns
        -------
        table : pandas.DataFrame
            With the ``moment``, in A m.
        """
        return self._rows(time=self.times).assign(moment=self.data.ravel())

    def measure(self) -> "pd.DataFrame":
        """Make a row for each ``subject``, ``condition`` and ``source``.

        Returns
        -------
        table : pandas.DataFrame
            With the ``amplitude`` and the ``latency`` that
            :func:`stats.estimate_effects` compares, and the ``weight`` that it gives to
            that latency. A latency is NaN where there is none: on a plateau, or without
            a clear response. For covariances, with the ``power`` in dB over 1 (nA m)².
        """
        if self.is_power:
            return self._rows().assign(power=to_decibels(self.data).ravel())
        found = measure_responses(self.data, self.times, self.spans)
        kinds = np.eye(len(self.conditions), dtype=bool)
        is_lacking = found.lack_response(kind & (self.nave > 0) for kind in kinds)
        found.latencies[:, is_lacking] = np.nan
        weights = found.latency_weights.repeat(len(self.conditions), axis=0)
        return self._rows().assign(
            amplitude=found.amplitudes.ravel(),
            latency=found.latencies.ravel(),
            weight=weights.ravel(),
        )

    def along_group_direction(self) -> "Waveforms":
        """Give every subject the group's dipoles, even those that show their own.

        Where folds differ, this loses some of the response. But no sign or direction
        then depends on a subject's noise, and a reversed response stays reversed.

        Returns
        -------
        waves : Waveforms
            A copy, without single trials.
        """
        data = self.data + self._to_group_direction
        return replace(self, data=data, trials=None, _to_group_direction=0.0)

    def pair_hemispheres(self) -> "Waveforms":
        """Make left and right two conditions, for the sources that mirror each other.

        Those lie within 25 mm of each other's mirror image, and a table's rows must
        overlap in time. A condition ``"a"`` becomes ``"a/lh"`` and ``"a/rh"``, so
        ``conditions=("lh", "rh")`` compares the sides, and weights give interactions.

        Returns
        -------
        waves : Waveforms
            A source for each pair, which keeps the left one's place in the index.
        """
        left, right = self._find_mirror_images()
        means = self.data.mean(axis=(0, 1))
        # Each side was turned upright by its own peak, which need not be the same one.
        is_opposite = (means[left] * means[right]).sum(axis=1, keepdims=True) < 0
        signs = np.where(is_opposite & (not self._has_searched_times), -1, 1)

        def pair(values: np.ndarray | float) -> np.ndarray:
            whole = np.broadcast_to(values, self.data.shape)
            sides = np.stack([whole[:, :, left], signs * whole[:, :, right]], axis=2)
            return sides.reshape(len(whole), -1, *sides.shape[3:])

        spans = np.array([self.spans[left], self.spans[right]])
        assert self.positions is not None
        return replace(
            self,
            data=pair(self.data),
            conditions=[
                f"{c}/{side}" for c in self.conditions for side in ("lh", "rh")
            ],
            sources=[self.sources[k] for k in left],
            names=[
                f"{self.names[a]} and {self.sources[b]}"
                for a, b in zip(left, right, strict=True)
            ],
            spans=np.c_[spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)],
            nave=self.nave.repeat(2, axis=1),
            likeness=self.likeness[np.ix_(left, left)],
            trials=None,
            positions=self.positions[left],
            _to_group_direction=pair(self._to_group_direction),
        )

    def _find_mirror_images(self) -> np.ndarray:
        """List the left sources and the right ones that are each other's nearest."""
        places = np.zeros((1, 3)) if self.positions is None else self.positions
        gaps = cdist(places * [-1, 1, 1], places)
        is_possible = np.outer(places[:, 0] < 0, places[:, 0] > 0) & (
            gaps < _MIRROR_GAP
        )
        if self._has_searched_times:
            starts, stops = self.spans.T
            is_possible &= (starts[:, None] <= stops) & (stops[:, None] >= starts)
            gaps += np.abs(np.subtract.outer(*[self.spans.mean(axis=1)] * 2))
        gaps[~is_possible] = np.inf
        is_nearest = (gaps == gaps.min(axis=0)) & (gaps == gaps.min(axis=1)[:, None])
        if not len(pairs := np.argwhere(is_possible & is_nearest)):
            raise ValueError(
                "No two of these sources mirror each other. Pass extract_waveforms a "
                "point or a label on each side."
            )
        return pairs.T

    def to_evoked(self, condition: Any = 0, subject: Any = None) -> mne.Evoked:
        """Get the group's mean in a condition, or one subject's waveforms.

        Parameters
        ----------
        condition : int | str
            By place or by name.
        subject : int | str | None
            By place or by name. None averages all.

        Returns
        -------
        evoked : mne.Evoked
            As in :func:`mne.grand_average`, the mean's ``nave`` counts subjects.
        """
        index = find_condition(self.conditions, condition, "condition")
        have = self.data[self.nave[:, index] > 0, index]
        values, nave = have.mean(axis=0), len(have)
        if subject is not None:
            places = range(len(self.subjects))
            check_option(subject, [*self.subjects, *places], "subject")
            place = (
                self.subjects.index(subject) if isinstance(subject, str) else subject
            )
            values = self.data[place, index].copy()
            nave = max(round(self.nave[place, index]), 1)
        name = str(self.conditions[index])
        evoked = mne.EvokedArray(values, self.info, 0.0, name, nave, verbose=False)
        return evoked.shift_time(self.times[0], relative=False)

    def to_epochs(self) -> mne.BaseEpochs:
        """Get an epoch for each subject and condition.

        Returns
        -------
        epochs : mne.Epochs
            The conditions are its events. Its metadata have ``subject`` and
            ``condition``.
        """
        n_subjects, n_conditions, *shape = self.data.shape
        numbers = np.arange(n_subjects * n_conditions)
        starts, codes = numbers * len(self.times), numbers % n_conditions + 1
        epochs = MomentEpochs(
            self.data.reshape(-1, *shape).copy(),
            self.info,
            np.column_stack([starts, 0 * numbers, codes]),
            0.0,
            {str(name): k + 1 for k, name in enumerate(self.conditions)},
            metadata=self._rows()[:: len(self.sources)].drop(columns="source"),
            verbose=False,
        )
        return epochs.shift_time(self.times[0], relative=False)

    def _rows(self, **further: Any) -> "pd.DataFrame":
        import pandas as pd

        levels = {"subject": self.subjects, "condition": self.conditions}
        levels |= {"source": self.sources} | further
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return index.to_frame(index=False)

    def __repr__(self) -> str:
        text = "<Waveforms | {} subjects, {} conditions, {} sources, {} samples>"
        return text.format(*self.data.shape)
