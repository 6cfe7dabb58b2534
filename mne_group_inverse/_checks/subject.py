"""The checks of one subject's data, each with its correction.

They look at no other subject, and treat all conditions and both signs alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.linalg import orth

from .._data.subjects import SubjectData
from .._methods.gaussian import NO_NOISE, dipole_bases
from .._operator.models import SubjectModel, Weighting
from .._utils.arguments import list_names
from .._utils.findings import Finding
from . import limits
from .fields import SmoothFields, without
from .noise import channel_residuals, fit_noise, offset_ratio, unshared_powers


@dataclass
class Correction:
    """Findings, and the whitener or the data that mend them."""

    findings: list[Finding]
    whitener: np.ndarray | None = None
    data: SubjectData | None = None


def check_subject(
    weighting: Weighting, model: SubjectModel, data: SubjectData
) -> tuple[SubjectModel, SubjectData, list[Finding]]:
    """Run ``CHECKS``, each on what those before it have corrected."""
    findings: list[Finding] = []
    if len(model.whitener) < 4 or not _whiten(model, data).any():
        return model, data, findings
    for check in CHECKS if data.times is None else CHECKS + CHECKS_IN_TIME:
        if correction := check(model, data):
            findings += correction.findings
            data = correction.data or data
            if correction.whitener is not None:
                model = weighting.rewhiten(model, correction.whitener)
    return model, data, findings


def check_rank(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find dimensions that the covariance has, and the data lack."""
    scaled = model.whitener * model.noise_deviations
    conditions = data.whiten(model.whitener)
    joined = np.hstack(conditions)
    if not (empty := filled_in(joined, scaled)).size:
        empty = find_null_space(conditions, joined[:, np.concatenate(data.in_baseline)])
    if not empty.size:
        return None
    message = f"the data lack {empty.shape[1]} of the covariance's dimensions."
    finding = Finding("missing_dimensions", message, "left out", is_warning=False)
    # The forward loses what cleaning takes out: all that is at right angles to the
    # data on the channels, not on the whitened axes.
    kept = without(scaled @ scaled.T @ empty)
    return Correction([finding], kept @ model.whitener)


