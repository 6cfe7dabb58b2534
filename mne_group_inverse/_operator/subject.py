"""One subject's whitened, weighted gain."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from .._caching import cached_property
from .for_mne import MneModel, make_mne_model
from .lead_field import LeadField
from .reading import load
from .sensors import Sensors, channel_indices, read_covariance
from .sources import Sources

# Sources seen more than this many times more weakly than strong ones get no more help;
# otherwise nearly silent ones would explain noise with huge currents.
_DEPTH_LIMIT = 10
_STRONG_QUANTILE = 0.95
_STRONG_SHARE, _MIN_STRONG_AXES = 0.99, 32
_CHUNK = 512  # rows at a time: whole temporary gains cost more to allocate than to fill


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
        shares = np.cumsum(self.axis_powers) / self.axis_powers.sum()
        count = max(1 + int(np.searchsorted(shares, _STRONG_SHARE)), _MIN_STRONG_AXES)
        return min(count, len(shares))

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

    def to_currents(self, sources: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Undo the weighting of (source, orient, time)."""
        if self.n_orient == 3:
            normals = self.sources.normals[sources]
            values = _orientation_weights(normals, self.loose[sources]) @ values
        return values * self.depth_weights[sources, None, None]

    def predict(self, sources: np.ndarray, currents: np.ndarray) -> np.ndarray:
        """Compute the unprojected sensor data of (source, orient, time) in A m."""
        gain = self.lead_field.pick_gain(self.sensors.ch_names)[:, sources]
        if gain.shape[2] > self.n_orient:
            gain = np.einsum("csk,sk->cs", gain, self.sources.normals[sources])
        flat = currents.reshape(-1, currents.shape[-1])
        return gain.reshape(len(gain), len(flat)) @ flat

    def read_evoked(self, evoked: mne.Evoked) -> np.ndarray:
        """Check that an Evoked agrees with the model, and get its (channel, time)."""
        return self.sensors.read(evoked)

    def read_covariance(self, cov: Any, what: str) -> np.ndarray:
        """Get the (channel, channel) of a user's Covariance, or of its file."""
        cov = load(cov, mne.Covariance, mne.read_cov, what)
        return read_covariance(cov, self.ch_names, what)

    def to_evoked(self, data: np.ndarray, like: mne.Evoked) -> mne.Evoked:
        """Project (channel, time), and wrap it like the used channels of an Evoked."""
        used = [name for name in like.ch_names if name in self.ch_names]
        evoked = like.copy().pick(used, verbose=False)
        evoked.apply_proj(verbose=False)  # only to mark the projectors as applied
        evoked.data = (
            self.sensors.projector[channel_indices(self.ch_names, used)] @ data
        )
        return evoked

    def to_mne(self) -> MneModel:
        """Describe the subject to MNE."""
        return make_mne_model(self.sensors, self.lead_field)


def make_subject_model(
    sensors: Sensors, lead_field: LeadField, loose: dict[str, float], depth: float
) -> SubjectModel:
    """Whiten a gain, and weight it for orientation and depth."""
    whitener = sensors.compute_whitener()
    sources = lead_field.sources
    of_sources = np.array([loose[kind] for kind in sources.kinds])[sources.spaces]
    raw = lead_field.pick_gain(sensors.ch_names).transpose(1, 2, 0)
    if any(loose.values()):
        mixing = _orientation_weights(sources.normals, of_sources)
    else:
        mixing = sources.normals[:, None]
    n_orient = mixing.shape[1]
    gain = np.empty((len(raw), n_orient, len(whitener)))
    for part in _chunks(len(raw)):
        mixed = raw[part] if lead_field.is_fixed else mixing[part] @ raw[part].copy()
        whitened = mixed.reshape(-1, raw.shape[2]) @ whitener.T
        gain[part] = whitened.reshape(-1, *gain.shape[1:])
    norms = np.sqrt(np.einsum("soc,soc->s", gain, gain))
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
    sensitivity = float(np.median((norms * weights)[visible]))
    gain *= (weights / sensitivity)[:, None, None]
    rotation, rotated = _principal_axes(gain.reshape(-1, len(whitener)))
    return SubjectModel(
        sensors=sensors,
        lead_field=lead_field,
        whitener=rotation.T @ whitener,
        gain=rotated,
        sensitivity=sensitivity,
        depth_weights=weights,
        loose=of_sources,
    )


def _orientation_weights(normals: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Build matrices that scale tangential currents by the root of ``loose``."""
    tangential = np.sqrt(loose)[:, None, None]
    along = normals[:, :, None] * normals[:, None]
    return tangential * np.eye(3) + (1 - tangential) * along


def _chunks(length: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, length, _CHUNK)]


def _principal_axes(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose axes that depend on the gain alone, strongest first; also turn the gain.

    Whitening fixes them only up to a rotation, which rounding may decide. Methods
    that draw random fields would then depend on units and on the EEG reference.
    """
    axes = np.linalg.eigh(gain.T @ gain)[1][:, ::-1].copy()
    rotated, skew = np.empty(gain.shape, np.float32), np.zeros(len(axes))
    for part in _chunks(len(gain)):
        rotated[part] = along = gain[part] @ axes
        skew += np.einsum("ij,ij->j", along * along, along)
    signs = np.where(skew < 0, -1, 1).astype(np.float32)
    rotated *= signs
    return axes * signs, rotated
