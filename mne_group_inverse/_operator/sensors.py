"""One subject's channels, projectors and noise, and signs of trouble in them."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.linalg import orth

from .._utils.arguments import list_names
from .._utils.findings import Finding

AD_HOC = "ad hoc"  # the method of a covariance that the user did not give
_UNITS = {"eeg": FIFF.FIFF_UNIT_V, "mag": FIFF.FIFF_UNIT_T, "grad": FIFF.FIFF_UNIT_T_M}
CSD_REFUSAL = (
    "a forward does not model current source density (CSD). Pass the EEG as it was "
    "before compute_current_source_density."
)


@dataclass(eq=False)
class Sensors:
    """The good channels of a subject, by the forward's names, and sorted by those."""

    ch_names: list[str]
    ch_types: list[str]
    compensation_grade: int
    projections: np.ndarray  # (vector, channel): the recording's and the average EEG
    noise_projections: np.ndarray  # the covariance's own
    noise_cov: np.ndarray  # of one trial
    rank: dict[str, int]
    coils: np.ndarray | None = None  # see ``coil_kinds``; older files lack them
    findings: list[Finding] = field(default_factory=list)  # from its making
    #: The covariance's method and degrees of freedom, if they are known.
    noise_origin: tuple[str, int] = ("", 0)
    #: See ``outside_fields``; older files lack them.
    outside: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def projector(self) -> np.ndarray:
        """The matrix that applies every projection."""
        return make_projector(np.vstack([self.projections, self.noise_projections]))

    @property
    def rank_for_mne(self) -> dict[str, int]:
        """A new dict, since MNE alters it; MNE reads "meg" only if both types exist."""
        meg_types = set(self.ch_types) - {"eeg"}
        meg = meg_types.pop() if len(meg_types) == 1 else "meg"
        return {meg if kind == "meg" else kind: n for kind, n in self.rank.items()}

    def to_mne(self) -> tuple[mne.Info, mne.Covariance]:
        """Describe the sensors to MNE, with every projection in the Info."""
        info = mne.create_info(self.ch_names, 1.0, self.ch_types)
        carrier = mne.EvokedArray(np.zeros((len(self.ch_names), 1)), info)
        if "eeg" in self.ch_types:
            carrier.set_eeg_reference(projection=True, verbose=False)
        vectors = np.vstack([self.projections, self.noise_projections])
        projs = [
            mne.Projection(
                data={
                    "nrow": 1,
                    "ncol": len(vector),
                    "row_names": None,
                    "col_names": self.ch_names,
                    "data": vector[None],
                },
                desc=f"Projection {index}",
            )
            for index, vector in enumerate(vectors)
        ]
        carrier.add_proj(projs, verbose=False)
        covariance = mne.Covariance(self.noise_cov, self.ch_names, [], [], nfree=1)
        return carrier.info, covariance

    def without(self, patterns: np.ndarray) -> Sensors:
        """Project out some (channel, pattern) too. Each type has its part of them."""
        is_eeg, sensors = np.array(self.ch_types) == "eeg", replace(self)
        for kind, is_kind in (("eeg", is_eeg), ("meg", ~is_eeg)):
            vectors = orth(
                self.projector @ np.where(is_kind[:, None], patterns, 0), 1e-9
            ).T
            if len(vectors):
                sensors.rank = sensors.rank | {kind: self.rank[kind] - len(vectors)}
                sensors.noise_projections = np.vstack(
                    [sensors.noise_projections, vectors]
                )
        return sensors

    def compute_whitener(self) -> np.ndarray:
        """Compute the (rank, channel) matrix that projects and whitens one trial.

        It is that of :func:`mne.cov.compute_whitener`, which takes five times as long.
        """
        projector, is_eeg = self.projector, np.array(self.ch_types) == "eeg"
        covariance, parts = projector @ self.noise_cov @ projector, []
        for kind, rank in self.rank.items():
            picks = is_eeg if kind == "eeg" else ~is_eeg
            powers, axes = np.linalg.eigh(covariance[np.ix_(picks, picks)])
            parts.append(
                (axes[:, -rank:] / np.sqrt(powers[-rank:])).T @ projector[picks]
            )
        return np.vstack(parts)

    def read(self, evoked: mne.Evoked) -> np.ndarray:
        """Check that an Evoked agrees with these sensors, and return its data."""
        remedy = "Call make_group_inverse again with this Evoked's info."
        info = evoked.info
        if evoked.kind == "standard_error":
            raise ValueError("the Evoked is a standard error. Pass the average.")
        found = match_channels(self.ch_names, info.ch_names)
        if missing := set(self.ch_names) - found.keys():
            raise ValueError(
                f"the Evoked lacks channels that the operator uses: "
                f"{list_names(missing)}. {remedy}"
            )
        picks = [found[name] for name in self.ch_names]
        self._check_kinds(info, picks, remedy)
        if bad := {info.ch_names[pick] for pick in picks} & set(info["bads"]):
            raise ValueError(
                f"channels that the operator uses are now marked bad: "
                f"{list_names(bad)}. {remedy}"
            )
        grade = _compensation_grade(info, picks)
        if grade != self.compensation_grade:
            raise ValueError(
                f"the Evoked has compensation grade {grade}, and the operator "
                f"{self.compensation_grade}. Average Raw data of the operator's grade."
            )
        vectors = _projection_vectors(info["projs"], self.ch_names, self.ch_types)
        if (
            not np.array_equal(vectors, self.projections)
            and np.linalg.norm(
                make_projector(np.vstack([vectors, self.noise_projections]))
                - self.projector
            )
            > 1e-2
        ):
            raise ValueError(
                f"the Evoked's projectors differ from the operator's. {remedy}"
            )
        data = evoked.data[picks]
        if np.iscomplexobj(data):
            raise ValueError("the Evoked is complex. Pass real-valued data.")
        _check_finite(data, self.ch_names, "the Evoked")
        return data

    def has_projections(self, projs: Iterable[Any]) -> bool:
        """Tell whether ``projector`` already takes out what these projectors do."""
        vectors = _projection_vectors(projs, self.ch_names, self.ch_types)
        return bool(np.abs(vectors @ self.projector).max(initial=0) < 1e-2)

    def _check_kinds(self, info: mne.Info, picks: list[int], remedy: str) -> None:
        types = info.get_channel_types(picks)
        if "csd" in types:
            raise ValueError(CSD_REFUSAL)
        channels, coils = [info["chs"][pick] for pick in picks], coil_kinds(info, picks)
        differences = {
            "types": np.not_equal(types, self.ch_types),
            "coils": coils != (coils if self.coils is None else self.coils),
            "units": [
                channel["unit"] != _UNITS[ch_type]
                for channel, ch_type in zip(channels, self.ch_types, strict=True)
            ],
        }
        for what, differs in differences.items():
            if names := np.array(self.ch_names)[differs].tolist():
                advice = "They must be V, T or T/m." if what == "units" else remedy
                raise ValueError(
                    f"some channels' {what} differ from the operator's: "
                    f"{list_names(names)}. {advice}"
                )


