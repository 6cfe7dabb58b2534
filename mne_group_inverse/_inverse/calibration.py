"""Correcting one subject's noise model where its data contradict it.

This looks at no other subject, and treats all conditions and both signs alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._operator import SubjectModel
from .._solvers import noise
from .._utils import list_names

# A channel is noisy if its residual has so many times the power of a typical one's.
_NOISY, _NOISY_IF_BRIEF, _NOISY_IF_LONE = 8.0**2, 30.0**2, 4.0**2
_MIN_SAMPLES = 6
_FLAT = 1e-3  # of a typical channel's RMS
_OFFSET = 10.0  # the power of offsets over that of the noise
_MOST_BAD = 0.2  # of the channels; if more stand out, they are not the exception
# Types of channels are balanced again beyond the first ratio of variances. Beyond the
# second, one of them is in other units.
_TYPE_TOLERANCE, _OTHER_UNITS = 10.0, 500.0**2


@dataclass
class Calibration:
    """A subject's model, and the number of trials that each condition is worth."""

    model: SubjectModel
    nave: list[float]
    arrays: list[np.ndarray]  # (channel, time), per condition
    times: list[np.ndarray]
    #: Makes the model again for another whitener.
    rewhiten: Callable[[SubjectModel, np.ndarray], SubjectModel]
    remarks: list[str] = field(default_factory=list)  # for the log
    doubts: list[str] = field(default_factory=list)  # for warnings

    def run(self) -> None:
        """Make all corrections, of which clean data need none."""
        if not self._whiten_all().any() or len(self.model.whitener) < 4:
            return
        self._drop_empty_directions()
        self._drop_flat_channels()
        self._balance_types()
        self._drop_noisy_channels()
        self._remove_offsets()
        self._add_brain_noise()
        self._rescale()

    def whiten(self) -> list[np.ndarray]:
        """Get each condition's (axis, time)."""
        pairs = zip(self.arrays, self.nave, strict=True)
        return [self.model.whitener @ data * nave**0.5 for data, nave in pairs]

    def _whiten_all(self) -> np.ndarray:
        return np.hstack(self.whiten())

    def _drop_directions(self, directions: np.ndarray) -> None:
        kept = noise.without(directions)
        self.model = self.rewhiten(self.model, kept @ self.model.whitener)

    def _drop_channels(self, picks: np.ndarray, cause: str, remedy: str) -> None:
        names = list_names([self.model.ch_names[pick] for pick in picks])
        self.doubts.append(f"{cause}: {names}. {remedy}")
        columns = self.model.whitener[:, picks]
        columns = columns[:, columns.any(axis=0)]
        if 0 < columns.shape[1] < len(columns) - 1:
            self._drop_directions(columns)

    def _drop_empty_directions(self) -> None:
        scaled = self.model.whitener * self.model.noise_deviations
        empty = noise.empty_directions(self._whiten_all(), scaled)
        if count := empty.shape[1]:
            self.remarks.append(
                f"the data lack {count} of the covariance's dimensions."
            )
            self._drop_directions(empty)

    def _drop_flat_channels(self) -> None:
        data, types = np.hstack(self.arrays), np.array(self.model.ch_types)
        if data.shape[1] >= _MIN_SAMPLES:
            data = data - data.mean(axis=1, keepdims=True)
        sizes, flat = np.sqrt(np.mean(data**2, axis=1)), np.zeros(len(data), bool)
        for ch_type in set(types):
            picks = types == ch_type
            typical = np.median(sizes[picks])
            # A few samples may be small by chance, but are never exactly zero.
            limit = _FLAT if data.shape[1] >= _MIN_SAMPLES else 1e-12
            flat[picks] = (sizes[picks] < limit * typical) | (sizes[picks] == 0)
            # The reference is flat too. What it picks up is then in all the others.
            if ch_type == "eeg" and flat[picks].sum() == 1:
                common = np.sqrt(np.mean(data[picks].mean(axis=0) ** 2))
                is_dead = common < 0.15 * typical and data.shape[1] >= _MIN_SAMPLES
                flat[picks] &= is_dead
        if flat.any() and not flat.all():
            remedy = "Mark them bad; if they are references, give the EEG only one."
            self._drop_channels(np.flatnonzero(flat), "some channels are flat", remedy)

    def _balance_types(self) -> None:
        types = np.array(self.model.ch_types)
        kinds = sorted(set(types[self.model.whitener.any(axis=0)]))
        if len(kinds) < 2 or not self.model.has_separate_types:
            return
        data = np.hstack(
            [x * n**0.5 for x, n in zip(self.arrays, self.nave, strict=True)]
        )
        powers = np.mean(data**2, axis=1) / self.model.noise_deviations**2
        levels = np.array([np.median(powers[types == kind]) for kind in kinds])
        if not levels.all():  # flat types are dealt with
            return
        if levels.max() > _OTHER_UNITS * levels.min():
            wrong = kinds[np.abs(np.log(levels)).argmax()]
            self._drop_channels(
                np.flatnonzero(types == wrong),
                f"the {wrong} channels are in other units than the rest",
                "Convert them to V, T or T/m.",
            )
            return
        powers = np.mean(self._residuals() ** 2, axis=1)
        levels = np.array([np.median(powers[types == kind]) for kind in kinds])
        if levels.max() > _TYPE_TOLERANCE * levels.min():
            self.remarks.append("the covariance misjudges one type of channel.")
            deviations = np.sqrt(levels / levels.min())[np.searchsorted(kinds, types)]
            self.model = self.rewhiten(self.model, self.model.whitener / deviations)

    def _residuals(self) -> np.ndarray:
        model = self.model
        return noise.channel_residuals(
            self._whiten_all(), model.whitener, model.axis_powers
        )

    def _drop_noisy_channels(self) -> None:
        model, data = self.model, self._whiten_all()
        found: list[int] = []
        whitener, spectrum = model.whitener, model.axis_powers
        is_baseline = np.concatenate(self.times) < 0
        is_used = np.linalg.norm(whitener * model.noise_deviations, axis=0) > 1e-6
        while len(found) < _MOST_BAD * len(whitener) and data.any():
            residuals = noise.channel_residuals(data, whitener, spectrum)
            powers = np.mean(residuals**2, axis=1) * is_used
            worst = int(powers.argmax())
            is_lone = powers[worst] > _NOISY_IF_LONE * np.median(powers[is_used])
            if data.shape[1] < _MIN_SAMPLES:
                views, limit = [powers], _NOISY_IF_BRIEF
            else:
                unshared = noise.unshared_powers(residuals, data, whitener[:, worst])
                # In a short crop, the others' few time courses take their noise with
                # them. A local response would then stand out, without being large.
                is_large = is_lone or unshared[worst] > _NOISY
                views, limit = [unshared] * bool(is_large), _NOISY
            if is_baseline.sum() >= _MIN_SAMPLES:
                views.append(np.mean(residuals[:, is_baseline] ** 2, axis=1))
            # It must also matter: leaving a response out can leave next to nothing.
            floor = 0.05 * np.median(powers[is_used])
            if not (is_lone and self._is_lone_electrode(worst)) and all(
                v[worst] <= limit * max(np.median(v[is_used]), floor) for v in views
            ):
                break
            found.append(worst)
            is_used[worst] = False
            unit = whitener[:, worst] / np.linalg.norm(whitener[:, worst])
            data, whitener = (x - np.outer(unit, unit @ x) for x in (data, whitener))
        if found:
            cause = "some channels are far noisier than the covariance says"
            self._drop_channels(
                np.array(found), cause, "Look at them, and mark them bad."
            )

    def _is_lone_electrode(self, channel: int) -> bool:
        """Tell whether it dwarfs the others, which no field through a skull does."""
        is_eeg = np.array(self.model.ch_types) == "eeg"
        if not is_eeg[channel] or is_eeg.sum() < 16:
            return False
        data = np.hstack(self.arrays)
        sizes = np.linalg.norm(data - np.median(data[is_eeg], axis=0), axis=1)
        return bool(sizes[channel] > 5 * np.sort(sizes[is_eeg])[-4])

    def _remove_offsets(self) -> None:
        if max(map(noise.offset_ratio, self.whiten(), self.times)) <= _OFFSET:
            return
        self.arrays = [
            data - data[:, (times < 0) | ((times < 0).sum() < 3)].mean(1, keepdims=True)
            for data, times in zip(self.arrays, self.times, strict=True)
        ]
        self.doubts.append(
            "the channels have constant offsets, larger than their noise. Correct the "
            "baseline with Evoked.apply_baseline, or high-pass the data."
        )

    def _add_brain_noise(self) -> None:
        shape = noise.noise_shape(self.whiten(), self.times, self.model.axis_powers)
        if shape is not None:
            self.remarks.append("the covariance lacks the brain's own noise.")
            whitener = self.model.whitener / np.sqrt(shape)[:, None]
            self.model = self.rewhiten(self.model, whitener)

    def _rescale(self) -> None:
        pairs = zip(self.whiten(), self.times, strict=True)
        levels, is_wrong = zip(
            *(noise.noise_level(*pair, self.model.axis_powers) for pair in pairs),
            strict=True,
        )
        if any(is_wrong):
            shown = ", ".join(f"{level**0.5:.2g}" for level in levels)
            self.remarks.append(f"the noise is {shown} times what nave makes it.")
            self.nave = list(np.divide(self.nave, levels))
