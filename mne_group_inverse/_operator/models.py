"""Each subject's sources and its whitened, weighted gain; and the group of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import logger
from scipy import sparse
from scipy.spatial import KDTree

from .._backends.cpu import kernel
from .._backends.interface import Backend, Resident, T
from .._utils.arguments import check_type, load, name_subject, prefix_errors
from .._utils.findings import Finding, warn
from .._utils.parallel import cached_property
from .head import FSAVERAGES
from .sensors import (
    Sensors,
    channel_indices,
    check_head_position,
    read_covariance,
    type_scale,
)
from .template import KIND_OF_TYPE, Template


@dataclass(eq=False)
class Sources:
    """A forward's source space, without its meshes.

    ``vertices`` are all of the forward's, one array per source space. The other
    arrays describe only the sources at these ``indices`` among them.
    """

    subject: str | None
    kinds: list[str]  # "surface", "volume" or "discrete", per source space
    vertices: list[np.ndarray]
    indices: np.ndarray  # (source,)
    positions: np.ndarray  # (source, 3), in head coordinates
    normals: np.ndarray  # (source, 3)
    template_indices: np.ndarray  # (source,): the nearest row of the template
    #: For each row of the template, the source to interpolate it from, or -1.
    nearest_sources: np.ndarray

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def n_vertices(self) -> int:
        """The number of rows of an estimate."""
        return sum(map(len, self.vertices))

    @property
    def spaces(self) -> np.ndarray:
        """The index of each source's source space."""
        counts = [len(vertices) for vertices in self.vertices]
        return np.repeat(np.arange(len(counts)), counts)[self.indices]

    @cached_property
    def tree(self) -> KDTree:
        """The positions, to search."""
        return KDTree(self.positions)

    def keep(self, kept: np.ndarray) -> Sources:
        """Keep the sources of a mask."""
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return replace(
            self,
            indices=self.indices[kept],
            positions=self.positions[kept],
            normals=self.normals[kept],
            template_indices=self.template_indices[
                kept if len(self.template_indices) else []
            ],
            nearest_sources=renumbered[self.nearest_sources],
        )

    def sites(self, template: Template) -> np.ndarray:
        """Find the template's site of each source."""
        return np.searchsorted(template.sites, self.template_indices)

    def morph_matrix(self, template: Template, interpolate: bool) -> sparse.csr_array:
        """Build the (template's row, estimate's row) that adds up, or interpolates."""
        targets, origins, weights = (
            self.template_indices,
            self.indices,
            np.ones(len(self)),
        )
        if interpolate:
            counts = np.bincount(targets, minlength=template.n_vertices)
            empty = template.sites[(counts == 0)[template.sites]]
            empty = empty[self.nearest_sources[empty] >= 0]
            weights = np.r_[1 / counts[targets], np.ones(len(empty))]
            targets = np.r_[targets, empty]
            origins = np.r_[origins, origins[self.nearest_sources[empty]]]
        shape = template.n_vertices, self.n_vertices
        return sparse.csr_array((weights, (targets, origins)), shape)


# Which sources a label holds.


def indices_in_label(label: Any, space: Template | Sources, name: str) -> np.ndarray:
    """Find the rows that lie in a label, of an estimate on some vertices."""
    check_type(label, (mne.Label, mne.BiHemiLabel), name, "a Label")
    if space.kinds[0] != "surface":
        raise ValueError("Labels need a source space with cortical surfaces.")
    subjects = {label.subject, space.subject}
    is_nested = subjects <= FSAVERAGES and _covers(label.subject, space)
    if None not in subjects and len(subjects) > 1 and not is_nested:
        raise ValueError(
            f"{name} must be a label of {space.subject!r}, got a label of "
            f"{label.subject!r}. Use Label.morph."
        )
    rows = []
    for half in (label.lh, label.rh) if label.hemi == "both" else (label,):
        hemi = ("lh", "rh").index(half.hemi)
        inside = np.flatnonzero(np.isin(space.vertices[hemi], half.vertices))
        rows.append(inside + hemi * len(space.vertices[0]))
    return np.concatenate(rows)


def _covers(subject: str, space: Template | Sources) -> bool:
    """Tell whether one of the fsaverages has all of a source space's vertices."""
    n_vertices = 10 * 4 ** int(subject.removeprefix("fsaverage") or 7) + 2
    return all(vertices.max(initial=0) < n_vertices for vertices in space.vertices[:2])


# What is kept of a forward solution.