def read_covariance(cov: mne.Covariance, names: list[str], what: str) -> np.ndarray:
    """Get the matrix of some channels."""
    found = match_channels(names, cov.ch_names)
    good = {name for name, row in found.items() if cov.ch_names[row] not in cov["bads"]}
    if missing := set(names) - good:
        raise ValueError(
            f"{what} lacks channels that the operator uses: {list_names(missing)}. "
            "Compute it on the good channels of the Evoked."
        )
    rows, matrix = [found[name] for name in names], np.asarray(cov.data, float)
    matrix = np.diag(matrix[rows]) if matrix.ndim == 1 else matrix[np.ix_(rows, rows)]
    _check_finite(matrix, names, what)
    return matrix


def make_projector(vectors: np.ndarray) -> np.ndarray:
    """Project out (vector, channel), counting near duplicates once as MNE does."""
    projector = np.eye(vectors.shape[1])
    if len(vectors):
        _, singular, basis = np.linalg.svd(vectors, full_matrices=False)
        basis = basis[singular > 1e-2 * singular[0]]
        projector -= basis.T @ basis
    return projector


def projector_of(info: mne.Info, names: list[str]) -> np.ndarray:
    """Build a recording's projector on some channels, with the average reference."""
    types = info.get_channel_types(names)
    return make_projector(_projection_vectors(info["projs"], names, types))


def identify(info: mne.Info) -> dict[str, str]:
    """Digest what tells subjects apart, so that no personal data is kept."""
    marks = {}
    if info.get("dev_head_t") is not None:
        single = info["dev_head_t"]["trans"].astype(np.float32)  # as in FIF files
        marks["dev_head_t"] = str((single.astype(float).round(4) + 0.0).tolist())
    person = info.get("subject_info") or {}
    keys = ("id", "his_id", "first_name", "last_name")
    if any(person.get(key) for key in keys):
        marks["subject_info"] = str([str(person.get(key)) for key in keys])
    return {
        key: hashlib.sha256(mark.encode()).hexdigest()[:16]
        for key, mark in marks.items()
    }


def _projection_vectors(
    projs: Iterable[Any], names: list[str], types: list[str]
) -> np.ndarray:
    # Forwards are relative to infinity and EEG never is. Projecting out the mean of
    # both makes every reference equivalent.
    vectors = [np.array(types) == "eeg"]
    for proj in projs:
        column_of = match_channels(proj["data"]["col_names"], names)
        for row in np.atleast_2d(proj["data"]["data"]):
            vector = np.zeros(len(names))
            for name, value in zip(proj["data"]["col_names"], row, strict=True):
                if name in column_of:
                    vector[column_of[name]] = value
            vectors.append(vector)
    stacked = np.array(vectors, float)
    if not np.isfinite(stacked).all():
        raise ValueError("a projector holds NaN or infinite values. Compute it again.")
    norms = np.linalg.norm(stacked, axis=1)
    return stacked[norms > 0] / norms[norms > 0, None]


