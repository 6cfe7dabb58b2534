"""What is kept of a forward solution."""

from dataclasses import dataclass, replace

import mne
import numpy as np
from mne.io.constants import FIFF

from .sensors import channel_indices

KIND_OF_TYPE = {"surf": "surface", "vol": "volume", "discrete": "discrete"}


@dataclass(eq=False)
class LeadField:
    """A forward without its meshes, held once for all subjects that share it.

    ``vertices`` are all of the forward's, one array per source space. The other
    arrays describe only the sources at ``rows`` of an estimate on those vertices.
    """

    subject: str | None
    kinds: list[str]
    vertices: list[np.ndarray]
    rows: np.ndarray
    ch_names: list[str]
    gain: np.ndarray  # (channel, source, 3) in head coordinates; (..., 1) if fixed
    positions: np.ndarray
    normals: np.ndarray
    anchors: np.ndarray  # the nearest row of the template
    donors: np.ndarray  # per row of the template, the source to interpolate, or -1

    @property
    def is_fixed(self) -> bool:
        """Whether the forward has one orientation per source."""
        return self.gain.shape[2] == 1

    @property
    def spaces(self) -> np.ndarray:
        """The index of each source's source space."""
        counts = [len(vertices) for vertices in self.vertices]
        return np.repeat(np.arange(len(counts)), counts)[self.rows]

    def pick_gain(self, ch_names: list[str]) -> np.ndarray:
        """Get the gain of some channels."""
        if ch_names == self.ch_names:
            return self.gain
        return self.gain[channel_indices(self.ch_names, ch_names)]

    def keep(self, kept: np.ndarray) -> "LeadField":
        """Keep the sources of a mask."""
        if kept.all():
            return self
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return replace(
            self,
            rows=self.rows[kept],
            gain=np.ascontiguousarray(self.gain[:, kept]),
            positions=self.positions[kept],
            normals=self.normals[kept],
            anchors=self.anchors[kept],
            donors=renumbered[self.donors],
        )

    def to_forward(self, info: mne.Info) -> mne.Forward:
        """Rebuild as much of a Forward as MNE's inverse methods read."""
        gain = self.pick_gain(info.ch_names).reshape(len(info.ch_names), -1).copy()
        type_of_kind = {kind: name for name, kind in KIND_OF_TYPE.items()}
        spaces = []
        for index, kind in enumerate(self.kinds):
            own = self.spaces == index
            count = int(own.sum())
            spaces.append(
                {
                    "type": type_of_kind[kind],
                    "np": count,
                    "nuse": count,
                    "vertno": np.arange(count),
                    "inuse": np.ones(count, int),
                    "rr": self.positions[own],
                    "nn": self.normals[own],
                    "coord_frame": FIFF.FIFFV_COORD_HEAD,
                    "subject_his_id": self.subject,
                }
            )
        fixed = self.is_fixed
        orientation = FIFF.FIFFV_MNE_FIXED_ORI if fixed else FIFF.FIFFV_MNE_FREE_ORI
        axes = self.normals if fixed else np.tile(np.eye(3), (len(self.rows), 1))
        solution = {
            "data": gain,
            "nrow": gain.shape[0],
            "ncol": gain.shape[1],
            "row_names": list(info.ch_names),
            "col_names": [],
        }
        return mne.Forward(
            {
                "info": info.copy(),
                "src": mne.SourceSpaces(spaces),
                "sol": solution,
                "sol_grad": None,
                "_orig_sol": gain,
                "source_ori": orientation,
                "_orig_source_ori": orientation,
                "surf_ori": fixed,
                "source_rr": self.positions,
                "source_nn": axes,
                "nsource": len(self.rows),
                "nchan": len(gain),
                "coord_frame": FIFF.FIFFV_COORD_HEAD,
                "mri_head_t": mne.Transform("mri", "head"),
            }
        )


def make_lead_field(forward: mne.Forward, ch_names: list[str]) -> LeadField:
    """Copy what is needed of a forward. It is not yet related to a template."""
    src = forward["src"]
    vertices = [np.array(space["vertno"], int) for space in src]
    n_sources = sum(map(len, vertices))
    fixed = mne.forward.is_fixed_orient(forward)
    gain = forward["sol"]["data"][
        channel_indices(forward["sol"]["row_names"], ch_names)
    ]
    if gain.shape[1] != n_sources * (1 if fixed else 3) or any(
        (np.diff(own) <= 0).any() for own in vertices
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
    return LeadField(
        subject=src[0].get("subject_his_id"),
        kinds=[KIND_OF_TYPE[space["type"]] for space in src],
        vertices=vertices,
        rows=np.arange(n_sources),
        ch_names=ch_names,
        gain=gain,
        positions=np.array(forward["source_rr"], float),
        normals=normals,
        anchors=np.empty(0, int),
        donors=np.empty(0, int),
    )


def _patch_normals(space: dict) -> np.ndarray:
    """Average the normals over each source's patch, as ``use_cps=True`` does."""
    if space.get("patch_inds") is None or not len(space["vertno"]):
        return np.array(space["nn"][space["vertno"]], float)
    patches = space["patch_inds"][: len(space["vertno"])]
    sums = np.array([space["nn"][space["pinfo"][patch]].sum(0) for patch in patches])
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)
