"""Noise covariances from the baselines of averages.

C = (1 - a) ((1 - w) S + w P) + a I, where S is a subject's sample covariance and P the
others' mean at its level. w and a are those for which each half of the baseline best
predicts the other.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy.linalg import orth

from ._checks.subject import find_null_space
from ._operator.sensors import CSD_REFUSAL, projector_of, spelling_key
from ._utils.arguments import (
    check_auto,
    check_has_trials,
    check_type,
    declared_baseline,
    list_names,
    open_container,
    prefix_condition,
    prefix_errors,
    read_averages,
    read_conditions,
)
from ._utils.findings import warn

FROM_BASELINES = "baselines of a group"  # the method that its covariances name
_POOR = 8.0**2  # times the variance of a typical channel
_PULSE = 10.0**2  # chosen: times a channel's median square
#: Chosen: the share of the baselines' variance that makes a response. Real groups have
#: up to a sixth in common, before a button press.
_SHARED = 0.25
_N_INDEPENDENT, _LEAST_COMPARED = 20, 100  # of the values in a baseline


@mne.verbose
def compute_baseline_covariances(
    evokeds: Any,
    tmin: float | str | None = "auto",
    tmax: float | str | None = "auto",
    *,
    verbose: bool | str | int | None = None,
) -> Any:
    """Estimate each subject's noise covariance from the baseline of its averages.

    A baseline has too few independent samples for a covariance. So each subject's is
    mixed with the other subjects' and with the identity, in the shares that best
    predict held-out samples. If the trials are at hand, :func:`mne.compute_covariance`
    has far more to go on. Dimensions that cleaning took out of the data stay out.

    Parameters
    ----------
    evokeds : list | dict
        For each subject, an Evoked, its file, or several conditions. Channels may
        differ between subjects. If the trial counts are lost, leave ``nave`` at 1.
    tmin, tmax : float | None | "auto"
        The stretch that holds no response, in seconds. None is the epoch's start, or
        its end. If both are ``"auto"``, it is each Evoked's ``baseline``. Otherwise, or
        if there is none, ``"auto"`` stands for the start and for time 0.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    noise_covs : list of mne.Covariance | dict
        One for each subject, on its good MEG and EEG channels, held like ``evokeds``.
        As MNE expects, it is that of one trial: the average's, times ``nave``.

    See Also
    --------
    make_template_forward

    Examples
    --------
    >>> early = [evoked.copy().shift_time(-0.005) for evoked in evokeds]
    >>> len(mgi.compute_baseline_covariances(early))
    3
    """
    start = -np.inf if tmin is None else check_auto(tmin, "tmin", -np.inf)
    stop = np.inf if tmax is None else check_auto(tmax, "tmax", -np.inf)
    keys, entries = open_container(evokeds) or (None, [evokeds])
    if not entries:
        raise ValueError("evokeds is empty.")
    baselines = []
    for index, entry in enumerate(entries):
        with prefix_errors(index, str(keys[index]) if keys else None):
            baselines.append(_read_baseline(_read_conditions(entry), start, stop))
    _warn_if_shared(baselines)
    pool = _Pool(baselines)
    others = list(map(pool.without, baselines))
    losses = np.array(
        [
            held_out_losses(baseline.segments, target, baseline.n_null)
            for baseline, target in zip(baselines, others, strict=True)
        ]
    )
    covs: list[mne.Covariance] = []
    mixtures = []
    # One subject's losses are noisy, so the typical subject's count as much.
    for baseline, target, loss in zip(
        baselines, others, losses + losses.mean(axis=0), strict=True
    ):
        row, column = np.unravel_index(loss.argmin(), loss.shape)
        borrowing = 0.0 if target is None else float(BORROWINGS[row])
        mixtures.append((borrowing, float(SHRINKAGES[column])))
        sample = scatter(baseline.segments)
        target = sample if target is None else add_poor_channels(sample, target)
        matrix = shrink(sample, target, *mixtures[-1])
        kept = np.eye(len(matrix)) - baseline.missing @ baseline.missing.T
        matrix = kept @ matrix @ kept
        if poor := np.array(baseline.names)[np.diag(sample) > _POOR].tolist():
            logger.info(
                "Subject %d: noisy channels count for little: %s",
                len(covs),
                list_names(poor),
            )
        matrix *= np.outer(baseline.scales, baseline.scales)
        n_free = sum(segment.shape[1] - 1 for segment in baseline.segments)
        covs.append(
            mne.Covariance(
                matrix, baseline.names, [], [], n_free, method=FROM_BASELINES
            )
        )
    logger.info(
        "Baseline covariances borrow %.2f from the others, and are shrunk by %.2f "
        "(medians)",
        *np.median(mixtures, axis=0),
    )
    return covs if keys is None else dict(zip(keys, covs, strict=True))


@dataclass
class _Baseline:
    """A subject's noise in one trial, projected, and divided by each type's level."""

    names: list[str]
    types: np.ndarray
    segments: list[np.ndarray]  # (channel, time), per condition
    scales: np.ndarray
    projector: np.ndarray
    missing: np.ndarray  # (channel, direction): what cleaning took out of the data

    @property
    def n_null(self) -> int:
        return round(len(self.names) - np.trace(self.projector))


class _Pool:
    """The sum of all subjects' covariances, on all of their channels."""

    def __init__(self, baselines: list[_Baseline]) -> None:
        keys = sorted(
            {spelling_key(name) for baseline in baselines for name in baseline.names}
        )
        self.row_of = {key: row for row, key in enumerate(keys)}
        self.sums, self.counts = np.zeros((2, len(keys), len(keys)))
        for baseline in baselines:
            self.sums[self._cells(baseline)] += self._term(baseline)
            self.counts[self._cells(baseline)] += 1

    def without(self, baseline: _Baseline) -> np.ndarray | None:
        """Average the others' on a subject's channels; its own fill any gaps."""
        cells, term = self._cells(baseline), self._term(baseline)
        counts = self.counts[cells] - 1
        if np.mean(counts > 0) < 0.5:
            return None
        mean = np.where(counts, (self.sums[cells] - term) / counts.clip(1), term)
        # Entries from different subjects need not make a covariance together.
        powers, axes = np.linalg.eigh(baseline.projector @ mean @ baseline.projector.T)
        mean = (axes * powers.clip(0)) @ axes.T
        levels = _levels(np.diag(mean), baseline.types)
        return mean / np.sqrt(np.outer(levels, levels))

    def _cells(self, baseline: _Baseline) -> tuple[np.ndarray, ...]:
        rows = [self.row_of[spelling_key(name)] for name in baseline.names]
        return np.ix_(rows, rows)

    @staticmethod
    def _term(baseline: _Baseline) -> np.ndarray:
        """Give a subject a trace that no faulty channel raises."""
        sample = scatter(baseline.segments)
        return sample / np.diag(sample).mean()