@dataclass(eq=False)
class LeadField:
    """A forward without its meshes, held once for all subjects that share it."""

    sources: Sources
    ch_names: list[str]
    gain: np.ndarray  # (channel, source, 3) in head coordinates; (..., 1) if fixed
    head_pose: np.ndarray | None = None  # the device-to-head matrix, if it is known
    mri_to_head: np.ndarray | None = None

    def __post_init__(self) -> None:
        # FIF files are big-endian, which BLAS would have to convert in every product.
        self.gain = self.gain.astype(self.gain.dtype.newbyteorder("="), copy=False)

    @property
    def is_fixed(self) -> bool:
        """Whether the forward has one orientation per source."""
        return self.gain.shape[2] == 1

    def without_gain(self) -> LeadField:
        """Leave out the gain's entries."""
        return replace(self, gain=self.gain[:0].copy())

    def pick_gain(self, ch_names: list[str]) -> np.ndarray:
        """Get the gain of some channels."""
        if ch_names == self.ch_names:
            return self.gain
        return self.gain[channel_indices(self.ch_names, ch_names)]

    def keep(self, kept: np.ndarray) -> LeadField:
        """Keep the sources of a mask."""
        if kept.all():
            return self
        gain = np.ascontiguousarray(self.gain[:, kept])
        return replace(self, sources=self.sources.keep(kept), gain=gain)


def make_lead_field(forward: mne.Forward, ch_names: list[str]) -> LeadField:
    """Copy what is needed of a forward. It is not yet related to a template."""
    src = forward["src"]
    vertices = [np.array(space["vertno"], int) for space in src]
    n_sources = sum(map(len, vertices))
    fixed = mne.forward.is_fixed_orient(forward)
    given = forward["sol"]["data"]
    gain = np.empty((len(ch_names), given.shape[1]), given.dtype.newbyteorder("="))
    order = channel_indices(forward["sol"]["row_names"], ch_names)
    for start in range(0, gain.shape[1], 256):  # in pieces that the cache can transpose
        gain[:, start : start + 256] = given[:, start : start + 256][order]
    if gain.shape[1] != n_sources * (1 if fixed else 3) or any(
        (np.diff(numbers) <= 0).any() for numbers in vertices
    ):
        raise ValueError(
            "the forward's columns do not match its vertices, as happens when a source "
            "space is morphed to a mesh too coarse to keep its vertices distinct. Use "
            "a finer mesh, or the subject's own source space."
        )
    gain = gain.reshape(len(gain), n_sources, -1)
    axes = np.array(forward["source_nn"], float).reshape(n_sources, -1, 3)
    if forward["surf_ori"] and not fixed:
        cartesian = gain.transpose(1, 0, 2) @ axes
        gain = np.ascontiguousarray(cartesian.transpose(1, 0, 2), gain.dtype)
    if fixed or forward["surf_ori"]:
        normals = axes[:, -1].copy()
    else:
        normals = np.concatenate([_patch_normals(space) for space in src])
    sources = Sources(
        subject=src[0].get("subject_his_id"),
        kinds=[KIND_OF_TYPE[space["type"]] for space in src],
        vertices=vertices,
        indices=np.arange(n_sources),
        positions=np.array(forward["source_rr"], float),
        normals=normals,
        template_indices=np.empty(0, int),
        nearest_sources=np.empty(0, int),
    )
    pose = forward["info"]["dev_head_t"]
    matrices = (
        t and np.array(t["trans"], float) for t in (pose, forward["mri_head_t"])
    )
    return LeadField(sources, ch_names, gain, *matrices)


def _patch_normals(space: dict) -> np.ndarray:
    """Average the normals over each source's patch, as ``use_cps=True`` does."""
    if space.get("patch_inds") is None or not len(space["vertno"]):
        return np.array(space["nn"][space["vertno"]], float)
    patches = space["patch_inds"][: len(space["vertno"])]
    sums = np.array([space["nn"][space["pinfo"][patch]].sum(0) for patch in patches])
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)


# One subject's whitened, weighted gain.

# Sources seen more than this many times more weakly than strong ones get no more help;
# otherwise nearly silent ones would explain noise with huge currents.
_DEPTH_LIMIT = 10
_STRONG_QUANTILE = 0.95
_STRONG_SHARE, _MIN_STRONG_AXES = 0.99, 32
#: The axes that the default method uses, at most. Its cost grows with their square,
#: and MEG has about as many patterns above its noise.
MAX_AXES = 64
# Sources at a time: whole temporary gains cost more to allocate than to fill.
_CHUNK = 256


