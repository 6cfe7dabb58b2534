"""Fitting the template to a subject's head, so that MEG needs no MRI."""

import shutil
import tempfile
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform

from .. import _fsaverage
from .scalp import SIZES, heights

_FIDUCIALS = {FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA}
#: Chosen: fewer points on the scalp do not outweigh the errors of three fiducials.
_LEAST_POINTS = 15
_STRAY = 0.015  # a digitised point that is further from the fitted scalp is left out
#: Chosen: heads' shapes leave a median of 2 to 4 mm, and few fiducials 20 mm.
_POOR_SCALP, _POOR_FIDUCIAL = 0.006, 0.025


@dataclass
class HeadFit:
    """The template is scaled, and then moved to the subject's head."""

    trans: mne.Transform  # from the head to the scaled template's MRI coordinates
    scale: float
    doubts: tuple[tuple[str, str], ...]

    def from_template(self, points: np.ndarray) -> np.ndarray:
        """Move points from the template's head coordinates to the subject's."""
        in_mri = self.scale * apply_trans(_fsaverage.read_trans(), points)
        return apply_trans(invert_transform(self.trans), in_mri)

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Move them back."""
        in_mri = apply_trans(self.trans, points) / self.scale
        return apply_trans(invert_transform(_fsaverage.read_trans()), in_mri)


def why_not_fitted(info: mne.Info) -> str | None:
    """Tell what is missing to place the head among the MEG sensors, if anything."""
    idents = {p["ident"] for p in _points(info, FIFF.FIFFV_POINT_CARDINAL)}
    if not idents >= _FIDUCIALS:
        return "the nasion and both ears are not digitised, in head coordinates"
    pose = info["dev_head_t"]
    if pose is None or np.allclose(pose["trans"], np.eye(4)):
        return "the head's position among the sensors, dev_head_t, is not known"
    return None


def fit_head(info: mne.Info, with_electrodes: bool) -> HeadFit:
    """Coregister by the fiducials, and then by the shape of the head if it is known."""
    kinds = [FIFF.FIFFV_POINT_EXTRA] + [FIFF.FIFFV_POINT_EEG] * with_electrodes
    shape = np.reshape([p["r"] for kind in kinds for p in _points(info, kind)], (-1, 3))
    shape = shape[np.isfinite(shape).all(axis=1) & shape.any(axis=1)]
    marks = {p["ident"]: p["r"] for p in _points(info, FIFF.FIFFV_POINT_CARDINAL)}
    has_shape = len(shape) >= _LEAST_POINTS
    lpa, nasion, rpa = fiducials = np.array([marks[k] for k in sorted(_FIDUCIALS)])
    montage = mne.channels.make_dig_montage(
        None, nasion, lpa, rpa, shape if has_shape else None, coord_frame="head"
    )
    digitised = mne.create_info(1, 1.0).set_montage(montage)
    with tempfile.TemporaryDirectory() as subjects_dir:
        (folder := Path(subjects_dir, "fsaverage", "bem")).mkdir(parents=True)
        for name in ("fsaverage-head.fif", "fsaverage-fiducials.fif"):
            shutil.copyfile(str(files("mne") / "data/fsaverage" / name), folder / name)
        coreg = mne.coreg.Coregistration(digitised, "fsaverage", subjects_dir)
        coreg.set_scale_mode("uniform").fit_fiducials()
        if has_shape:
            coreg.fit_icp(nasion_weight=2.0)
            if (coreg.compute_dig_mri_distances() < _STRAY).sum() >= _LEAST_POINTS:
                coreg.omit_head_shape_points(_STRAY).fit_icp(nasion_weight=2.0)
    fit = HeadFit(coreg.trans, float(coreg.scale[0]), ())
    if not SIZES[0] < fit.scale < SIZES[1]:
        raise ValueError(
            f"the digitised head is {fit.scale:.2g} times the template's size. Its "
            "points must be in metres."
        )
    theirs = fit.scale * np.array([point["r"] for point in coreg.fiducials.dig])
    worst = np.linalg.norm(apply_trans(fit.trans, fiducials) - theirs, axis=1).max()
    gaps = np.abs(heights(fit.to_template(shape))) * fit.scale if has_shape else [0]
    if np.median(gaps) > _POOR_SCALP or worst > _POOR_FIDUCIAL:
        misfit = f"{1e3 * worst:.0f} mm at the worst fiducial"
        if has_shape:
            misfit += f", and {1e3 * np.median(gaps):.0f} mm on the scalp"
        message = (
            f"the template fits the head poorly: by {misfit}. Look at the digitised "
            "points with mne.viz.plot_alignment."
        )
        fit.doubts += (("poor_head_fit", message),)
    if not has_shape:
        message = (
            "the head's shape is not digitised, so the template is fitted to the "
            "fiducials alone. Sources may be a further centimetre off."
        )
        fit.doubts += (("fiducials_alone", message),)
    return fit


def _points(info: mne.Info, kind: int) -> list[dict]:
    return [
        point
        for point in info["dig"] or ()
        if point["kind"] == kind and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    ]