def _read_conditions(entry: Any) -> list[mne.Evoked]:
    conditions = []
    for item in read_conditions(entry):
        if isinstance(item, str | os.PathLike):
            conditions += read_averages(item)
        else:
            check_type(item, mne.Evoked, "each of evokeds", "an Evoked or its file")
            conditions.append(item)
    for place, evoked in enumerate(conditions):
        with prefix_condition(evoked.comment or place, len(conditions)):
            check_has_trials(evoked)
    # One of zeros has no trials, and would only lower the noise.
    return [evoked for evoked in conditions if evoked.data.any()] or conditions


def _find_samples(
    evoked: mne.Evoked, start: float | None, stop: float | None
) -> np.ndarray:
    def between(first: float, last: float) -> np.ndarray:
        slack = 1e-3 / evoked.info["sfreq"]
        return (evoked.times >= first - slack) & (evoked.times <= last + slack)

    declared = declared_baseline(evoked) if start is None and stop is None else None
    if declared and between(*declared).sum() >= MIN_SAMPLES:
        return between(*declared)
    kept = between(-np.inf if start is None else start, stop or 0)
    if kept.sum() < MIN_SAMPLES:
        raise ValueError(
            f"the baseline has {kept.sum()} samples, and needs "
            f"{MIN_SAMPLES}. The epoch runs from {evoked.times[0]:g} to "
            f"{evoked.times[-1]:g} s: set tmin and tmax to a stretch that holds no "
            "response, or pass noise_covs=None to make_group_inverse."
        )
    return kept


def _without_pulses(segment: np.ndarray) -> np.ndarray:
    """Leave out the samples where a stimulator's artefact dwarfs most channels."""
    squares = (segment - np.median(segment, axis=1, keepdims=True)) ** 2
    usual = np.median(squares, axis=1, keepdims=True)
    is_kept = np.mean(squares > _PULSE * usual, axis=0) < 0.5
    return segment[:, is_kept] if is_kept.sum() >= MIN_SAMPLES else segment


def _warn_if_shared(baselines: list[_Baseline]) -> None:
    """Noise differs between people, so what their baselines share is a response."""
    names = sorted(set.intersection(*(set(baseline.names) for baseline in baselines)))
    length = min(baseline.segments[0].shape[1] for baseline in baselines)
    if len(baselines) < 2 or len(names) * length < _LEAST_COMPARED:
        return
    units = []
    for baseline in baselines:
        data = baseline.segments[0][list(map(baseline.names.index, names)), :length]
        data = data - data.mean(axis=1, keepdims=True)
        units.append(data / (np.linalg.norm(data) or 1))
    count = len(units)
    share = ((np.sum(units, axis=0) ** 2).sum() - count) / (count * (count - 1))
    # As if a baseline had only so many independent values, two errors are allowed.
    if share > _SHARED + 2 / np.sqrt(_N_INDEPENDENT * count * (count - 1) / 2):
        warn(
            f"The subjects' baselines have {share:.0%} of their variance in common, so "
            "they hold a response. It would count as noise, and its source may be "
            "lost. Set tmin and tmax to a quiet stretch, or use mne.compute_covariance."
        )


