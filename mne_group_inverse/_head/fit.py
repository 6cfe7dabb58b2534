"""Fitting the template's scalp to a subject's head, in head coordinates and metres."""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from .._operator import fsaverage

#: Chosen: a point that is further from the scalp is not on this head.
FAR = 0.025
#: Heads, beside the template's: a newborn's circumference is 0.6 of an adult's.
SIZES = (0.55, 1.25)
_SCATTER = 0.004  # of digitised points about the scalp
# How much heads differ from the template's, typically, once their size is about right.
_SHIFT, _GROWTH = 0.01, 0.1


def heights(points: np.ndarray) -> np.ndarray:
    """Measure how far points lie above the scalp; below it, the height is negative."""
    tree, normals = _scalp()
    gaps, nearest = tree.query(points)
    above = ((points - tree.data[nearest]) * normals[nearest]).sum(axis=1)
    return np.where(gaps > FAR, np.copysign(gaps, above), above)


def project(points: np.ndarray) -> np.ndarray:
    """Move points onto the scalp."""
    tree, normals = _scalp()
    for _ in range(3):
        points = points - heights(points)[:, None] * normals[tree.query(points)[1]]
    return points


def fit_to_scalp(points: np.ndarray) -> tuple[float, np.ndarray]:
    """Find the scale, and then the shift, that put points on the scalp.

    They are not turned, since a head is too round to tell by how much.
    """
    scalp, radii = _scalp()[0].data, np.linalg.norm(points, axis=1)
    reaches = np.linalg.norm(scalp, axis=1)
    behind = (points @ (scalp / reaches[:, None]).T).argmax(axis=1)
    size, centre = np.median(reaches[behind] / radii), scalp.mean(axis=0)

    def transform(change: np.ndarray) -> tuple[float, np.ndarray]:
        growth = np.exp(_GROWTH * change[0])
        return float(size * growth), (1 - growth) * centre + _SHIFT * change[1:]

    def misfit(change: np.ndarray) -> np.ndarray:
        scale, shift = transform(change)
        return np.r_[heights(scale * points + shift) / _SCATTER, change]

    return transform(least_squares(misfit, np.zeros(4), loss="soft_l1").x)


def on_scalp(points: np.ndarray) -> np.ndarray:
    """Scale and shift points until they lie on the scalp, as far as they can."""
    scale, shift = fit_to_scalp(points)
    return scale * points + shift


@cache
def _scalp() -> tuple[KDTree, np.ndarray]:
    points, normals = fsaverage.read_scalp()
    to_head = invert_transform(fsaverage.read_trans())
    return KDTree(apply_trans(to_head, points)), apply_trans(to_head, normals, False)


# Fitting the template to a subject's head, so that MEG needs no MRI.

_FIDUCIALS = {FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA}
#: Chosen: fewer points on the scalp do not outweigh the errors of three fiducials.
_LEAST_POINTS = 15
#: Chosen: points further from the scalp are left out; at first, and once it is fitted.
_STRAYS = (0.03, 0.015)
#: Below the ears by so much, the neck begins, which turns against the head.
_NECK = -0.04
#: Chosen: heads' shapes leave a median of 2 to 4 mm, and few fiducials 20 mm. Beyond
#: the first of each pair the fit is doubtful, and beyond the second it is wrong.
_SCALP_MISFIT, _FIDUCIAL_MISFIT = (0.006, 0.012), (0.025, 0.04)
#: The height of MEG sensors above the scalp: the least, and the most for their median.
_SENSOR_HEIGHTS = (-0.01, 0.08)
_NO_POSE = "the head's position among the sensors, dev_head_t, is not known"
_FOLDER = Path(str(files("mne"))) / "data" / "fsaverage"
_LOOK = "Look at the digitised points with mne.viz.plot_alignment."


