"""One subject's channels, projectors and noise."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils import list_names
from .rank import Rank, resolve_rank


@dataclass(eq=False)
class Sensors:
    """The good channels of a subject, sorted by name so that order never matters."""

    ch_names: list[str]
    ch_types: list[str]
    compensation_grade: int
    projections: np.ndarray  # (vector, channel): the recording's and the average EEG
    noise_projections: np.ndarray  # the covariance's own
    noise_cov: np.ndarray  # of one trial
    rank: dict[str, int]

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

    def compute_whitener(self) -> np.ndarray:
        """Compute the (rank, channel) matrix that projects and whitens one trial."""
        info, covariance = self.to_mne()
        whitener, _ = mne.cov.compute_whitener(
            covariance,
            info,
            rank=self.rank_for_mne,
            pca=True,
            on_rank_mismatch="ignore",
            verbose=False,
        )
        return whitener @ self.projector

    def read(self, evoked: mne.Evoked) -> np.ndarray:
        """Check that an Evoked agrees with these sensors, and return its data."""
        remedy = "Call make_group_inverse again with this Evoked's info."
        info = evoked.info
        if missing := set(self.ch_names) - set(info.ch_names):
            raise ValueError(
                f"the Evoked lacks channels that the operator uses: "
                f"{list_names(missing)}. {remedy}"
            )
        if bad := set(self.ch_names) & set(info["bads"]):
            raise ValueError(
                f"channels that the operator uses are now marked bad: "
                f"{list_names(bad)}. {remedy}"
            )
        grade = _compensation_grade(info, self.ch_names)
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
        data = evoked.data[channel_indices(info.ch_names, self.ch_names)]
        if np.iscomplexobj(data):
            raise ValueError("the Evoked is complex. Pass real-valued data.")
        _check_finite(data, self.ch_names, "the Evoked")
        return data


def make_sensors(
    info: mne.Info, forward: mne.Forward, noise_cov: mne.Covariance, rank: Rank
) -> Sensors:
    """Select the MEG and EEG channels that are present and good in all three."""
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude="bads")
    type_of = {info.ch_names[pick]: mne.channel_type(info, pick) for pick in picks}
    usable = set(type_of) & set(forward["sol"]["row_names"]) & set(noise_cov.ch_names)
    names = sorted(usable - set(noise_cov["bads"]) - set(forward["info"]["bads"]))
    if not names:
        raise ValueError(
            "the info, the forward and the noise covariance have no good MEG or EEG "
            "channel in common. Check that they belong to the same recording."
        )
    if bipolar := [
        channel["ch_name"]
        for channel in info["chs"]
        if channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
        and channel["ch_name"] in names
    ]:
        raise ValueError(
            f"a forward does not model bipolar EEG channels: {list_names(bipolar)}. "
            "Drop them, or mark them bad."
        )
    types = [type_of[name] for name in names]
    grade = _compensation_grade(info, names)
    if (forward_grade := _compensation_grade(forward["info"], names)) != grade:
        raise ValueError(
            f"the info has compensation grade {grade}, and the forward "
            f"{forward_grade}. Compute the forward and the covariance from data at "
            "the grade that you analyse."
        )
    _check_finite(
        forward["sol"]["data"][channel_indices(forward["sol"]["row_names"], names)],
        names,
        "the forward",
    )
    matrix = read_covariance(noise_cov, names, "the noise covariance")
    sensors = Sensors(
        ch_names=names,
        ch_types=types,
        compensation_grade=grade,
        projections=_projection_vectors(info["projs"], names, types),
        noise_projections=_projection_vectors(noise_cov["projs"], names, types),
        noise_cov=matrix,
        rank={},
    )
    sensors.rank = resolve_rank(rank, matrix, sensors.projector, names, types, info)
    return sensors


def read_covariance(cov: mne.Covariance, names: list[str], what: str) -> np.ndarray:
    """Get the matrix of some channels."""
    if missing := set(names) - (set(cov.ch_names) - set(cov["bads"])):
        raise ValueError(
            f"{what} lacks channels that the operator uses: {list_names(missing)}. "
            "Compute it on the good channels of the Evoked."
        )
    rows, matrix = channel_indices(cov.ch_names, names), np.asarray(cov.data, float)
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
    column_of = {name: column for column, name in enumerate(names)}
    for proj in projs:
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


def _compensation_grade(info: mne.Info, names: list[str]) -> int:
    used = set(names)
    grades = {
        int(channel["coil_type"]) >> 16  # FIF keeps it in the coil type's high bits
        for channel in info["chs"]
        if channel["kind"] == FIFF.FIFFV_MEG_CH and channel["ch_name"] in used
    }
    if len(grades) > 1:
        raise ValueError(
            "the MEG channels have different compensation grades. Use "
            "Raw.apply_gradient_compensation."
        )
    return max(grades, default=0)


def channel_indices(available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    index_of = {name: index for index, name in enumerate(available)}
    return [index_of[name] for name in wanted]


def _check_finite(rows: np.ndarray, names: list[str], what: str) -> None:
    finite = np.isfinite(rows).all(axis=1)
    if not finite.all():
        broken = [name for name, good in zip(names, finite, strict=True) if not good]
        raise ValueError(
            f"{what} holds NaN or infinite values for {list_names(broken)}. Compute "
            "it again, or mark those channels bad."
        )
