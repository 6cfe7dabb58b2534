"""Whether any currents in the brain could give the data.

Their fields are smooth, for ongoing activity as for a response. Channels under other
names, Laplacians and combined gradiometers are not. The noise covariance plays no part,
since one from the same data would make them look right.
"""

from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from ..._backends._interface import Backend
from ..._findings import Finding
from ..._operator.subject import SubjectModel
from ..read.data import SubjectData
from . import limits

_N_PATTERNS, _N_SOURCES = 3, 1000
_LEAST_CHANNELS, _LEAST_SAMPLES = 16, 3
_AMPLE_CHANNELS = 32  # with fewer, the fields of any brain seem rougher
_LAG = 0.03  # in seconds; differences over it have no drifts
#: Chosen: patterns that sources give with under this share of the mean power are
#: damped.
_REGULARISATION = 0.1
#: For so many of the channels, one faulty channel or one strong dipole is allowed for.
_CHANNELS_PER_EXCEPTION = 10
#: Chosen: a pattern is judged if it has so many times the power of a rough one; and its
#: misfit counts beyond so many standard errors.
_DOMINANT, _N_ERRORS = 5.0, 3.0
#: In metres. A forward that is narrower lacks much of the brain, so it tells nothing.
_WHOLE_BRAIN = 0.09
#: Chosen: a pattern of MEG noise this far above the median is interference.
_INTERFERENCE = 100.0
_MESSAGE = (
    "no currents in the brain could give these data: neighbouring channels hardly "
    "resemble each other. The likely causes are channels in another order than their "
    "names, or swapped cables; a Laplacian (current source density, CSD) that is typed "
    "as EEG; gradiometers that were combined to their RMS; and a huge artefact. "
    "Pass the data as they "
    "were recorded."
)


