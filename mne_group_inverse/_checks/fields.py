"""Fields that no brain gives: those of faults, of the eyes and of the heart.

Their fields are smooth, for ongoing activity as for a response. Channels under other
names, Laplacians and combined gradiometers are not. The noise covariance plays no part,
since one from the same data would make them look right.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from operator import methodcaller
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh, null_space, orth
from scipy.spatial import KDTree

from .._backends.cpu import kernel
from .._backends.interface import Backend, Resident
from .._data.subjects import Extent, GroupData, SubjectData
from .._methods.champagne import constants
from .._methods.gaussian import highest_peaks
from .._operator.models import MAX_AXES, SubjectModel, Weighting
from .._utils.findings import Finding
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
_NEGLIGIBLE_MISFIT = limits.MISFIT[0] / 4  # below it, no finding can change
_MESSAGE = (
    "no currents in the brain could give these data: neighbouring channels hardly "
    "resemble each other. The likely causes are channels in another order than their "
    "names, or swapped cables; a Laplacian (current source density, CSD) that is typed "
    "as EEG; gradiometers that were combined to their RMS; and a huge artefact. "
    "Pass the data as they "
    "were recorded."
)


def _has_whole_brain(model: SubjectModel) -> bool:
    return np.ptp(model.sources.positions, axis=0).min() > _WHOLE_BRAIN


class SmoothFields:
    """What sources all over the brain give on one type of channel."""

    @classmethod
    def of(cls, model: SubjectModel, ch_type: str) -> Self | None:
        """Make it, unless too few channels or too little of the brain are modelled."""
        is_used = np.linalg.norm(model.whitener * model.noise_deviations, axis=0) > 1e-6
        picks = is_used & (np.array(model.ch_types) == ch_type)
        is_enough = _has_whole_brain(model) and picks.sum() >= _LEAST_CHANNELS
        return cls(model, picks) if is_enough else None

    def __init__(self, model: SubjectModel, picks: np.ndarray) -> None:
        self.picks = picks
        step = 1 + len(model.sources) // _N_SOURCES
        gain = model.sample_gain(step, picks)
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
        if misfit > _NEGLIGIBLE_MISFIT:  # or it hardly matters, and this is slow
            patterns = np.hstack([axes * np.sqrt(p.clip(0)) for p, axes in mains])
            leave = self._allow_exceptions(leave, patterns, weights)
            misfit = _share_left(leave, moments, mains, n_samples)
        return misfit * min(len(weights) / _AMPLE_CHANNELS, 1) ** 2

    def _allow_exceptions(
        self, leave: np.ndarray, patterns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Add the channels and the dipoles to the model that explain most."""
        atoms = np.hstack([np.eye(len(weights)), weights[:, None] * self._gain])
        costs = np.einsum("ca,ca->a", leave @ atoms, atoms)
        scores = patterns.T @ leave @ atoms
        for _ in range(len(weights) // _CHANNELS_PER_EXCEPTION):
            costs = costs.clip(1e-12)
            best = (np.einsum("pa,pa->a", scores, scores) / costs).argmax()
            step = leave @ atoms[:, best] / np.sqrt(costs[best])
            overlaps = step @ atoms
            leave -= np.outer(step, step)
            costs -= overlaps**2
            scores -= np.outer(step @ patterns, overlaps)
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
        changes = [values[:, lag:] - values[:, :-lag] for values in scaled]
        views = [_split(np.hstack(arrays), 2 * lag) for arrays in (scaled, changes)]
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
            least = np.inf
            for pair in reversed(cleaned):
                if least > _NEGLIGIBLE_MISFIT:
                    least = np.minimum(least, fields.misfit(pair, n_samples))
            misfits.append(least)
    return float(np.fmax.reduce(misfits)), smoothness


def _split(values: np.ndarray, length: int) -> list[np.ndarray]:
    """Deal stretches of (channel, time) to two halves."""
    is_even = np.arange(values.shape[1]) // length % 2 == 0
    return [values[:, is_even], values[:, ~is_even]]


def find_unexplainable(
    measured: list[tuple[float, float]], is_power: bool
) -> list[list[Finding]]:
    """Give each subject its finding, from all subjects' ``measure_misfit``."""
    of_group, smoothness = np.transpose(measured)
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


# Finding the fields of the eyes and of the heart in a group's data.
#
# An organ competes with every dipole in the brain, and every mirrored pair, for the
# samples at which it explains most. If it wins, its field becomes a part of each
# subject's model whose amplitude is free, which comes to projecting it out.

#: Metres between the brain's dipoles: in a first, quick search, and in the final one.
_STEPS = (0.03, 0.015)
_N_TIMES = 3  # at which each organ is tried
_REACH = 0.02  # seconds around such a time that show the organ's direction
#: So many fixed sources lie around a fold on ico4, and show all three orientations.
_N_NORMALS = 16
_MOST_PATTERNS = 4  # a blink, two directions of gaze, and a heartbeat
_REMEDIES = {
    "eyes": "Remove blinks and eye movements from the trials, as with ICA.",
    "heart": "Remove it from the trials, as with ICA.",
}


def _make_lattice(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Fill an adult's brain in head coordinates; also find the mirror images."""
    points = step * np.array(list(product(range(-7, 8), repeat=3)))
    points = points[np.linalg.norm(points / [0.076, 0.1, 0.08], axis=1) < 1]
    mirrors = KDTree(points).query(points * [-1, 1, 1])[1]
    return np.add(points, [0, 0.015, 0.04]), mirrors


class _Subject(Resident):
    """Whitened data and fields, less the patterns that have been found."""

    def __init__(self, model: SubjectModel, data: SubjectData) -> None:
        n_axes = min(model.n_strong_axes, MAX_AXES)
        self.model, self.data, self.whitener = model, data, model.whitener[:n_axes]
        self.white = data.whiten(self.whitener)
        can_tell = n_axes >= constants.MIN_AXES and _has_whole_brain(model)
        organs = model.outside_fields if can_tell else {}
        self.organs = {name: self.whitener @ fields for name, fields in organs.items()}
        self.found = np.zeros((len(model.ch_names), 0))

    def place_dipoles(self, points: np.ndarray, mirrors: np.ndarray) -> None:
        """Take the sources that are nearest to some points, alone and in pairs."""
        sources, n_axes = self.model.sources, len(self.whitener)
        if self.model.n_orient == 3:
            single = self.model.unweighted_gain(sources.tree.query(points)[1], n_axes)
        else:  # an organ's dipole may point anywhere, so its rivals must too
            near = sources.tree.query(points, min(_N_NORMALS, len(sources)))[1]
            fields = self.model.unweighted_gain(near.ravel(), n_axes)
            single = np.linalg.pinv(sources.normals[near]) @ fields.reshape(
                *near.shape, -1
            )
        flips = np.array([[-1], [1], [1]])
        self.dipoles = np.vstack(
            [single, single + flips * single[mirrors]], dtype=float
        )

    def samples(self, time: float, reach: float = 0.0) -> np.ndarray:
        """Get all conditions' (axis, sample) around a time."""
        if self.data.times is None or self.data.tsteps is None:
            return np.hstack(self.white)
        parts = zip(self.white, self.data.times, self.data.tsteps, strict=True)
        return np.hstack(
            [
                white[:, np.abs(at - time) < reach + step / 2]
                for white, at, step in parts
            ]
        )

    def removed(self, companion: int | None) -> np.ndarray:
        """Span what was found, and a dipole in the brain, as (any, axis)."""
        gone = (self.whitener @ self.found).T
        if companion is not None:
            gone = np.vstack([gone, self.dipoles[companion]])
        return _orthonormal(gone)

    def keep(self, companion: int | None) -> np.ndarray:
        """Make the projector off those."""
        gone = self.removed(companion)
        return np.eye(len(self.whitener)) - gone.T @ gone

    def course(self, organ: str, times: np.ndarray) -> np.ndarray:
        """Find the share of the power that an organ explains at some times."""
        if organ not in self.organs:
            return np.zeros(len(times))
        keep = self.keep(None)
        basis, powers = (
            orth(keep @ self.organs[organ][:, :3]),
            np.zeros((2, len(times))),
        )
        for white, at in zip(self.white, self.data.times or self.white, strict=True):
            for total, part in zip(
                powers, (basis.T @ white, keep @ white), strict=True
            ):
                squares = (part**2).sum(axis=0)
                total += (
                    squares.sum()
                    if at is white
                    else np.interp(times, at, squares, 0, 0)
                )
        return powers[0] / np.maximum(powers[1], len(keep))

    def gains(
        self, organ: str, time: float, companion: int | None, is_beside: bool = False
    ) -> np.ndarray:
        """Find the nats that an organ gains at a time, and then those of each dipole.

        The noise's level is free. With ``is_beside``, the dipoles join the organ.
        """
        if organ not in self.organs:
            return np.zeros(1 + len(self.dipoles))
        gone, field = self.removed(companion), self.organs[organ][:, :3].T
        if is_beside:
            gone = np.vstack([gone, _orthonormal(field - field @ gone.T @ gone)])
        samples = self.samples(time).T
        samples = samples - samples @ gone.T @ gone
        if not (total := (samples**2).sum()):
            return np.zeros(1 + len(self.dipoles))
        candidates = np.ascontiguousarray(field[None]), self.dipoles
        explained = np.hstack(
            [_explain(fields, gone, samples) for fields in candidates]
        )
        n_free = len(self.whitener) - len(gone) - 3
        left = np.maximum(1 - explained / total, limits.LEAST_MISFIT)
        return -n_free / 2 * np.log(left)

    def add(self, organ: str, time: float, companion: int | None) -> None:
        """Estimate the organ's main field around a time, and take it out."""
        keep = self.keep(companion)
        samples = keep @ self.samples(time, _REACH)
        if organ not in self.organs or not samples.any():
            return
        fields = keep @ self.organs[organ]
        strongest = np.linalg.svd(samples, full_matrices=False)
        variance = strongest[1][0] ** 2 / (fields**2).sum()
        covariance = variance * fields @ fields.T + np.eye(len(keep))
        moments = fields.T @ np.linalg.solve(covariance, samples)
        course = np.linalg.svd(fields @ moments, full_matrices=False)[2][0]
        field = self.model.outside_fields[organ] @ moments @ course
        self.found = np.column_stack([self.found, field / np.linalg.norm(field)])

    def correct(self, weighting: Weighting) -> tuple[SubjectModel, np.ndarray | None]:
        """Give the model that leaves out what was found, and those fields."""
        if not self.found.size:
            return self.model, None
        whitener = without(self.model.whitener @ self.found) @ self.model.whitener
        return weighting.rewhiten(self.model, whitener), self.found


def check_outside(data: GroupData, backend: Backend) -> tuple[GroupData, list[Finding]]:
    """Find the organs that show in the data, and take their fields into the models."""
    group = data.group
    subjects = list(backend.map(_Subject, group.subjects, data.subjects))
    times = np.zeros(1) if data.is_power else Extent(data.subjects).times
    findings: dict[str, Finding] = {}
    least = limits.OUTSIDE[0] + limits.OUTSIDE[1] * len(subjects)
    for _ in range(_MOST_PATTERNS):
        if (found := _find_organ(subjects, times, least, backend)) is None:
            break
        list(backend.map(methodcaller("add", *found), subjects))
        organ, time, _ = found
        when = "" if data.is_power else f" at {1e3 * time:z.0f} ms"
        message = f"The data hold the field of the {organ}{when}. {_REMEDIES[organ]}"
        action = "modelled it as a source outside the brain"
        findings.setdefault(organ, Finding(organ, message, action, is_warning=False))
    correct = methodcaller("correct", group.weighting)
    models, fields = zip(*backend.map(correct, subjects), strict=True)
    pairs = zip(data.subjects, fields, strict=True)
    corrected = [replace(subject, outside=outside) for subject, outside in pairs]
    group = replace(group, subjects=list(models))
    return replace(data, group=group, subjects=corrected), list(findings.values())


def _find_organ(
    subjects: list[_Subject], times: np.ndarray, least: float, backend: Backend
) -> tuple[str, float, int | None] | None:
    """Find the organ that beats the brain by most; when; and beside what dipole."""

    def gains(*arguments: Any) -> np.ndarray:
        return backend.sum(methodcaller("gains", *arguments), subjects)

    trials = []
    for organ in _REMEDIES:
        course = backend.sum(methodcaller("course", organ, times), subjects)
        highest = highest_peaks(course, _N_TIMES)
        trials += [(organ, time) for time in times[highest].tolist()]
    for step in _STEPS:
        place, margins = methodcaller("place_dipoles", *_make_lattice(step)), {}
        if trials:
            list(backend.map(place, subjects))
        for organ, time in trials:
            of_organ, *others = gains(organ, time, None)
            margins[organ, time, None] = of_organ - max(others)
            # A response may be under way too. Choosing its dipole has a price.
            companion: Any = int(gains(organ, time, None, True)[1:].argmax())
            of_organ, *others = gains(organ, time, companion)
            margins[organ, time, companion] = (
                of_organ - max(others) - np.log(len(others))
            )
        close = (key[:2] for key, margin in margins.items() if margin > -2 * least)
        trials = list(dict.fromkeys(close))
    best = max(margins, key=margins.__getitem__, default=None)
    return best if best and margins[best] > least else None


def _orthonormal(fields: np.ndarray) -> np.ndarray:
    """Span (field, axis), whatever their sizes."""
    units = fields / np.linalg.norm(fields, axis=1, keepdims=True).clip(1e-300)
    _, singular, axes = np.linalg.svd(units, full_matrices=False)
    return axes[singular > 1e-3 * singular.max(initial=0)]


def _explain(fields: np.ndarray, gone: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Fit (sample, axis) by each (dipole, orient, axis), and give the fit's energy.

    The samples lack the orthonormal (any, axis) of ``gone``, and so must the dipoles.
    """
    products = fields.reshape(-1, fields.shape[2]) @ np.vstack([gone, samples]).T
    energies = np.zeros(len(fields))
    _add_energies(fields, products.reshape(*fields.shape[:2], -1), len(gone), energies)
    return energies


@kernel
def _add_energies(
    fields: np.ndarray, products: np.ndarray, n_gone: int, out: np.ndarray
) -> None:
    """Solve each dipole's normal equations by elimination, with a slight ridge."""
    size = fields.shape[1]
    gram = np.empty((size, size))
    for dipole in range(len(fields)):
        rows, right, ridge = fields[dipole], products[dipole], 1e-300
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for axis in range(rows.shape[1]):
                    total += rows[i, axis] * rows[j, axis]
                ridge += 1e-12 * total if i == j else 0.0
                for k in range(n_gone):
                    total -= right[i, k] * right[j, k]
                gram[i, j] = total
            ridge += 1e-6 * gram[i, i]
        for i in range(size):
            pivot = gram[i, i] + ridge
            for k in range(n_gone, right.shape[1]):
                out[dipole] += right[i, k] ** 2 / pivot
            for j in range(i + 1, size):
                for k in range(n_gone, right.shape[1]):
                    right[j, k] -= gram[j, i] / pivot * right[i, k]
                for k in range(i + 1, j + 1):
                    gram[j, k] -= gram[j, i] / pivot * gram[k, i]


def without(directions: np.ndarray) -> np.ndarray:
    """Make the (fewer axes, axis) that leaves out some (axis, direction)."""
    return null_space((directions / np.linalg.norm(directions, axis=0)).T).T
