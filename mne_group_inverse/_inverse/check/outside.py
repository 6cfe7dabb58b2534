"""Finding the fields of the eyes and of the heart in a group's data.

An organ competes with every dipole in the brain, and every mirrored pair, for the
samples at which it explains most. If it wins, its field becomes a part of each
subject's model whose amplitude is free, which comes to projecting it out.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree

from ..._backends._interface import Backend
from ..._findings import Finding
from ..._operator.subject import SubjectModel
from ..._solvers.champagne import constants
from ..._solvers.temporal import highest_peaks
from ..read.data import Extent, GroupData, SubjectData
from . import dimensions, limits

#: Metres between the brain's dipoles: in a first, quick search, and in the final one.
_STEPS = (0.03, 0.015)
_N_TIMES = 3  # at which each organ is tried
_REACH = 0.02  # seconds around such a time that show the organ's direction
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


class _Subject:
    """Whitened data and fields, less the patterns that have been found."""

    def __init__(self, model: SubjectModel, data: SubjectData) -> None:
        n_axes = min(model.n_strong_axes, constants.MAX_AXES)
        self.model, self.data, self.whitener = model, data, model.whitener[:n_axes]
        self.white = data.whiten(self.whitener)
        organs = model.outside_fields if n_axes >= constants.MIN_AXES else {}
        self.organs = {name: self.whitener @ own for name, own in organs.items()}
        self.found = np.zeros((len(model.ch_names), 0))

    def place_dipoles(self, points: np.ndarray, mirrors: np.ndarray) -> None:
        """Take the sources that are nearest to some points, alone and in pairs."""
        picks = KDTree(self.model.sources.positions).query(points)[1]
        single = self.model.unweighted_gain(picks, len(self.whitener))
        flips = np.array([[-1], [1], [1]]) if self.model.n_orient == 3 else 1
        self.dipoles = np.concatenate([single, single + flips * single[mirrors]])

    def samples(self, time: float, reach: float = 0.0) -> np.ndarray:
        """Get all conditions' (axis, sample) around a time."""
        if self.data.times is None or self.data.tsteps is None:
            return np.hstack(self.white)
        parts = zip(self.white, self.data.times, self.data.tsteps, strict=True)
        return np.hstack(
            [own[:, np.abs(at - time) < reach + step / 2] for own, at, step in parts]
        )

    def keep(self, companion: int | None) -> np.ndarray:
        """Make the projector off what was found, and off a dipole in the brain."""
        gone = self.whitener @ self.found
        if companion is not None:
            gone = np.hstack([gone, self.dipoles[companion].T])
        gone = (
            orth(gone / np.linalg.norm(gone, axis=0).clip(1e-300), 1e-3)
            if gone.size
            else gone
        )
        return np.eye(len(gone)) - gone @ gone.T

    def course(self, organ: str, times: np.ndarray) -> np.ndarray:
        """Find the share of the power that an organ explains at some times."""
        if organ not in self.organs:
            return np.zeros(len(times))
        keep = self.keep(None)
        basis, powers = (
            orth(keep @ self.organs[organ][:, :3]),
            np.zeros((2, len(times))),
        )
        for own, at in zip(self.white, self.data.times or self.white, strict=True):
            for total, part in zip(powers, (basis.T @ own, keep @ own), strict=True):
                squares = (part**2).sum(axis=0)
                total += (
                    squares.sum() if at is own else np.interp(times, at, squares, 0, 0)
                )
        return powers[0] / np.maximum(powers[1], len(keep))

    def gains(
        self, organ: str, time: float, companion: int | None, is_beside: bool = False
    ) -> np.ndarray:
        """Find the nats that an organ gains at a time, and then those of each dipole.

        The noise's level is free. With ``is_beside``, the dipoles join the organ.
        """
        keep = self.keep(companion)
        if organ not in self.organs:
            return np.zeros(1 + len(self.dipoles))
        own = keep @ self.organs[organ][:, :3]
        if is_beside:
            keep = keep - own @ np.linalg.pinv(own)
        samples = keep @ self.samples(time)
        if not (total := (samples**2).sum()):
            return np.zeros(1 + len(self.dipoles))
        dipoles = (self.dipoles.reshape(-1, len(keep)) @ keep).reshape(
            self.dipoles.shape
        )
        explained = np.r_[_explain(own.T[None], samples), _explain(dipoles, samples)]
        n_free = np.trace(keep) - 3
        return (
            -n_free / 2 * np.log(np.maximum(1 - explained / total, limits.LEAST_MISFIT))
        )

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