class SmoothFields:
    """What sources all over the brain give on one type of channel."""

    @classmethod
    def of(cls, model: SubjectModel, ch_type: str) -> Self | None:
        """Make it, unless too few channels or too little of the brain are modelled."""
        is_used = np.linalg.norm(model.whitener * model.noise_deviations, axis=0) > 1e-6
        picks = is_used & (np.array(model.ch_types) == ch_type)
        is_whole = np.ptp(model.sources.positions, axis=0).min() > _WHOLE_BRAIN
        return (
            cls(model, picks) if is_whole and picks.sum() >= _LEAST_CHANNELS else None
        )

    def __init__(self, model: SubjectModel, picks: np.ndarray) -> None:
        self.picks = picks
        step = 1 + len(model.sources) // _N_SOURCES
        gain = model.sample_gain(step)[self.picks]
        gain /= np.maximum(np.linalg.norm(gain, axis=(0, 2), keepdims=True), 1e-300)
        self._gain = gain.reshape(len(gain), -1)
        self._covariance = self._gain @ self._gain.T
        # What cleaning took out may have any amplitude, and so may interference.
        axes = (model.whitener * model.noise_deviations)[:, self.picks]
        powers, patterns = np.linalg.eigh(axes.T @ axes)
        is_free = powers < 1e-11 * powers[-1]
        if model.ch_types[picks.argmax()] != "eeg" and not is_free.all():
            is_free |= powers < np.median(powers[~is_free]) / _INTERFERENCE
        self._free = patterns[:, is_free]

    def clean(self, values: np.ndarray) -> np.ndarray:
        """Keep these channels of (channel, any), less the patterns that are free."""
        return values[self.picks] - self._free @ (self._free.T @ values[self.picks])

    def prediction_errors(self, values: np.ndarray) -> np.ndarray:
        """Predict each channel from the others; get its squared, standardised error."""
        values = self.clean(values)
        precision = self._invert(np.ones(len(values)))
        return ((precision @ values) ** 2).sum(axis=1) / np.diag(precision)

    def smoothness(self, values: np.ndarray) -> float:
        """Compare cleaned data's power in the smoothest fields and in the next."""
        keep = np.eye(len(values)) - self._free @ self._free.T
        axes = np.linalg.eigh(keep @ self._covariance @ keep)[1][
            :, :-_LEAST_CHANNELS:-1
        ]
        powers = ((axes.T @ values) ** 2).sum(axis=1) + 1e-300
        return powers[:_N_PATTERNS].mean() / powers[_N_PATTERNS:].mean()

    def misfit(self, halves: list[np.ndarray], n_samples: float) -> float:
        """Find the share of the main patterns that sources leave, if there are any.

        The patterns of each cleaned (channel, any) are judged in the other, since noise
        makes rough ones too. ``n_samples`` are the independent ones of each.
        """
        sizes = np.linalg.norm(np.hstack(halves), axis=1)
        weights = 1 / (sizes / (np.median(sizes) or 1)).clip(1)
        moments = [x @ x.T * np.outer(weights, weights) / x.shape[1] for x in halves]
        mains = [eigh(one, subset_by_index=_last(len(one))) for one in moments]
        leave = self._invert(weights)
        misfit = _share_left(leave, moments, mains, n_samples)
        if misfit > limits.MISFIT[0] / 4:  # or it hardly matters, and this is slow
            patterns = np.hstack([axes * np.sqrt(p.clip(0)) for p, axes in mains])
            leave = self._allow_exceptions(leave, patterns, weights)
            misfit = _share_left(leave, moments, mains, n_samples)
        return misfit * min(len(weights) / _AMPLE_CHANNELS, 1) ** 2

    def _allow_exceptions(
        self, leave: np.ndarray, patterns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Add the channels and the dipoles to the model that explain most."""
        atoms = np.hstack([np.eye(len(weights)), weights[:, None] * self._gain])
        solved = leave @ atoms
        for _ in range(len(weights) // _CHANNELS_PER_EXCEPTION):
            costs = np.einsum("ca,ca->a", solved, atoms).clip(1e-12)
            best = (((patterns.T @ solved) ** 2).sum(axis=0) / costs).argmax()
            step = solved[:, best] / np.sqrt(costs[best])
            leave -= np.outer(step, step)
            solved -= np.outer(step, step @ atoms)
        return leave

    def _invert(self, weights: np.ndarray) -> np.ndarray:
        """Give the precision of weighted channels, whose own noise has variance 1."""
        covariance = self._covariance * np.outer(weights, weights)
        covariance *= len(weights) / np.trace(covariance) / _REGULARISATION
        free = weights[:, None] * self._free
        return np.linalg.inv(np.eye(len(weights)) + covariance + 1e5 * free @ free.T)


def _last(count: int) -> tuple[int, int]:
    return count - _N_PATTERNS, count - 1


def _share_left(
    leave: np.ndarray, moments: list[np.ndarray], mains: list[Any], n_samples: float
) -> float:
    """Judge each half's main patterns, given what a model leaves of any field."""
    noise = np.sum(leave @ np.mean(moments, axis=0) * leave) / np.sum(leave**2)
    left, variance, total = 0.0, 0.0, 0.0
    for (_, patterns), other in zip(mains, moments[::-1], strict=True):
        fields = other @ patterns - noise * patterns
        powers = (patterns * fields).sum(axis=0)
        rough = np.where(powers > _DOMINANT * noise, leave @ (leave @ patterns), 0)
        left += (rough * fields).sum()
        variance += noise * (rough**2).sum(axis=0) @ powers / n_samples
        total += powers[powers > _DOMINANT * noise].sum()
    return (left - _N_ERRORS * np.sqrt(abs(variance))) / total if total else np.nan


def measure_misfit(model: SubjectModel, data: SubjectData) -> tuple[float, float]:
    """Find what sources leave of the main patterns, and the EEG's smoothness; or NaN.

    Drifts and muscles are rough too, but only at low or at high frequencies.
    """
    scaled = [x * nave**0.5 for x, nave in zip(data.arrays, data.nave, strict=True)]
    if data.tsteps is None:
        views, n_samples = [[np.hstack(scaled)] * 2], np.inf
    else:
        lag = max(round(_LAG / data.tsteps[0]), 1)
        changes = [own[:, lag:] - own[:, :-lag] for own in scaled]
        views = [_split(np.hstack(own), 2 * lag) for own in (scaled, changes)]
        if (
            n_samples := min(half.shape[1] for half in views[1]) / lag
        ) < _LEAST_SAMPLES:
            return np.nan, np.nan
    misfits, smoothness = [np.nan], np.nan
    for ch_type in set(model.ch_types):
        if (fields := SmoothFields.of(model, ch_type)) is not None:
            cleaned = [list(map(fields.clean, halves)) for halves in views]
            if ch_type == "eeg":
                smoothness = fields.smoothness(np.hstack(cleaned[-1]))
            misfits.append(np.min([fields.misfit(own, n_samples) for own in cleaned]))
    return float(np.fmax.reduce(misfits)), smoothness


def _split(values: np.ndarray, length: int) -> list[np.ndarray]:
    """Deal stretches of (channel, time) to two halves."""
    is_even = np.arange(values.shape[1]) // length % 2 == 0
    return [values[:, is_even], values[:, ~is_even]]


def find_unexplainable(
    measured: list[tuple[float, float]], is_power: bool, backend: Backend
) -> list[list[Finding]]:
    """Give each subject at hand its finding, from all subjects' ``measure_misfit``."""
    of_group, smoothness = backend.peers.gather(measured).T
    for_group, least, most = limits.MISFIT
    known, limit = of_group[np.isfinite(of_group)], most
    if np.mean(smoothness < limits.LEAST_SMOOTHNESS) > 0.5:
        for_group /= 4
    if is_power:
        limit = limits.MISFIT_OF_POWER
    elif len(known) >= limits.MIN_SUBJECTS:
        usual = np.median(known)
        limit = np.clip(limits.UNUSUAL_MISFIT * usual, least, most)
        limit = for_group if usual > for_group else limit
    finding = Finding("unexplainable_data", _MESSAGE)
    return [[finding] if misfit > limit else [] for misfit, _ in measured]