def _read_baseline(
    evokeds: list[mne.Evoked], start: float | None, stop: float | None
) -> _Baseline:
    info = evokeds[0].info
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude="bads")
    names = [
        name
        for name in map(info.ch_names.__getitem__, picks)
        if all(name in e.ch_names and name not in e.info["bads"] for e in evokeds)
    ]
    if not names:
        has_csd = "csd" in info.get_channel_types()
        raise ValueError(
            CSD_REFUSAL if has_csd else "there is no good MEG or EEG channel."
        )
    types = np.array(info.get_channel_types(names))
    projector = projector_of(info, names)
    segments = []
    for evoked in evokeds:
        data = evoked.get_data(names)[:, _find_samples(evoked, start, stop)]
        if broken := np.array(names)[~np.isfinite(data).all(axis=1)].tolist():
            raise ValueError(
                f"the baseline holds NaN or infinite values for {list_names(broken)}. "
                "Mark those channels bad."
            )
        segments.append(_without_pulses(projector @ data) * np.sqrt(evoked.nave))
    scales = np.sqrt(_levels(np.diag(scatter(segments)), types))
    if (scales <= 1e-12 * np.abs(np.hstack(segments)).max(axis=1)).any():
        raise ValueError("the baseline is flat, so it says nothing of the noise.")
    segments = [segment / scales[:, None] for segment in segments]
    projector = projector * scales / scales[:, None]
    # On the whole epoch, as a baseline has too few samples to show it.
    axes = orth(projector, 1e-6)
    epochs = [
        axes.T @ projector @ (e.get_data(names) / scales[:, None]) for e in evokeds
    ]
    missing = np.zeros((len(names), 0))
    if all(np.isfinite(epoch).all() for epoch in epochs):
        missing = axes @ find_null_space(epochs, np.hstack(segments))
    return _Baseline(names, types, segments, scales, projector, missing)


def _levels(variances: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Give each channel the median variance of its type."""
    medians = {kind: np.median(variances[types == kind]) for kind in set(types)}
    return np.array([medians[kind] for kind in types])


# Covariances from a few samples, helped by other subjects' and by the identity.
#
# With ``S`` a subject's sample covariance and ``P`` the others', both for channels of
# about unit variance, the estimate is ``(1 - a) ((1 - w) S + w P) + a I``.

BORROWINGS = np.linspace(0, 0.9, 10)  # w
# a. Held-out noise often asks for less than the first. But it does not show the errors
# of the head model, which the weakest directions of a covariance would magnify.
SHRINKAGES = np.array([0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 0.95])
MIN_SAMPLES = 4
_OWN_NOISE = 3.0  # short baselines of good channels differ by less, in variance


def scatter(segments: Sequence[np.ndarray]) -> np.ndarray:
    """Compute S from some (channel, time), each about its own mean."""
    centred = np.hstack([x - x.mean(axis=1, keepdims=True) for x in segments])
    return centred @ centred.T / (centred.shape[1] - len(segments))


def add_poor_channels(sample: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Give P the noise of the subject's poor channels, which the others do not share.

    It shows in what the rest of the channels do not predict of each.
    """
    precision = np.linalg.inv(shrink(others, others, 1, SHRINKAGES[0]))
    expected = 1 / np.diag(precision)
    observed = ((precision @ sample) * precision).sum(axis=1) * expected**2
    usual = _OWN_NOISE * np.median(observed / expected) * expected
    return others + np.diag((observed - usual).clip(0))


def shrink(
    sample: np.ndarray, others: np.ndarray, borrowing: float, shrinkage: float
) -> np.ndarray:
    """Mix S, P and I."""
    mixed = (1 - borrowing) * sample + borrowing * others
    return (1 - shrinkage) * mixed + shrinkage * np.eye(len(sample))


def held_out_losses(
    segments: Sequence[np.ndarray], others: np.ndarray | None, n_null: int
) -> np.ndarray:
    """Score each (borrowing, shrinkage) by how well one half predicts the other.

    The halves are early and late, since neighbouring samples are not independent.

    Parameters
    ----------
    segments : list of ndarray, shape (n_channels, n_times)
        The subject's noise.
    others : ndarray, shape (n_channels, n_channels) | None
        P, if there are other subjects.
    n_null : int
        The number of directions that projections took out of both.

    Returns
    -------
    losses : ndarray, shape (n_borrowings, n_shrinkages)
        ``log det C + tr(C^-1 S_held_out)``, summed over the two halves.
    """
    halves = [scatter([np.array_split(x, 2, 1)[k] for x in segments]) for k in (0, 1)]
    losses = np.zeros((len(BORROWINGS), len(SHRINKAGES)))
    for fitted, held_out in (halves, halves[::-1]):
        target = fitted if others is None else add_poor_channels(fitted, others)
        for row, borrowing in zip(losses, BORROWINGS, strict=True):
            powers, axes = np.linalg.eigh(shrink(fitted, target, borrowing, 0))
            observed = ((held_out @ axes) * axes).sum(axis=0)
            expected = np.outer(1 - SHRINKAGES, powers.clip(0)) + SHRINKAGES[:, None]
            row += (np.log(expected) + observed / expected).sum(axis=1)
    return losses - 2 * n_null * np.log(SHRINKAGES)