def check_outside(data: GroupData, backend: Backend) -> tuple[GroupData, list[Finding]]:
    """Find the organs that show in the data, and take their fields into the models."""
    group = data.group
    subjects = list(map(_Subject, group.subjects, data.subjects))
    times = np.zeros(1) if data.is_power else Extent(data.subjects, backend).times
    findings: dict[str, Finding] = {}
    least = limits.OUTSIDE[0] + limits.OUTSIDE[1] * backend.peers.sum(len(subjects))
    for _ in range(_MOST_PATTERNS):
        if (found := _find_organ(subjects, times, least, backend)) is None:
            break
        for subject in subjects:
            subject.add(*found)
        organ, time, _ = found
        when = "" if data.is_power else f" at {1e3 * time:z.0f} ms"
        message = f"The data hold the field of the {organ}{when}. {_REMEDIES[organ]}"
        action = "modelled it as a source outside the brain"
        findings.setdefault(organ, Finding(organ, message, action, is_warning=False))
    models, corrected = list(group.subjects), list(data.subjects)
    for index, subject in enumerate(subjects):
        if subject.found.size:
            whitener = subject.model.whitener
            whitener = dimensions.without(whitener @ subject.found) @ whitener
            models[index] = group.rewhiten(subject.model, whitener)
            corrected[index] = replace(subject.data, outside=subject.found)
    group = replace(group, subjects=models)
    return replace(data, group=group, subjects=corrected), list(findings.values())


def _find_organ(
    subjects: list[_Subject], times: np.ndarray, least: float, backend: Backend
) -> tuple[str, float, int | None] | None:
    """Find the organ that beats the brain by most; when; and beside what dipole."""
    peers = backend.peers

    def gains(*arguments: Any) -> np.ndarray:
        return peers.sum(sum(subject.gains(*arguments) for subject in subjects))

    trials = []
    for organ in _REMEDIES:
        course = peers.sum(sum(s.course(organ, times) for s in subjects))
        highest = highest_peaks(course, _N_TIMES)
        trials += [(organ, time) for time in times[highest].tolist()]
    for step in _STEPS:
        lattice, margins = _make_lattice(step), {}
        for subject in subjects if trials else ():
            subject.place_dipoles(*lattice)
        for organ, time in trials:
            own, *others = gains(organ, time, None)
            margins[organ, time, None] = own - max(others)
            # A response may be under way too. Choosing its dipole has a price.
            companion: Any = int(gains(organ, time, None, True)[1:].argmax())
            own, *others = gains(organ, time, companion)
            margins[organ, time, companion] = own - max(others) - np.log(len(others))
        close = (key[:2] for key, margin in margins.items() if margin > -2 * least)
        trials = list(dict.fromkeys(close))
    best = max(margins, key=margins.__getitem__, default=None)
    return best if best and margins[best] > least else None


def _explain(fields: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Fit (axis, sample) by each (dipole, orient, axis), and give the fit's energy."""
    gram = fields @ fields.swapaxes(1, 2)
    ridge = 1e-6 * np.einsum("dii->d", gram)[:, None, None] + 1e-300
    products = fields @ samples
    moments = np.linalg.solve(gram + ridge * np.eye(fields.shape[1]), products)
    return (moments * products).sum(axis=(1, 2))
