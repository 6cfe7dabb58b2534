"""The standard places of electrodes, and the layouts of the makers of caps."""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import orthogonal_procrustes

from .._operator.channels import match_channels
from .scalp import on_scalp, project

#: The position of each electrode, by its name.
Cap = dict[str, np.ndarray]

#: Of a cap's names; fewer match a layout only by chance.
LEAST_KNOWN = 0.75
#: Fewer points, with the seven numbers of a similarity, fit too many layouts.
LEAST_MATCHED = 8
# Chosen RMS distances from a layout, in metres. Files round a maker's coordinates by
# less than the first, and no digitiser is as exact. Real heads stay within the second.
_NOMINAL, _ALIKE = 0.0012, 0.015
_TEN_TWENTY = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "Oz",
    "O2",
]
#: The numbers of the electrodes that their maker gives as nearest to those places.
_HYDROCEL = {
    "GSN-HydroCel-32": "1 2 11 3 17 4 12 13 5 6 14 15 7 19 8 16 9 20 10",
    "GSN-HydroCel-65_1.0": "10 5 18 12 6 60 58 24 20 50 52 30 28 34 42 44 35 37 39",
    "GSN-HydroCel-129": "22 9 33 24 11 124 122 45 36 104 108 58 52 62 92 96 70 75 83",
    "GSN-HydroCel-257": (
        "37 18 47 36 21 224 2 69 59 183 202 96 87 101 153 170 116 126 150"
    ),
}
_WITH_CZ = {
    "GSN-HydroCel-64_1.0": "GSN-HydroCel-65_1.0",
    "GSN-HydroCel-128": "GSN-HydroCel-129",
    "GSN-HydroCel-256": "GSN-HydroCel-257",
}
#: Numbered caps on a sphere, and their maker's cap with 10-10 names on the same sphere.
_SIBLINGS = dict.fromkeys(("biosemi128", "biosemi160", "biosemi256"), "biosemi64")
_SIBLINGS |= dict.fromkeys(("easycap-M10", "easycap-M43"), "easycap-M1")


class Match(NamedTuple):
    """The layout that a cap is most like, in any units and axes."""

    name: str
    is_nominal: bool  # whether the positions are the layout's, and not of a real head


@cache
def standard_cap() -> Cap:
    """Read the 10-05 system. It is kept here, as MNE's differs between versions."""
    text = (files(__package__) / "standard_cap.txt").read_text("utf-8")
    rows = (line.split() for line in text.splitlines() if not line.startswith("#"))
    return {name: np.array(mm, float) / 1e3 for name, *mm in rows}


def look_up(names: Iterable[str], layout: Cap) -> Cap:
    """Find the electrodes that a layout has, however their names are spelled."""
    points = list(layout.values())
    return {name: points[k] for name, k in match_channels(names, list(layout)).items()}


def stack(cap: Cap, names: Iterable[str] | None = None) -> np.ndarray:
    """Get (electrode, 3), of all or of some."""
    return np.reshape(
        [cap[name] for name in (cap if names is None else names)], (-1, 3)
    )


def recognise(cap: Cap) -> Match | None:
    """Compare a cap with each of MNE's montages that has its names."""
    misfits = {
        name: _misfit(cap, _read_montage(name))
        for name in mne.channels.get_builtin_montages()
    }
    name = min(misfits, key=misfits.__getitem__)
    if misfits[name] > _ALIKE:
        return None
    # No real head is more like a sphere than like the template.
    is_ideal = is_on_a_sphere(_read_montage(name))
    limit = _misfit(cap, place_layout(name)) if is_ideal else 0
    return Match(name, misfits[name] < max(limit, _NOMINAL))


def _misfit(cap: Cap, layout: Cap) -> float:
    known = look_up(cap, layout)
    if len(known) < max(LEAST_KNOWN * len(cap), LEAST_MATCHED):
        return np.inf
    gaps = stack(align(cap, known), known) - stack(known)
    return float(np.sqrt(np.mean((gaps**2).sum(axis=1))))


def is_on_a_sphere(cap: Cap) -> bool:
    """Tell ideal positions, in any unit, from measured ones."""
    if len(cap) < LEAST_MATCHED:
        return False
    points = stack(cap)
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    radii = np.linalg.norm(points - centre, axis=1)
    # A small patch of a real head lies on some sphere too.
    is_whole = points.std(axis=0).sum() > 0.8 * radii[0]
    return bool(np.ptp(radii) < 0.02 * radii[0] and is_whole)


def align(cap: Cap, targets: Cap) -> Cap:
    """Scale, turn, mirror and shift a cap, to bring some electrodes to targets."""
    ours, theirs = stack(cap, targets), stack(targets)
    centred = ours - ours.mean(axis=0)
    turn, size = orthogonal_procrustes(centred, theirs - theirs.mean(axis=0))
    turn *= size / ((centred**2).sum() or 1)
    moved = (stack(cap) - ours.mean(axis=0)) @ turn + theirs.mean(axis=0)
    return dict(zip(cap, moved, strict=True))


def warp(points: np.ndarray, anchors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Bend points onto the scalp, as anchors must be bent to reach their targets."""
    size = anchors.std(axis=0).sum()
    # A little smoothing, since some layouts have two names for one place.
    bend = RBFInterpolator(anchors / size, targets, smoothing=1e-6)
    return project(bend(points / size))


@cache
def place_layout(name: str) -> Cap:
    """Put one of MNE's montages on the template's scalp."""
    name = _WITH_CZ.get(name, name)
    cap, standard = _read_montage(name), standard_cap()
    named = _read_montage(_SIBLINGS.get(name, name))
    targets = look_up(named, standard)
    if name in _HYDROCEL:
        # The equivalents are up to 2 cm off, so the net only stretches towards them.
        # Cz, which the net is placed by, counts as much as all of them.
        repeats = ["Cz"] * len(_TEN_TWENTY)
        anchors = stack(cap, [f"E{k}" for k in _HYDROCEL[name].split()] + repeats)
        design = np.column_stack([anchors, np.ones(len(anchors))])
        affine = np.linalg.lstsq(design, stack(standard, _TEN_TWENTY + repeats))[0]
        points = project(stack(cap) @ affine[:3] + affine[3])
    elif len(targets) >= LEAST_KNOWN * len(named):
        points = warp(stack(cap), stack(named, targets), stack(targets))
    else:
        info = mne.create_info(list(cap), 1.0, "eeg").set_montage(name)
        points = on_scalp(np.array([channel["loc"][:3] for channel in info["chs"]]))
    return dict(zip(cap, points, strict=True))


@cache
def _read_montage(name: str) -> Cap:
    return mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