@dataclass(eq=False)
class SubjectModel(Resident):
    """The model ``whitener @ data = sensitivity * gain.T @ x + unit noise``.

    It holds for one trial. ``to_currents`` turns ``x`` into A m. The whitener's rows,
    the *axes*, are the gain's principal components, strongest first. The median
    source's gain has norm 1.
    """

    sensors: Sensors
    lead_field: LeadField
    whitener: np.ndarray  # (axis, channel)
    #: (source * orient, axis), on the first axes. Others are added when they are
    #: needed.
    known_gain: np.ndarray
    axis_powers: np.ndarray  # the squared gain on each axis, summed over the sources
    sensitivity: float
    depth_weights: np.ndarray  # per source, with median 1
    loose: np.ndarray  # per source

    def summary(self) -> dict[str, Any]:
        """Leave out the entries of both gains."""
        gain, lead = self.known_gain[:, :0].copy(), self.lead_field.without_gain()
        return vars(self) | {"known_gain": gain, "lead_field": lead}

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
        return len(self.known_gain) // len(self.depth_weights)

    @property
    def gain(self) -> np.ndarray:
        """The (source * orient, axis) on all axes, in single precision."""
        return self.leading_gain(len(self.whitener))

    def leading_gain(self, count: int) -> np.ndarray:
        """Get it on so many axes."""
        known = self.known_gain
        if known.shape[1] < count:
            further = self._compute_gain(np.s_[known.shape[1] : count], np.s_[:])
            known = self.known_gain = np.hstack(
                [known, further.reshape(len(known), -1)]
            )
        return known if known.shape[1] == count else known[:, :count]

    def patterns(self, sources: np.ndarray) -> np.ndarray:
        """Get a few sources' (source, orient, axis), without computing the others'."""
        count = self.known_gain.shape[1]
        known = self.known_gain.reshape(len(self.sources), -1, count)[sources]
        if count == len(self.whitener):
            return known
        return np.dstack([known, self._compute_gain(np.s_[count:], sources)])

    @property
    def mixing(self) -> np.ndarray:
        """The (source, orient, 3 or 1) that weights the lead field."""
        factors = (self.depth_weights / self.sensitivity)[:, None, None]
        return mix_orientations(self.lead_field, self.loose, self.n_orient) * factors

    @property
    def lead_whitener(self) -> np.ndarray:
        """The whitener on all channels of the lead field."""
        return _on_lead_channels(self.whitener, self.ch_names, self.lead_field)

    def _compute_gain(self, axes: slice, sources: Any) -> np.ndarray:
        raw = self.lead_field.gain[:, sources]
        return whiten_gain(raw, self.mixing[sources], self.lead_whitener[axes])

    @property
    def n_strong_axes(self) -> int:
        """The number of leading axes that hold nearly all of the gain."""
        return _count_strong_axes(self.axis_powers)

    @property
    def moment_scales(self) -> np.ndarray:
        """What undoes the depth weighting, except where it levels off strong gains."""
        return undo_depth(self.depth_weights)

    def on_strong_axes(self) -> SubjectModel:
        """Keep only the axes that hold nearly all of the gain."""
        count = self.n_strong_axes
        return replace(
            self,
            whitener=self.whitener[:count],
            known_gain=np.ascontiguousarray(self.leading_gain(count)),
            axis_powers=self.axis_powers[:count],
        )

    def reweight(self, variances: np.ndarray, depth: float) -> SubjectModel:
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
            known_gain=gain.reshape(self.gain.shape),
            axis_powers=np.einsum("soa,soa->a", gain, gain, dtype=float),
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
        weights = orientation_weights(
            self.sources.normals[sources], self.loose[sources]
        )
        return (factors * weights) @ values

    def predict(self, sources: np.ndarray, currents: np.ndarray) -> np.ndarray:
        """Compute the unprojected sensor data of (source, orient, time) in A m."""
        lead, n_times = self.lead_field, currents.shape[-1]
        if lead.gain.shape[2] > self.n_orient:
            currents = self.sources.normals[sources, :, None] * currents
        fields = np.zeros((len(lead.gain), n_times))
        has_all = np.array_equal(sources, np.arange(len(self.sources)))
        for part in _chunks(len(sources)):
            gain = lead.gain[:, part] if has_all else lead.gain.take(sources[part], 1)
            gain = gain.astype(float, copy=False)
            fields += gain.reshape(len(gain), -1) @ currents[part].reshape(-1, n_times)
        return fields[channel_indices(lead.ch_names, self.ch_names)]

    def plain_gain(self, whitener: np.ndarray) -> np.ndarray:
        """Compute the unweighted (source * orient, axis) for any (axis, channel)."""
        gain = self.lead_field.pick_gain(self.ch_names)
        if gain.shape[2] > self.n_orient:
            gain = np.einsum("csk,sk->cs", gain, self.sources.normals)
        return gain.reshape(len(gain), -1).T @ whitener.T

    def sample_gain(self, step: int, picks: np.ndarray) -> np.ndarray:
        """Get some channels' raw (channel, source, orient) of every so many sources."""
        rows = np.array(channel_indices(self.lead_field.ch_names, self.ch_names))[picks]
        return self.lead_field.gain.take(np.arange(0, len(self.sources), step), 1)[
            rows
        ].astype(float)

    def without(self, patterns: np.ndarray) -> SubjectModel:
        """Tell MNE of more (channel, pattern) to project out."""
        return replace(self, sensors=self.sensors.without(patterns))

    def unweighted_gain(self, sources: np.ndarray, n_axes: int) -> np.ndarray:
        """Undo the weighting of some sources' gain, as (source, orient, axis)."""
        gain = self.leading_gain(n_axes).reshape(len(self.sources), self.n_orient, -1)
        gain = gain[sources] / self.depth_weights[sources, None, None]
        if self.n_orient == 1:
            return gain
        loose = self.loose[sources]
        inverse = np.divide(1, loose, np.zeros(len(loose)), where=loose > 0)
        return orientation_weights(self.sources.normals[sources], inverse) @ gain

    def weighting(self) -> sparse.csr_array:
        """Build the (row, row) that weights orientations for ``loose``."""
        if self.n_orient == 1:
            return sparse.eye_array(len(self.sources), format="csr")
        blocks = orientation_weights(self.sources.normals, self.loose)
        return _block_diagonal(blocks)

    def factor_on_rows(self, kind: str, factor: sparse.csr_array) -> sparse.csr_array:
        """Give a factor on the sources a row per orientation; see ``FactorKind``."""
        if kind == "rows" or self.n_orient == 1:
            return factor
        if kind == "normal":
            return _block_diagonal(self.sources.normals[..., None]) @ factor
        return self.weighting() @ sparse.kron(factor, sparse.eye_array(3), "csr")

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
        evoked = like.copy()
        if len(picks) < len(like.ch_names):
            evoked.pick(sorted(picks), verbose=False)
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
    sources, raw = lead_field.sources, lead_field.gain
    of_sources = np.array([loose[kind] for kind in sources.kinds])[sources.spaces]
    mixing = mix_orientations(lead_field, of_sources, 3 if any(loose.values()) else 1)
    wide = _on_lead_channels(whitener, sensors.ch_names, lead_field)

    # Weights and axes are a choice, for which single precision will do. The gain is
    # then computed exactly for what was chosen, on the axes that are usually needed.
    sample = raw[:, :: 1 + len(sources) // 64].reshape(len(raw), -1)
    unit = np.linalg.norm(wide @ sample) or 1.0
    rough = whiten_gain(raw, mixing, wide / unit, np.float32)
    norms = unit * np.sqrt(np.einsum("soc,soc->s", rough, rough), dtype=float)
    weights, sensitivity = _weigh_depth(norms, depth)
    factors = (weights / sensitivity)[:, None, None]
    rough *= (unit * factors).astype(np.float32)
    powers, axes = _principal_axes(rough.reshape(-1, len(whitener)))
    count = min(_count_strong_axes(powers), MAX_AXES)
    gain = whiten_gain(raw, mixing * factors, axes.T[:count] @ wide).reshape(-1, count)
    powers[:count] = np.einsum("ij,ij->j", gain, gain, dtype=float)
    parts = axes.T @ whitener, gain, powers, sensitivity, weights, of_sources
    return SubjectModel(sensors, lead_field, *parts)


class Weighting(NamedTuple):
    """An operator's ``loose`` for each kind of source space, and its ``depth``."""

    loose: dict[str, float]
    depth: float

    def rewhiten(
        self, model: SubjectModel, whitener: np.ndarray | None
    ) -> SubjectModel:
        """Make a subject's model again, with another (axis, channel) or its own."""
        return make_subject_model(model.sensors, model.lead_field, *self, whitener)


def _count_strong_axes(powers: np.ndarray) -> int:
    held = np.cumsum(powers) / powers.sum()
    count = max(1 + int(np.searchsorted(held, _STRONG_SHARE)), _MIN_STRONG_AXES)
    return min(count, len(held))


def _on_lead_channels(
    whitener: np.ndarray, ch_names: list[str], lead_field: LeadField
) -> np.ndarray:
    wide = np.zeros((len(whitener), len(lead_field.ch_names)))
    wide[:, channel_indices(lead_field.ch_names, ch_names)] = whitener
    return wide


def mix_orientations(lead: LeadField, loose: np.ndarray, n_orient: int) -> np.ndarray:
    """Give the (source, orient, 3 or 1) that makes a gain of a lead field."""
    if lead.is_fixed:
        return np.ones((len(loose), 1, 1))
    normals = lead.sources.normals
    return orientation_weights(normals, loose) if n_orient == 3 else normals[:, None]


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


def undo_depth(weights: np.ndarray) -> np.ndarray:
    """Invert depth weights, except where they level off strong gains."""
    return 1 / np.maximum(weights, np.quantile(weights, 0.05))


def orientation_weights(normals: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Build matrices that scale tangential currents by the square root of ``loose``."""
    tangential = np.sqrt(loose)[:, None, None]
    along = normals[:, :, None] * normals[:, None]
    return tangential * np.eye(3) + (1 - tangential) * along


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, places[:-1], places)).tocsr()


def _chunks(length: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, length, _CHUNK)]


def whiten_gain(
    raw: np.ndarray, mixing: np.ndarray, whitener: np.ndarray, dtype: Any = float
) -> np.ndarray:
    """Make (source, orient, axis) from a lead field, computing in some precision."""
    out = np.empty((*mixing.shape[:2], len(whitener)), np.float32)
    mixing, whitener = np.ascontiguousarray(mixing, dtype), whitener.astype(dtype)
    for part in _chunks(len(out)):
        columns = raw[:, part].astype(dtype, copy=False).reshape(len(raw), -1)
        _mix(mixing[part], columns.T @ whitener.T, out[part])
    return out


@kernel
def _mix(mixing: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Write ``mixing @ rows`` for each source, which has one row or three."""
    count = mixing.shape[2]
    for source in range(len(out)):
        first = count * source
        x, y, z = rows[first], rows[first + count // 2], rows[first + count - 1]
        for orient in range(out.shape[1]):
            weights, mixed = mixing[source, orient], out[source, orient]
            if count == 1:
                mixed[:] = weights[0] * x
                continue
            a, b, c = weights[0], weights[1], weights[2]
            for axis in range(len(mixed)):
                mixed[axis] = a * x[axis] + b * y[axis] + c * z[axis]


def _principal_axes(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the falling powers, and the (axis, principal axis), of (row, axis)."""
    gram = np.zeros((gain.shape[1], gain.shape[1]))
    for start in range(0, len(gain), 4 * _CHUNK):
        rows = gain[start : start + 4 * _CHUNK]
        gram += rows.T @ rows
    powers, axes = np.linalg.eigh(gram)
    # Whitening fixes the axes only up to a rotation, which rounding may decide. Methods
    # that draw random fields would then depend on units and on the EEG reference.
    along = gain[:: 1 + 3 * (len(gain) // 1500)] @ axes
    axes *= np.where((along * along * along).sum(0) < 0, -1, 1)
    # Single precision does not resolve the weakest powers, which may come out negative.
    return np.maximum(powers[::-1], 1e-12 * powers[-1]), axes[:, ::-1]


# The subjects of an operator, and the template that ties them together.


@dataclass(eq=False)
class Group:
    """What a ``GroupInverse`` holds, or some of its subjects.

    Subjects with the same forward and sensors share one ``SubjectModel``.
    """

    subjects: list[SubjectModel]
    optional_template: Template | None
    identities: list[dict[str, str]]  # see ``identify``
    loose: dict[str, float]
    depth: float
    keys: list[str] | None = None  # those of the user's dicts
    #: Each subject's place in the user's lists.
    numbers: list[int] = field(default_factory=list)
    n_in_operator: int = 0  # the length of those lists

    def __post_init__(self) -> None:
        self.numbers = self.numbers or list(range(len(self.subjects)))
        self.n_in_operator = self.n_in_operator or len(self.subjects)

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def has_template(self) -> bool:
        """Whether the subjects' sources are related."""
        return self.optional_template is not None

    @property
    def template(self) -> Template:
        """The common source space."""
        if self.optional_template is None:
            raise ValueError(
                "This needs a template, but the operator was made with src=False. "
                "Pass the template's source space as src to make_group_inverse."
            )
        return self.optional_template

    @property
    def weighting(self) -> Weighting:
        """How the gains are weighted."""
        return Weighting(self.loose, self.depth)

    @property
    def names(self) -> list[str | None]:
        """The FreeSurfer subject of each forward."""
        return [model.sources.subject for model in self.subjects]

    @property
    def findings(self) -> list[Finding]:
        """What was found when the operator was made."""
        return self.assign(model.findings for model in self.subjects)

    def label(self, index: int) -> str:
        """Refer to a subject in a message."""
        return name_subject(self.numbers[index], self.title(index))

    def label_all(self, indices: Sequence[int]) -> str:
        """Refer to several subjects in a message."""
        if len(indices) == len(self) > 4:
            return "Every subject"
        more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
        return ", ".join(map(self.label, indices[:10])) + more

    def report(self, findings: Iterable[Finding]) -> None:
        """Warn of findings, or log them; only once of what several subjects have."""
        subjects: dict[tuple[str, bool], list[int | None]] = {}
        for finding in dict.fromkeys(findings):
            key = finding.text, finding.is_warning
            subjects.setdefault(key, []).append(finding.subject)
        for (text, is_warning), numbers in subjects.items():
            if None not in numbers:
                indices = [self.numbers.index(n) for n in numbers if n is not None]
                text = f"{self.label_all(indices)}: {text}"
            if is_warning:
                warn(text)
            else:
                logger.info("    %s", text)

    def assign(self, findings: Iterable[Iterable[Finding]]) -> list[Finding]:
        """Join each subject's findings, and mark whose they are."""
        return [
            replace(finding, subject=number)
            for number, of_subject in zip(self.numbers, findings, strict=True)
            for finding in of_subject
        ]

    def title(self, index: int) -> str | None:
        """Get the name that the user knows a subject by, if any."""
        return self.keys[index] if self.keys else self.subjects[index].sources.subject

    @property
    def distinct_titles(self) -> list[str]:
        """The subjects' names; their numbers if those do not tell them apart."""
        names = list(map(self.title, range(len(self))))
        if None in names or len(set(names)) < len(names):
            return [f"Subject {index}" for index in range(len(names))]
        return list(map(str, names))

    def keys_for(self, given: Sequence[Hashable]) -> Sequence[Hashable] | None:
        """Find the subjects' keys in a user's dict; None if only its order can tell."""
        if self.keys is None and set(given) == set(self.names):
            return self.names
        return self.keys

    def prefix_errors(self, index: int) -> AbstractContextManager:
        """Put a subject in front of the message of any error about its inputs."""
        return prefix_errors(self.numbers[index], self.title(index))

    def pick(self, indices: Sequence[int]) -> Group:
        """Keep some subjects."""
        return replace(
            self,
            subjects=[self.subjects[index] for index in indices],
            identities=[self.identities[index] for index in indices],
            keys=self.keys and [self.keys[index] for index in indices],
            numbers=[self.numbers[index] for index in indices],
        )

    def without_caches(self) -> Group:
        """Leave out what the template has computed, which is too large to send."""
        template = self.optional_template
        return replace(self, optional_template=template and replace(template))

    def map_models(
        self, function: Callable[[SubjectModel], T], backend: Backend
    ) -> list[T]:
        """Compute something for each subject; only once for those who share a model."""
        distinct = list(dict.fromkeys(self.subjects))
        found = dict(zip(distinct, backend.host.map(function, distinct), strict=True))
        return [found[model] for model in self.subjects]

    def on_strong_axes(self, backend: Backend) -> Group:
        """Keep, of each subject, the axes that hold nearly all of the gain."""
        reduced = self.map_models(SubjectModel.on_strong_axes, backend)
        return replace(self, subjects=reduced)


def find_swap(
    given: list[dict[str, str]], expected: list[dict[str, str]]
) -> tuple[int, int, str] | None:
    """Find a subject that bears another's identity, that other, and the evidence."""
    for index, (marks, rightful) in enumerate(zip(given, expected, strict=True)):
        for key, mark in marks.items():
            others = [other.get(key) for other in expected]
            if rightful.get(key, mark) != mark and mark in others:
                return index, others.index(mark), key
    return None