@dataclass
class HeadFit:
    """The template is scaled, and then moved to the subject's head."""

    trans: mne.Transform  # from the head to the scaled template's MRI coordinates
    scale: float
    doubts: tuple[tuple[str, str], ...]

    def from_template(self, points: np.ndarray) -> np.ndarray:
        """Move points from the template's head coordinates to the subject's."""
        in_mri = self.scale * apply_trans(fsaverage.read_trans(), points)
        return apply_trans(invert_transform(self.trans), in_mri)

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Move them back."""
        in_mri = apply_trans(self.trans, points) / self.scale
        return apply_trans(invert_transform(fsaverage.read_trans()), in_mri)


def why_not_fitted(info: mne.Info) -> str | None:
    """Tell what is missing to place the head among the MEG sensors, if anything."""
    idents = {p["ident"] for p in _points(info, FIFF.FIFFV_POINT_CARDINAL)}
    if not idents >= _FIDUCIALS:
        reason = "the nasion and both ears are not digitised, in head coordinates"
        if len(_points(info, FIFF.FIFFV_POINT_HPI)) >= len(_FIDUCIALS):
            reason += (
                ". Old CTF files store these fiducials as HPI coils: pass those to "
                "make_dig_montage as nasion, lpa and rpa"
            )
        return reason
    return _NO_POSE if info["dev_head_t"] is None else None


def fit_head(info: mne.Info, with_electrodes: bool) -> HeadFit:
    """Coregister by the fiducials, and then by the shape of the head if it is known."""
    kinds = [FIFF.FIFFV_POINT_EXTRA] + [FIFF.FIFFV_POINT_EEG] * with_electrodes
    shape = np.reshape([p["r"] for kind in kinds for p in _points(info, kind)], (-1, 3))
    shape = shape[np.isfinite(shape).all(axis=1) & shape.any(axis=1)]
    marks = {p["ident"]: p["r"] for p in _points(info, FIFF.FIFFV_POINT_CARDINAL)}
    fiducials = np.array([marks[k] for k in sorted(_FIDUCIALS)])
    fit = _coregister(fiducials, shape[:0])
    if not SIZES[0] < fit.scale < SIZES[1]:
        raise ValueError(
            f"the digitised head is {fit.scale:.2g} times the template's size. Its "
            "points must be in metres, and its fiducials at the ears and the nose."
        )
    _check_upright(fit, info, shape)
    shape = shape[fit.to_template(shape)[:, 2] > _NECK]
    has_shape = len(shape) >= _LEAST_POINTS
    for most in _STRAYS if has_shape else ():
        is_near = np.abs(heights(fit.to_template(shape))) * fit.scale < most
        if is_near.sum() >= _LEAST_POINTS:
            fit = _coregister(fiducials, shape[is_near])
    _check_fit(fit, fiducials, shape if has_shape else None)
    return fit


def why_not_among_sensors(info: mne.Info, fit: HeadFit) -> str | None:
    """Tell if the sensors do not lie around the fitted head."""
    above = heights(fit.to_template(_sensors(info))) * fit.scale
    if above.min() > _SENSOR_HEIGHTS[0] and np.median(above) < _SENSOR_HEIGHTS[1]:
        return None
    if np.allclose(info["dev_head_t"]["trans"], np.eye(4)):
        return _NO_POSE
    if (
        np.quantile(above, 0.1) > _SENSOR_HEIGHTS[0]
        and above.min() < _SENSOR_HEIGHTS[1]
    ):
        return None  # a head that is smaller than the template somewhere
    return "by dev_head_t, the sensors lie inside the head or far from it"


def _sensors(info: mne.Info) -> np.ndarray:
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude="bads")
    return apply_trans(info["dev_head_t"], [info["chs"][k]["loc"][:3] for k in picks])


def _check_upright(fit: HeadFit, info: mne.Info, shape: np.ndarray) -> None:
    """Refuse exchanged fiducials, which put the top of the head below the ears."""
    near = [fit.to_template(points) for points in (shape, _sensors(info))]
    near = [points[np.linalg.norm(points, axis=1) < 0.2, 2] for points in near]
    tops = [np.quantile(levels, 0.9) for levels in near if len(levels) >= _LEAST_POINTS]
    if tops and max(tops) < 0.03:
        raise ValueError(
            "the head is upside down: its points and the sensors lie below the ears. "
            f"Two fiducials, such as LPA and RPA, seem to be exchanged. {_LOOK}"
        )


def _check_fit(fit: HeadFit, fiducials: np.ndarray, shape: np.ndarray | None) -> None:
    """Refuse a wrong fit, and note the doubts about any other."""
    stored = mne.io.read_fiducials(_FOLDER / "fsaverage-fiducials.fif")[0]
    theirs = fit.scale * np.array([point["r"] for point in stored])
    worst = np.linalg.norm(apply_trans(fit.trans, fiducials) - theirs, axis=1).max()
    misfit, gap = f"{1e3 * worst:.0f} mm at the worst fiducial", 0.0
    if shape is None:
        message = (
            "the head's shape is not digitised, so the template is fitted to the "
            "fiducials alone. Sources may be a further centimetre off."
        )
        fit.doubts += (("fiducials_alone", message),)
    else:
        gap = np.median(np.abs(heights(fit.to_template(shape)))) * fit.scale
        misfit += f", and {1e3 * gap:.0f} mm on the scalp"
    message = f"the template fits the head poorly: by {misfit}. {_LOOK}"
    is_sized = SIZES[0] < fit.scale < SIZES[1]
    if gap > _SCALP_MISFIT[1] or worst > _FIDUCIAL_MISFIT[1] or not is_sized:
        raise ValueError(message)
    if gap > _SCALP_MISFIT[0] or worst > _FIDUCIAL_MISFIT[0]:
        fit.doubts += (("poor_head_fit", message),)


def _coregister(fiducials: np.ndarray, shape: np.ndarray) -> HeadFit:
    lpa, nasion, rpa = fiducials
    montage = mne.channels.make_dig_montage(
        None, nasion, lpa, rpa, shape if len(shape) else None, coord_frame="head"
    )
    digitised = mne.create_info(1, 1.0).set_montage(montage)
    with tempfile.TemporaryDirectory() as subjects_dir:
        (folder := Path(subjects_dir, "fsaverage", "bem")).mkdir(parents=True)
        for name in ("fsaverage-head.fif", "fsaverage-fiducials.fif"):
            shutil.copyfile(_FOLDER / name, folder / name)
        coreg = mne.coreg.Coregistration(digitised, "fsaverage", subjects_dir)
        coreg.set_scale_mode("uniform").fit_fiducials()
        if len(shape):
            coreg.fit_icp(nasion_weight=2.0)
    return HeadFit(coreg.trans, float(coreg.scale[0]), ())


def _points(info: mne.Info, kind: int) -> list[dict]:
    return [
        point
        for point in info["dig"] or ()
        if point["kind"] == kind and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    ]
