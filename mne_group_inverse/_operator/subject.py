"""One subject's whitened, weighted gain."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._containers import load
from .._findings import Finding
from .channels import channel_indices
from .lead_field import LeadField
from .sensors import Sensors, read_covariance, type_scale
from .setup_checks import check_head_position
from .sources import Sources

# Sources seen more than this many times more weakly than strong ones get no more help;
# otherwise nearly silent ones would explain noise with huge currents.
_DEPTH_LIMIT = 10
_STRONG_QUANTILE = 0.95
_STRONG_SHARE, _MIN_STRONG_AXES = 0.99, 32
# Sources at a time: whole temporary gains cost more to allocate than to fill.
_CHUNK = 256


@dataclass(eq=False)
class SubjectModel:
    """The model ``whitener @ data = sensitivity * gain.T @ x + unit noise``.

    It holds for one trial. ``to_currents`` turns ``x`` into A m. The whitener's rows,
    the *axes*, are the gain's principal components, strongest first. ``sensors`` and
    ``lead_field`` are for this layer alone.
    """

    sensors: Sensors
    lead_field: LeadField
    whitener: np.ndarray  # (axis, channel)
    gain: np.ndarray  # (source * orient, axis); the median source has norm 1
    sensitivity: float
    depth_weights: np.ndarray  # per source, with median 1
    loose: np.ndarray  # per source

    @property
    def sources(self) -> Sources:
        """Where the sources lie."""
        return self.lead_field.sources

    @property
    def ch_names(self) -> list[str]:
        """The channels that are used."""
        return self.sensors.ch_names

    @property
    def ch_types(self) -> list[str]:
        """Each channel's type."""
        return self.sensors.ch_types

    @property
    def findings(self) -> list[Finding]:
        """What was found when the operator was made."""
        return self.sensors.findings

    @property
    def noise_cov(self) -> np.ndarray:
        """The noise covariance of one trial, as it was given."""
        return self.sensors.noise_cov

    @property
    def noise_origin(self) -> tuple[str, int]:
        """The noise covariance's method, and its degrees of freedom."""
        return self.sensors.noise_origin

    @property
    def outside_fields(self) -> dict[str, np.ndarray]:
        """The (channel, dipole) of the eyes and of the heart, if they are known."""
        return self.sensors.outside

    @property
    def noise_deviations(self) -> np.ndarray:
        """For each channel, the noise that the covariance gives its type, as RMS."""
        return type_scale(self.sensors.noise_cov, self.ch_types)

    @property
    def has_separate_types(self) -> bool:
        """Whether no cleaning has mixed the types of channels."""
        return len(self.whitener) > 0.75 * len(self.ch_names) or "eeg" in self.ch_types

    @property
    def n_orient(self) -> int:
        """The number of orientations that are estimated."""
        return len(self.gain) // len(self.depth_weights)

    @cached_property
    def axis_powers(self) -> np.ndarray:
        """The squared gain on each axis, summed over the sources."""
        return np.einsum("ij,ij->j", self.gain, self.gain, dtype=float)

    @property
    def n_strong_axes(self) -> int:
        """The number of leading axes that hold nearly all of the gain."""
        held = np.cumsum(self.axis_powers) / self.axis_powers.sum()
        count = max(1 + int(np.searchsorted(held, _STRONG_SHARE)), _MIN_STRONG_AXES)
        return min(count, len(held))

    @property
    def moment_scales(self) -> np.ndarray:
        """What undoes the depth weighting, except where it levels off strong gains."""
        weights = self.depth_weights
        return 1 / np.maximum(weights, np.quantile(weights, 0.05))

    def on_strong_axes(self) -> "SubjectModel":
        """Keep only the axes that hold nearly all of the gain."""
        count = self.n_strong_axes
        gain = np.ascontiguousarray(self.gain[:, :count])
        return replace(self, whitener=self.whitener[:count], gain=gain)

    def reweight(self, variances: np.ndarray, depth: float) -> "SubjectModel":
        """Whiten a noise of these variances on the axes, and weight for depth anew."""
        scales = variances**-0.5
        gain = self.gain.reshape(len(self.sources), -1, len(scales))
        gain = gain * scales.astype(np.float32)
        unweighting = self.sensitivity / self.depth_weights
        norms = np.sqrt(np.einsum("soc,soc->s", gain, gain), dtype=float)
        weights, sensitivity = _weigh_depth(norms * unweighting, depth)
        gain *= (unweighting * weights / sensitivity).astype(np.float32)[:, None, None]
        return replace(
            self,
            whitener=scales[:, None] * self.whitener,
            gain=gain.reshape(self.gain.shape),
            sensitivity=sensitivity,
            depth_weights=weights,
        )

    def to_currents(
        self, sources: np.ndarray, values: np.ndarray, scales: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Undo the weighting of (source, orient, time), times each source's scale."""
        factors = (self.depth_weights[sources] * scales)[:, None, None]
        if self.n_orient == 1:
            return values * factors
        weights = _orientation_weights(
            self.sources.normals[sources], self.loose[sources]
        )
        return (factors * weights) @ values

    def predict(self, sources: np.ndarray, currents: np.ndarray) -> np.ndarray:
        """Compute the unprojected sensor data of (source, orient, time) in A m."""
        lead, n_times = self.lead_field, currents.shape[-1]
        if lead.gain.shape[2] > self.n_orient:
            currents = self.sources.normals[sources, :, None] * currents
        fields = np.zeros((len(lead.gain), n_times))
        for part in _chunks(len(sources)):
            gain = lead.gain.take(sources[part], axis=1).astype(float, copy=False)
            fields += gain.reshape(len(gain), -1) @ currents[part].reshape(-1, n_times)
        return fields[channel_indices(lead.ch_names, self.ch_names)]

    def plain_gain(self, whitener: np.ndarray) -> np.ndarray:
        """Compute the unweighted (source * orient, axis) for any (axis, channel)."""
        gain = self.lead_field.pick_gain(self.ch_names)
        if gain.shape[2] > self.n_orient:
            gain = np.einsum("csk,sk->cs", gain, self.sources.normals)
        return gain.reshape(len(gain), -1).T @ whitener.T

    def sample_gain(self, step: int) -> np.ndarray:
        """Get the raw (channel, source, orient) of every so many sources."""
        rows = channel_indices(self.lead_field.ch_names, self.ch_names)
        return self.lead_field.gain[:, ::step][rows].astype(float)

    def without(self, patterns: np.ndarray) -> "SubjectModel":
        """Tell MNE of more (channel, pattern) to project out."""
        return replace(self, sensors=self.sensors.without(patterns))

    def unweighted_gain(self, sources: np.ndarray, n_axes: int) -> np.ndarray:
        """Undo the weighting of some sources' gain, as (source, orient, axis)."""
        gain = self.gain.reshape(len(self.sources), self.n_orient, -1)
        gain = gain[sources, :, :n_axes] / self.depth_weights[sources, None, None]
        if self.n_orient == 1:
            return gain
        loose = self.loose[sources]
        inverse = np.divide(1, loose, np.zeros(len(loose)), where=loose > 0)
        return _orientation_weights(self.sources.normals[sources], inverse) @ gain

    def weighting(self) -> sparse.csr_array:
        """Build the (row, row) that weights orientations for ``loose``."""
        if self.n_orient == 1:
            return sparse.eye_array(len(self.sources), format="csr")
        blocks = _orientation_weights(self.sources.normals, self.loose)
        return _block_diagonal(blocks)

    def root_on_rows(self, kind: str, root: sparse.csr_array) -> sparse.csr_array:
        """Give a root on the sources a row per orientation; see ``RootKind``."""
        if kind == "rows" or self.n_orient == 1:
            return root
        if kind == "normal":
            return _block_diagonal(self.sources.normals[..., None]) @ root
        return self.weighting() @ sparse.kron(root, sparse.eye_array(3), "csr")

    def has_projections(self, projs: list[mne.Projection]) -> bool:
        """Tell whether the model already projects out what some projectors do."""
        return self.sensors.has_projections(projs)

    def read_evoked(self, evoked: mne.Evoked) -> np.ndarray:
        """Check that an Evoked agrees with the model, and get its (channel, time)."""
        return self.sensors.read(evoked)

    def check_head(self, info: mne.Info) -> list[Finding]:
        """Tell if a recording's head position is not the forward's."""
        pose, modelled = info["dev_head_t"], self.lead_field.head_pose
        if pose is None or modelled is None or "meg" not in self.sensors.rank:
            return []
        return check_head_position(pose["trans"], modelled)

    def read_covariance(self, cov: Any, what: str) -> np.ndarray:
        """Get the (channel, channel) of a user's Covariance, or of its file."""
        cov = load(cov, mne.Covariance, mne.read_cov, what)
        return read_covariance(cov, self.ch_names, what)

    def to_evoked(self, data: np.ndarray, like: mne.Evoked) -> mne.Evoked:
        """Project (channel, time), and wrap it like the used channels of an Evoked."""
        picks = channel_indices(like.ch_names, self.ch_names)
        evoked = like.copy().pick(sorted(picks), verbose=False)
        evoked.apply_proj(verbose=False)  # only to mark the projectors as applied
        evoked.data = (self.sensors.projector @ data)[np.argsort(picks)]
        return evoked


def make_subject_model(
    sensors: Sensors,
    lead_field: LeadField,
    loose: dict[str, float],
    depth: float,
    whitener: np.ndarray | None = None,
) -> SubjectModel:
    """Whiten a gain, by default with its covariance, and weight it."""
    whitener = sensors.compute_whitener() if whitener is None else whitener
    sources = lead_field.sources
    of_sources = np.array([loose[kind] for kind in sources.kinds])[sources.spaces]
    raw = lead_field.pick_gain(sensors.ch_names)
    if lead_field.is_fixed:
        mixing = np.ones((len(sources), 1, 1))
    elif any(loose.values()):
        mixing = _orientation_weights(sources.normals, of_sources)
    else:
        mixing = sources.normals[:, None]
    # Weights and axes are a choice, for which single precision will do. The gain is
    # then computed exactly for what was chosen.
    sample = raw[:, :: 1 + len(sources) // 64].reshape(len(raw), -1)
    unit = np.linalg.norm(whitener @ sample) or 1.0
    gain = np.empty((*mixing.shape[:2], len(whitener)), np.float32)
    _whiten(raw, mixing, whitener / unit, gain, np.float32)
    norms = unit * np.sqrt(np.einsum("soc,soc->s", gain, gain), dtype=float)
    weights, sensitivity = _weigh_depth(norms, depth)
    factors = (weights / sensitivity)[:, None, None]
    gain *= (unit * factors).astype(np.float32)
    rows = gain.reshape(-1, len(whitener))
    axes = _principal_axes(rows)
    # Whitening fixes the axes only up to a rotation, which rounding may decide. Methods
    # that draw random fields would then depend on units and on the EEG reference.
    along = rows[:: 1 + 3 * (len(rows) // 1500)] @ axes
    whitener = (axes * np.where((along * along * along).sum(0) < 0, -1, 1)).T @ whitener
    _whiten(raw, mixing * factors, whitener, gain, float)
    return SubjectModel(
        sensors=sensors,
        lead_field=lead_field,
        whitener=whitener,
        gain=rows,
        sensitivity=sensitivity,
        depth_weights=weights,
        loose=of_sources,
    )


def _weigh_depth(norms: np.ndarray, depth: float) -> tuple[np.ndarray, float]:
    """Find each source's weight, and the median weighted norm, from its gain's norm."""
    visible = norms > 0
    if not visible.any():
        raise ValueError("the forward is zero for all good channels. Compute it again.")
    # The strongest gains are levelled off altogether: a source that touches the skull
    # can have a spurious one, and would then attract all the noise.
    relative = norms / np.quantile(norms[visible], _STRONG_QUANTILE)
    weights = np.clip(relative, 1 / _DEPTH_LIMIT, 1) ** -depth
    if depth:
        weights /= np.maximum(relative, 1)
    weights /= np.median(weights)
    return weights, float(np.median((norms * weights)[visible]))


def _orientation_weights(normals: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Build matrices that scale tangential currents by the root of ``loose``."""
    tangential = np.sqrt(loose)[:, None, None]
    along = normals[:, :, None] * normals[:, None]
    return tangential * np.eye(3) + (1 - tangential) * along


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, places[:-1], places)).tocsr()


def _chunks(length: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, length, _CHUNK)]


def _whiten(
    raw: np.ndarray,
    mixing: np.ndarray,
    whitener: np.ndarray,
    out: np.ndarray,
    dtype: Any,
) -> None:
    """Write (source, orient, axis), from a lead field and (source, orient, 3)."""
    mixing, whitener = mixing.astype(dtype), whitener.astype(dtype)
    for part in _chunks(len(out)):
        columns = raw[:, part].astype(dtype, copy=False).reshape(len(raw), -1)
        whitened = (columns.T @ whitener.T).reshape(-1, raw.shape[2], len(whitener))
        out[part] = mixing[part] @ whitened


def _principal_axes(gain: np.ndarray) -> np.ndarray:
    """Find the (axis, principal axis) of (row, axis), strongest first."""
    gram = np.zeros((gain.shape[1], gain.shape[1]))
    for start in range(0, len(gain), 4 * _CHUNK):
        rows = gain[start : start + 4 * _CHUNK]
        gram += rows.T @ rows
    return np.linalg.eigh(gram)[1][:, ::-1]
