"""A subject as MNE's own objects, for the methods that MNE computes."""

from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from .models import LeadField, Sources, SubjectModel
from .template import KIND_OF_TYPE

_SILENT = 1e-7  # of the median gain, as at the centre of a sphere


class MneModel(NamedTuple):
    """The arguments that MNE's inverse operators and beamformers have in common."""

    info: mne.Info
    forward: mne.Forward
    noise_cov: mne.Covariance
    rank: dict[str, int]
    #: A mask of the sources in the forward. MNE divides by zero for those with no
    #: field.
    audible: np.ndarray

    def expand(self, data: np.ndarray, n_orient: int) -> np.ndarray:
        """Put an estimate of MNE's on all (source, orient, time)."""
        full = np.zeros((len(self.audible), n_orient, data.shape[-1]))
        full[self.audible] = data.reshape(-1, *full.shape[1:])
        return full


def make_mne_model(model: SubjectModel) -> MneModel:
    """Describe a subject to MNE."""
    norms = np.linalg.norm(model.gain.reshape(len(model.sources), -1), axis=1)
    audible, (info, noise_cov) = norms > _SILENT, model.sensors.to_mne()
    forward = _forward(model.lead_field.keep(audible), info)
    return MneModel(info, forward, noise_cov, model.sensors.rank_for_mne, audible)


def make_source_spaces(sources: Sources) -> mne.SourceSpaces:
    """Make source spaces that have only the vertices in use, and no meshes."""
    type_of_kind = {kind: name for name, kind in KIND_OF_TYPE.items()}
    sides = FIFF.FIFFV_MNE_SURF_LEFT_HEMI, FIFF.FIFFV_MNE_SURF_RIGHT_HEMI
    numbers, spaces = np.concatenate(sources.vertices)[sources.indices], []
    for index, kind in enumerate(sources.kinds):
        inside, is_surface = sources.spaces == index, kind == "surface"
        vertices = numbers[inside]
        size = int(sources.vertices[index].max(initial=0)) + 1
        points, normals = np.zeros((size, 3)), np.tile([0.0, 0, 1], (size, 1))
        points[vertices] = sources.positions[inside]
        normals[vertices] = sources.normals[inside]
        spaces.append(
            dict.fromkeys(
                (
                    "tris",
                    "use_tris",
                    "nearest",
                    "nearest_dist",
                    "pinfo",
                    "patch_inds",
                    "dist",
                    "dist_limit",
                )
            )
            | {
                "type": type_of_kind[kind],
                "id": sides[index] if is_surface else FIFF.FIFFV_MNE_SURF_UNKNOWN,
                "np": size,
                "nuse": len(vertices),
                "ntri": 0,
                "nuse_tri": 0,
                "vertno": vertices,
                "inuse": np.bincount(vertices, minlength=size),
                "rr": points,
                "nn": normals,
                "coord_frame": FIFF.FIFFV_COORD_HEAD,
                "subject_his_id": sources.subject,
            }
        )
    return mne.SourceSpaces(spaces)


def replace_gain(forward: mne.Forward, gain: np.ndarray) -> None:
    """Give a forward that was never converted another (channel, 3 * source) gain."""
    forward["sol"]["data"], forward["_orig_sol"] = gain, gain


def _forward(lead_field: LeadField, info: mne.Info) -> mne.Forward:
    """Rebuild as much of a Forward as MNE's inverse methods read."""
    sources, fixed = lead_field.sources, lead_field.is_fixed
    gain = lead_field.pick_gain(info.ch_names).reshape(len(info.ch_names), -1).copy()
    orientation = FIFF.FIFFV_MNE_FIXED_ORI if fixed else FIFF.FIFFV_MNE_FREE_ORI
    axes = sources.normals if fixed else np.tile(np.eye(3), (len(sources), 1))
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
            "src": make_source_spaces(sources),
            "sol": solution,
            "sol_grad": None,
            "source_ori": orientation,
            "surf_ori": fixed,
            "source_rr": sources.positions,
            "source_nn": axes,
            "nsource": len(sources),
            "nchan": len(gain),
            "coord_frame": FIFF.FIFFV_COORD_HEAD,
            "mri_head_t": mne.Transform("mri", "head", lead_field.mri_to_head),
            # MNE has no public way to make a Forward from a gain, and converts
            # orientations from these. No other private key of MNE's is used.
            "_orig_sol": gain,
            "_orig_source_ori": orientation,
        }
    )