def _compensation_grade(info: mne.Info, picks: list[int]) -> int:
    grades = {
        int(channel["coil_type"]) >> 16  # FIF keeps it in the coil type's high bits
        for channel in map(info["chs"].__getitem__, picks)
        if channel["kind"] == FIFF.FIFFV_MEG_CH
    }
    if len(grades) > 1:
        raise ValueError(
            "the MEG channels have different compensation grades. Use "
            "Raw.apply_gradient_compensation."
        )
    return max(grades, default=0)


def _check_finite(rows: np.ndarray, names: list[str], what: str) -> None:
    finite = np.isfinite(rows).all(axis=1)
    if not finite.all():
        broken = [name for name, good in zip(names, finite, strict=True) if not good]
        raise ValueError(
            f"{what} holds NaN or infinite values for {list_names(broken)}. Compute "
            "it again, or mark those channels bad."
        )


def type_scale(noise_cov: np.ndarray, types: list[str]) -> np.ndarray:
    """Give each channel the RMS noise of its type."""
    scale = np.empty(len(types))
    for ch_type in set(types):
        picks = np.array(types) == ch_type
        scale[picks] = np.sqrt(np.abs(np.diag(noise_cov)[picks]).mean())
        if not scale[picks].all():
            raise ValueError(
                f"the noise covariance is zero for all {ch_type} channels. Compute it "
                "again, or use mne.make_ad_hoc_cov."
            )
    return scale


# Matching channels between objects, however their names are spelled.

#: The 10-20 system's first names of four electrodes.
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# What exporters add: a type in front, and a reference or CTF's serial number behind.
_AFFIXES = re.compile(r"^eeg[ _-]?|-(ref|avg|le|\d{3,4})$")


def spelling_key(name: str) -> str:
    """Reduce a channel's name to what tells it apart."""
    key = re.sub(r"[\s._]", "", _AFFIXES.sub("", name.strip().lower()))
    return _OLD_NAMES.get(key, key)


def match_channels(wanted: Iterable[str], available: Sequence[str]) -> dict[str, int]:
    """Find the index of each wanted channel that is available.

    Exact names come first. Others match if their spelling leaves no doubt.
    """
    index_of = {name: index for index, name in enumerate(available)}
    wanted = list(wanted)
    found = {name: index_of[name] for name in wanted if name in index_of}
    if len(found) == len(wanted):
        return found
    keys = {name: spelling_key(name) for name in wanted if name not in found}
    counts = Counter(keys.values())
    free: dict[str, list[int]] = {}
    for name, index in index_of.items():
        if name not in found:
            free.setdefault(spelling_key(name), []).append(index)
    for name, key in keys.items():
        candidates = free.get(key, [])
        # A whole montage has T3 beside T7, so "t7" must prefer its own letters.
        closest = [k for k in candidates if available[k].lower() == name.lower()]
        if len(closest) == 1:
            found[name] = closest[0]
        elif counts[key] == 1 and _is_one_place(candidates, available):
            found[name] = candidates[0]
    return found


def channel_indices(available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Find channels that are known to be there."""
    found = match_channels(wanted, available)
    return [found[name] for name in wanted]


def _is_one_place(candidates: list[int], available: Sequence[str]) -> bool:
    """Tell whether there is one candidate, or only an old name and its successor."""
    names = {available[index].lower() for index in candidates}
    return len(candidates) == 1 or any(names == {*pair} for pair in _OLD_NAMES.items())


# Signs of trouble in one subject's sensors, covariance and forward.

# A head that has moved further, in metres, needs another forward: this is about the
# error of a careful coregistration.
_HEAD_TOLERANCE = 0.005
# Chosen: beyond this it is not the recording's mean position, but another recording's.
_OTHER_POSITION = 0.025
# Six points about as far from the head's centre as the cortex is.
_CORTEX = np.array([0, 0.01, 0.045]) + 0.06 * np.vstack([np.eye(3), -np.eye(3)])
# Versions of Neuromag's coils that differ by a few percent in size.
_SAME_COILS = {3013: 3012, 3014: 3012, 3015: 3012, 3023: 3022, 3024: 3022, 3025: 3022}


def check_head_position(recorded: np.ndarray, modelled: np.ndarray) -> list[Finding]:
    """Tell if the cortex has moved, as RMS, between two device-to-head matrices."""
    moved = apply_trans(modelled @ np.linalg.inv(recorded), _CORTEX)
    distance = np.sqrt(((moved - _CORTEX) ** 2).sum(axis=1).mean())
    if distance <= _HEAD_TOLERANCE:
        return []
    message = (
        f"the head position is {1e3 * distance:.0f} mm from the one that the forward "
        "was computed for. Compute the forward from this recording's info, or move the "
        "data with mne.preprocessing.maxwell_filter(destination=...)."
    )
    if distance > _OTHER_POSITION:
        raise ValueError(message)
    return [Finding("head_position", message)]


def coil_kinds(info: mne.Info, picks: list[int]) -> np.ndarray:
    """Get the coil types, without the compensation grade and minor versions."""
    coils = (int(info["chs"][pick]["coil_type"]) & 0xFFFF for pick in picks)
    return np.array([_SAME_COILS.get(coil, coil) for coil in coils])