def check_flat_channels(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find channels with no signal, other than the EEG's reference."""
    values, types = np.hstack(data.arrays), np.array(model.ch_types)
    is_brief = values.shape[1] < limits.MIN_SAMPLES
    if data.times is not None and not is_brief:
        values = values - values.mean(axis=1, keepdims=True)
    sizes, flat = np.sqrt(np.mean(values**2, axis=1)), np.zeros(len(values), bool)
    for ch_type in set(types):
        picks = types == ch_type
        typical = np.median(sizes[picks])
        # A few samples may be small by chance, but are never exactly zero.
        limit = 1e-12 if is_brief else limits.FLAT
        flat[picks] = (sizes[picks] < limit * typical) | (sizes[picks] == 0)
        # The reference is flat too. What it picks up is then in all the others.
        if ch_type == "eeg" and flat[picks].sum() == 1:
            common = np.sqrt(np.mean(values[picks].mean(axis=0) ** 2))
            is_shared = common >= limits.COMMON_MODE * typical
            if is_brief or (is_shared and _is_predicted(model, values, flat & picks)):
                flat[picks] = False
    if not flat.any() or flat.all():
        return None
    remedy = "Mark them bad; if they are references, give the EEG only one."
    cause, channels = "some channels are flat", np.flatnonzero(flat)
    return _drop_channels(model, channels, "flat_channels", cause, remedy)


def check_types(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find a type of channel that is in other units, or whose noise is misjudged."""
    types = np.array(model.ch_types)
    kinds = sorted(set(types[model.whitener.any(axis=0)]))
    if len(kinds) < 2 or not model.has_separate_types:
        return None

    def typical_powers(values: np.ndarray) -> np.ndarray:
        powers = np.mean(values**2, axis=1)
        return np.array([np.median(powers[types == kind]) for kind in kinds])

    levels = typical_powers(np.hstack(data.whiten(np.diag(1 / model.noise_deviations))))
    if not levels.all():  # flat types are dealt with
        return None
    if levels.max() > limits.TYPE_UNITS * levels.min():
        wrong = kinds[np.abs(np.log(levels)).argmax()]
        cause = f"the {wrong} channels are in other units than the rest"
        channels = np.flatnonzero(types == wrong)
        remedy = "Convert them to V, T or T/m."
        return _drop_channels(model, channels, "channel_units", cause, remedy)
    if data.times is None:  # a band has another balance than the noise covariance
        return None
    levels = typical_powers(
        channel_residuals(_whiten(model, data), model.whitener, model.axis_powers)
    )
    if levels.max() <= limits.TYPE_IMBALANCE * levels.min():
        return None
    message = "the covariance misjudges one type of channel."
    finding = Finding("noise_balance", message, "balanced the types", is_warning=False)
    deviations = np.sqrt(levels / levels.min())[np.searchsorted(kinds, types)]
    return Correction([finding], model.whitener / deviations)


def check_noisy_channels(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find, one at a time, the channels that the others fail to predict."""
    whitener, whitened = model.whitener, _whiten(model, data)
    found: list[int] = []
    is_used = np.linalg.norm(whitener * model.noise_deviations, axis=0) > 1e-6
    baseline = np.flatnonzero(np.concatenate(data.in_baseline))
    while len(found) < limits.MOST_NOISY * len(whitener) and whitened.any():
        residuals = channel_residuals(whitened, whitener, model.axis_powers)
        powers = np.where(is_used, np.mean(residuals**2, axis=1), 0)
        worst, typical = int(powers.argmax()), np.median(powers[is_used])
        is_lone = powers[worst] > limits.NOISY_IF_LONE * typical
        views, limit = [], limits.NOISY
        if whitened.shape[1] < limits.MIN_SAMPLES:
            views, limit = [powers], limits.NOISY_IF_BRIEF
        else:
            unshared = unshared_powers(residuals, whitened, whitener[:, worst])
            # In a short crop, the others' few time courses take their noise with
            # them. A local response would then stand out, without being large.
            if is_lone or unshared[worst] > limits.NOISY:
                views.append(unshared)
        if len(baseline) >= limits.MIN_SAMPLES:
            quiet = residuals[:, baseline], whitened[:, baseline], whitener[:, worst]
            views.append(unshared_powers(*quiet, limits.IN_BASELINE[0]))
        # It must also matter: leaving a response out can leave next to nothing.
        stands_out = any(
            view[worst] > limit * max(np.median(view[is_used]), 0.05 * typical)
            for view in views
        )
        if not (
            stands_out or (is_lone and _dwarfs_other_electrodes(model, data, worst))
        ):
            break
        found.append(worst)
        is_used[worst] = False
        unit = whitener[:, worst] / np.linalg.norm(whitener[:, worst])
        whitened, whitener = (
            x - np.outer(unit, unit @ x) for x in (whitened, whitener)
        )
    if not found:
        return None
    cause = "some channels are far noisier than the covariance says"
    remedy = "Look at them, and mark them bad."
    return _drop_channels(model, np.array(found), "noisy_channels", cause, remedy)


def check_empty_conditions(_: SubjectModel, data: SubjectData) -> Correction | None:
    """Find conditions of zeros, which is how some programs export no trials."""
    if not (empty := [k for k, array in enumerate(data.arrays) if not array.any()]):
        return None
    message = (
        f"its conditions {empty} are all zeros, so they seem to have no trials. To "
        "test them, leave this subject out."
    )
    return Correction([Finding("empty_condition", message, "left out of the means")])


def check_pulses(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find a stimulator's artefact, and bridge it with a straight line."""
    assert data.times is not None
    pairs = zip(data.whiten(model.whitener), data.times, strict=True)
    pulses = [find_pulses(*pair, model) for pair in pairs]
    if not (when := np.concatenate(data.times)[np.concatenate(pulses)]).size:
        return None
    arrays = [
        np.array([np.interp(times, times[~bad], row[~bad]) for row in array])
        for array, times, bad in zip(data.arrays, data.times, pulses, strict=True)
    ]
    # To 5 ms, so that one message serves all subjects.
    start, stop = 5 * np.floor(200 * when.min() + 1e-6), 5 * np.ceil(200 * when.max())
    message = (
        f"there is an artefact between {start:.0f} and {stop:.0f} ms: a brief pulse "
        "that no sources explain. Filters spread it, so take it out before them, with "
        "mne.preprocessing.fix_stim_artifact."
    )
    finding = Finding("artefact", message, "interpolated across it")
    return Correction([finding], data=replace(data, arrays=arrays))


def check_offsets(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find constants that no sources explain."""
    assert data.times is not None
    ratios = map(offset_ratio, data.whiten(model.whitener), data.times)
    if max(ratios) <= limits.OFFSET:
        return None
    arrays = []
    for array, is_quiet in zip(data.arrays, data.in_baseline, strict=True):
        quiet = array[:, is_quiet] if is_quiet.sum() >= 3 else array
        arrays.append(array - quiet.mean(axis=1, keepdims=True))
    message = (
        "the channels have constant offsets, larger than their noise. Correct the "
        "baseline with Evoked.apply_baseline, or high-pass the data."
    )
    finding = Finding("offsets", message, "subtracted them")
    return Correction([finding], data=replace(data, arrays=arrays))


def check_noise(model: SubjectModel, data: SubjectData) -> Correction | None:
    """Find whether the covariance is an empty room's, or the trials are miscounted."""
    assert data.times is not None
    parts = data.whiten(model.whitener), data.times, data.in_baseline, model.axis_powers
    noise, correction = fit_noise(*parts, set(data.nave) != {1}), Correction([])

    def record(kind: str, message: str, action: str) -> None:
        correction.findings.append(Finding(kind, message, action, is_warning=False))

    if noise.shape is not None:
        record("noise_shape", "the covariance lacks the brain's own noise.", "added it")
        correction.whitener = model.whitener / np.sqrt(noise.shape)[:, None]
    if noise.levels is not None:
        shown = ", ".join(f"{level**0.5:.2g}" for level in noise.levels)
        message = f"the noise is {shown} times what nave makes it."
        record("noise_level", message, "rescaled the noise")
        nave, lengths = data.nave / noise.levels, list(map(len, data.times))
        scale = float(np.sqrt(np.dot(data.nave, lengths) / np.dot(nave, lengths)))
        data = replace(data, nave=nave.tolist(), noise_scale=scale)
    if noise.ratios is not None:
        message = "the conditions' noise is not in the ratio that nave gives."
        record("trial_balance", message, "weighted the conditions by their noise")
        data = replace(data, nave=(data.nave / noise.ratios).tolist())
    return replace(correction, data=data) if correction.findings else None


Check = Callable[[SubjectModel, SubjectData], Correction | None]

#: For Evokeds and covariances alike, in the order that they run in.
CHECKS: list[Check] = [
    check_empty_conditions,
    check_rank,
    check_flat_channels,
    check_types,
    check_noisy_channels,
]
#: Then these, for Evokeds.
CHECKS_IN_TIME: list[Check] = [check_pulses, check_offsets, check_noise]


def _whiten(model: SubjectModel, data: SubjectData) -> np.ndarray:
    return np.hstack(data.whiten(model.whitener))


def _drop_channels(
    model: SubjectModel, picks: np.ndarray, kind: str, cause: str, remedy: str
) -> Correction:
    names = tuple(model.ch_names[pick] for pick in picks)
    finding = Finding(kind, f"{cause}: {list_names(names)}. {remedy}", channels=names)
    columns = model.whitener[:, picks]
    columns = columns[:, columns.any(axis=0)]
    if not 0 < columns.shape[1] < len(columns) - 1:  # nothing would be left
        return Correction([finding])
    whitener = without(columns) @ model.whitener
    return Correction([replace(finding, action="left out")], whitener)


def _is_predicted(model: SubjectModel, values: np.ndarray, is_flat: np.ndarray) -> bool:
    """Tell whether the other electrodes put a flat one at zero, as a reference is."""
    fields = SmoothFields.of(model, "eeg")
    if fields is None or not is_flat[fields.picks].any():
        return True
    errors = fields.prediction_errors(values)
    typical = np.median(errors)
    return bool(errors[is_flat[fields.picks]] < limits.UNLIKE_NEIGHBOURS * typical)


def _dwarfs_other_electrodes(
    model: SubjectModel, data: SubjectData, channel: int
) -> bool:
    """Tell whether an electrode is larger than any field through a skull makes it."""
    is_eeg = np.array(model.ch_types) == "eeg"
    if not is_eeg[channel] or is_eeg.sum() < 16:
        return False
    values = np.hstack(data.arrays)
    sizes = np.linalg.norm(values - np.median(values[is_eeg], axis=0), axis=1)
    return bool(sizes[channel] > limits.LONE * np.sort(sizes[is_eeg])[-4])


# Finding a stimulator's artefact in whitened data.

_CHANNELS_PER_DIPOLE, _MOST_DIPOLES = 10, 6  # more would fit any field


def find_pulses(data: np.ndarray, times: np.ndarray, model: SubjectModel) -> np.ndarray:
    """Mark the samples of brief, huge deflections that no dipoles explain."""
    centred = data - np.median(data, axis=1, keepdims=True)
    weak = np.mean(centred[len(data) // 2 :] ** 2, axis=0)
    found = np.zeros(len(weak), bool)
    if (usual := np.median(weak)) < NO_NOISE:
        return found
    high, low = usual * np.array(limits.PULSE)
    runs = ndimage.label(weak > low)[0]
    for run in np.unique(runs[weak > high]):
        inside = np.where(runs == run, weak, 0)
        is_brief = np.ptp(times[inside > inside.max() / 2]) <= limits.BRIEF_PULSE
        field = centred[:, inside.argmax()]
        if is_brief and _unexplained(field, model) > limits.UNEXPLAINED:
            found |= runs == run
    return found & (found.mean() < limits.MOST_PULSE)


def _unexplained(field: np.ndarray, model: SubjectModel) -> float:
    """Fit dipoles one after another, and find the share of the power that is left."""
    bases = dipole_bases(model.gain, len(model.sources))[0]
    count = np.clip(len(field) // _CHANNELS_PER_DIPOLE, 2, _MOST_DIPOLES)
    chosen: list[int] = []
    # Each is chosen again once the others are there, since the first lies between them.
    for _ in range(2 * count):
        chosen = chosen[-(count - 1) :]
        others = orth(bases[chosen].reshape(-1, len(field)).T)
        left = field - others @ (others.T @ field)
        chosen.append(int(((bases @ left) ** 2).sum(axis=1).argmax()))
    fitted = orth(bases[chosen].reshape(-1, len(field)).T).T @ field
    return float(1 - fitted @ fitted / (field @ field))


# Finding the dimensions that whitened data lack.


def filled_in(data: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Find what regularising a covariance put back, which few samples can show.

    Those (axis, direction) are its weakest, which ``whitener``, for channels of one
    scale, magnifies.
    """
    squares, axes = np.linalg.eigh(whitener @ whitener.T)
    axes, singular = axes[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    powers = np.mean((axes.T @ data) ** 2, axis=1)
    before = np.maximum.accumulate(powers)
    is_step = singular[:-1] > limits.SHRINKAGE_STEP * singular[1:]
    is_cliff = powers[1:] > CLIFF * before[:-1]
    counts = 1 + np.flatnonzero((is_step | is_cliff)[: 7 * len(powers) // 8])
    for count in counts[::-1]:
        inside, outside = powers[:count], powers[count : count + 8]
        is_faint = inside.mean() < limits.NEARLY_EMPTY * outside.mean()
        if (is_step[count - 1] and is_faint) or is_empty(
            inside.max(), outside[0], np.median(outside)
        ):
            return axes[:, :count]
    return axes[:, :0]


# The dimensions that cleaning or interpolation has left to some data.

#: Storing data in single precision leaves far less power than this in an empty
#: direction, and the next direction then has at least so many times more.
_EMPTY, CLIFF = 1e-8, 1e6
#: Chosen: data with fewer dimensions are taken to be a simulation's sources, free of
#: noise. The first holds if they are known to have noise, and the second if not.
_LEAST_RANK, _LEAST_BLIND_RANK = 4, 16
#: Chosen: of the weakest dimension's power, what most of the samples still show.
_KEPT = 1e-3


def find_null_space(conditions: Sequence[np.ndarray], quiet: np.ndarray) -> np.ndarray:
    """Find the (row, direction) in which some (row, time) have nothing at all.

    ``quiet`` are samples that should hold noise alone; there may be none.
    """
    data = np.hstack(conditions)
    n_rows, n_times = data.shape
    axes, singular, _ = np.linalg.svd(data, full_matrices=n_times < n_rows)
    powers, most = singular**2, -(-3 * n_rows // 4)
    has_noise = quiet.size and np.linalg.matrix_rank(quiet) >= _LEAST_RANK
    least = min(_LEAST_RANK if has_noise else _LEAST_BLIND_RANK, most)
    for rank in 1 + np.flatnonzero(powers[:-1] > CLIFF * powers[1:]):
        if rank < least or not is_empty(
            powers[rank], powers[rank - 1], np.median(powers[:rank])
        ):
            continue
        if n_times > n_rows and rank >= most:
            return axes[:, rank:]
        # If it is time that has so few dimensions, a part of it has fewer still.
        parts = np.hstack(
            [values[:, : 3 * values.shape[1] // 4] for values in conditions]
        )
        fewer = np.linalg.svd(parts, compute_uv=False) ** 2
        if len(fewer) > rank and fewer[rank - 1] > _KEPT * powers[rank - 1]:
            return axes[:, rank:]
        break
    return axes[:, :0]


def is_empty(power: float, next_power: float, typical: float) -> bool:
    """Tell whether a direction's power is only that of rounding."""
    return power < _EMPTY * typical and next_power > CLIFF * power
