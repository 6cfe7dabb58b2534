"""Whether any currents in the brain could give the data.

Their fields are smooth, for ongoing activity as for a response. Channels under other
names, Laplacians and combined gradiometers are not. The noise covariance plays no part,
since one from the same data would make them look right.
"""

import numpy as np

from ..._findings import Finding
from ..._operator import SubjectModel
from ..._solvers.peers import Peers
from ..read.data import SubjectData
from . import limits

_N_PATTERNS, _N_SOURCES = 3, 300
_LEAST_CHANNELS = 16
_LAG = 0.03  # in seconds; differences over it have no drifts
#: Chosen: patterns that sources give with under this share of the mean power are
#: damped.
_REGULARISATION = 0.1
_MOST_BAD = 0.1  # of the channels, which may be faulty by themselves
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

    def __init__(self, model: SubjectModel, ch_type: str) -> None:
        is_used = np.linalg.norm(model.whitener * model.noise_deviations, axis=0) > 1e-6
        self.picks = is_used & (np.array(model.ch_types) == ch_type)
        step = 1 + len(model.sources) // _N_SOURCES
        gain = model.sample_gain(step)[self.picks]
        gain /= np.maximum(np.linalg.norm(gain, axis=(0, 2), keepdims=True), 1e-300)
        self._covariance = np.tensordot(gain, gain, ([1, 2], [1, 2]))
        # What cleaning took out may have any amplitude, and so may interference.
        axes = (model.whitener * model.noise_deviations)[:, self.picks]
        powers, patterns = np.linalg.eigh(axes.T @ axes)
        is_free = powers < 1e-9 * np.median(powers[len(powers) // 2 :])
        if ch_type != "eeg":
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

    def misfit(self, patterns: np.ndarray, weights: np.ndarray) -> float:
        """Find the share of weighted (channel, pattern) that sources leave."""
        precision, is_kept = self._invert(weights), np.ones(len(weights), bool)
        for _ in range(int(_MOST_BAD * len(weights))):
            squares = ((precision @ patterns) ** 2).sum(axis=1)
            worst = (is_kept * squares / np.diag(precision).clip(1e-300)).argmax()
            is_kept[worst], row = False, precision[worst].copy()
            precision -= np.outer(row, row) / row[worst]
        left = precision @ patterns
        return float((left**2).sum() / max((patterns[is_kept] ** 2).sum(), 1e-300))

    def _invert(self, weights: np.ndarray) -> np.ndarray:
        """Give the precision of weighted channels, whose own noise has variance 1."""
        covariance = self._covariance * np.outer(weights, weights)
        covariance *= len(weights) / np.trace(covariance) / _REGULARISATION
        free = weights[:, None] * self._free
        return np.linalg.inv(np.eye(len(weights)) + covariance + 1e5 * free @ free.T)


def measure_misfit(model: SubjectModel, data: SubjectData) -> float:
    """Find what sources leave of the data's main patterns; NaN if those are noise.

    Drifts and muscles are rough too, but only at low or at high frequencies.
    """
    if np.ptp(model.sources.positions, axis=0).min() < _WHOLE_BRAIN:
        return np.nan
    scaled = [x * nave**0.5 for x, nave in zip(data.arrays, data.nave, strict=True)]
    views = [np.hstack(scaled)]
    if data.tsteps is not None:
        lag = max(round(_LAG / data.tsteps[0]), 1)
        views.append(np.hstack([x[:, lag:] - x[:, :-lag] for x in scaled]) / 2**0.5)
    misfits = []
    for ch_type in set(model.ch_types):
        if model.ch_types.count(ch_type) >= _LEAST_CHANNELS:
            fields = SmoothFields(model, ch_type)
            misfits.append(np.min([_misfit(fields, view) for view in views]))
    return float(np.fmax.reduce([np.nan, *misfits]))


def _misfit(fields: SmoothFields, values: np.ndarray) -> float:
    values = fields.clean(values)
    if len(values) < _LEAST_CHANNELS or values.shape[1] < limits.MIN_QUIET:
        return np.nan
    sizes = np.linalg.norm(values, axis=1)
    weights = 1 / (sizes / (np.median(sizes) or 1)).clip(1)
    values = weights[:, None] * values
    powers, axes = np.linalg.eigh(values @ values.T / values.shape[1])
    main = powers[-_N_PATTERNS:].clip(0)
    # Shifting each channel by another time leaves the noise of single channels as it
    # is.
    n_times, ratio = values.shape[1], (5**0.5 - 1) / 2
    shifts = (n_times * ratio * np.arange(len(values))).astype(int)[:, None]
    apart = np.take_along_axis(values, (np.arange(n_times) + shifts) % n_times, axis=1)
    chance = np.linalg.eigvalsh(apart @ apart.T / n_times)[-_N_PATTERNS:]
    if main.sum() <= limits.SHARED_PATTERNS * chance.sum():
        return np.nan
    return fields.misfit(axes[:, -_N_PATTERNS:] * np.sqrt(main), weights)


def find_unexplainable(misfits: list[float], peers: Peers) -> list[list[Finding]]:
    """Give each subject at hand its finding, from all subjects' ``measure_misfit``."""
    of_group, (for_group, least, most) = peers.gather(misfits), limits.MISFIT
    known, limit = of_group[np.isfinite(of_group)], most
    if len(known) >= limits.MIN_SUBJECTS:
        usual = np.median(known)
        limit = np.clip(limits.UNUSUAL_MISFIT * usual, least, most)
        limit = for_group if usual > for_group else limit
    finding = Finding("unexplainable_data", _MESSAGE)
    return [[finding] if misfit > limit else [] for misfit in misfits]
