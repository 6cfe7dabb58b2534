"""Putting a recording's electrodes on fsaverage's scalp.

Positions are in head coordinates, in metres.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import orthogonal_procrustes

from .._operator.sensors import match_channels
from .._utils.arguments import list_names
from .fit import FAR, SIZES, fit_to_scalp, heights, on_scalp, project

_LEAST_ELECTRODES = 4
_SAME_PLACE = 1e-5
_MISPLACED = 0.04  # from where an electrode's name puts it, for most of a cap
_ASKEW = np.radians(45)  # halfway to swapped axes; no cap is worn like that
_BY_NAME = (
    'If the electrodes have names of the 10-05 system, pass positions="names" to use '
    "their standard places."
)


@dataclass
class Electrodes:
    """Those of one recording, or of several that agree on where they are."""

    measured: Cap  # they have positions of their own, and are yet to be fitted
    standard: Cap  # their names place them
    unknown: list[str] = field(default_factory=list)  # good ones that have neither
    was_turned: bool = False  # the positions were in other axes or units

    def agrees(self, other: Electrodes) -> bool:
        """Tell whether both can share a forward."""
        mine, theirs = self.measured | self.standard, other.measured | other.standard
        # Measured positions are fitted together, so they must be of one head.
        is_related = self.measured.keys() & other.measured.keys() or not (
            self.measured or other.measured
        )
        return (
            bool(is_related)
            and self.was_turned == other.was_turned
            and all(
                np.abs(mine[name] - theirs[name]).max() < _SAME_PLACE
                for name in mine.keys() & theirs.keys()
            )
        )

    def on_template(self) -> Cap:
        """Put all on the template's scalp."""
        if not self.measured:
            return self.standard
        points = on_scalp(stack(self.measured))
        return dict(zip(self.measured, points, strict=True)) | self.standard


def read_electrodes(info: mne.Info, by_name: bool) -> Electrodes:
    """Find a recording's electrodes, and make sense of their positions."""
    picks, bads = mne.pick_types(info, eeg=True, exclude=[]), info["bads"]
    given = {info.ch_names[pick]: info["chs"][pick]["loc"][:3] for pick in picks}
    known = look_up(given, standard_cap())
    known = known if len(known) >= LEAST_KNOWN * len(given) else {}
    measured = {
        name: point.copy()
        for name, point in given.items()
        if np.isfinite(point).all() and point.any() and not by_name
    }
    good = {name: point for name, point in measured.items() if name not in bads}
    match, places = recognise(good), known
    if not known and match:
        places = look_up(given, place_layout(match.name))
    targets = {name: point for name, point in places.items() if name in good}
    found = Electrodes({}, dict(places))
    if (match and match.is_nominal) or (known and is_on_a_sphere(good)):
        # Such positions say no more than the names, except of those that have none.
        if len(targets) >= LEAST_MATCHED and (others := good.keys() - places.keys()):
            names = sorted(others)
            points = warp(stack(good, names), stack(good, targets), stack(targets))
            found.standard |= dict(zip(names, points, strict=True))
    elif measured:
        if match and _is_misplaced(good, targets):
            measured, found.was_turned = align(measured, targets), True
        _check_frame(measured)
        _check_axes(measured, known)
        found.measured = _without_strays(measured, bads)
        found.standard = {k: v for k, v in places.items() if k not in found.measured}
    placed = {*found.measured, *found.standard}
    found.unknown = [name for name in given if name not in {*placed, *bads}]
    if len(placed) < max(_LEAST_ELECTRODES, len(found.unknown)):
        raise ValueError(
            f"too few electrodes have a position, or a name of the 10-05 system (not "
            f"{list_names(found.unknown) or 'enough'}). Give them positions with "
            "set_montage; numbers alone do not tell a maker's layout."
        )
    return found


def _is_misplaced(cap: Cap, targets: Cap) -> bool:
    """Tell whether a cap has other axes than its targets, or fits no head as it is."""
    ours, theirs = (stack(one, targets) for one in (cap, targets))
    turn = orthogonal_procrustes(
        ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    )[0]
    scale, shift = fit_to_scalp(stack(cap))
    is_on_a_head = SIZES[0] < 1 / scale < SIZES[1] and np.linalg.norm(shift) <= FAR
    return bool(np.trace(turn) < 1 + 2 * np.cos(_ASKEW) or not is_on_a_head)


def _check_frame(cap: Cap) -> None:
    """Refuse other units, or another origin than that of head coordinates."""
    scale, shift = fit_to_scalp(stack(cap))
    if not SIZES[0] < 1 / scale < SIZES[1]:
        raise ValueError(
            f"the electrodes suit a head {1 / scale:.2g} times the template's size. "
            f"Positions must be in metres. {_BY_NAME}"
        )
    if np.linalg.norm(shift) > FAR and not is_on_a_sphere(cap):
        raise ValueError(
            f"the electrodes lie about {1e3 * np.linalg.norm(shift):.0f} mm from the "
            "template's scalp, and are no known layout. Positions must be in head "
            "coordinates, as set_montage gives them from a montage with fiducials. "
            f"{_BY_NAME}"
        )


def _without_strays(cap: Cap, bads: list[str]) -> Cap:
    """Refuse good electrodes that are far from the scalp, and drop bad ones."""
    gaps = np.abs(heights(on_scalp(stack(cap))))
    far = {name: gap for name, gap in zip(cap, gaps, strict=True) if gap > FAR}
    if strays := far.keys() - set(bads):
        raise ValueError(
            f"some electrodes lie up to {1e3 * max(map(far.__getitem__, strays)):.0f} "
            f"mm from the template's scalp: {list_names(strays)}. Correct their "
            "positions, mark them bad, or give them another channel type."
        )
    return {name: point for name, point in cap.items() if name not in far}


def _check_axes(cap: Cap, known: Cap) -> None:
    """Refuse a cap that is turned or mirrored, by its names or else by its shape."""
    advice = "Check that x points to the right ear, y to the nose, and z up."
    points = on_scalp(stack(cap))
    pairs = zip(cap, points, strict=True)
    gaps = [np.linalg.norm(point - known[k]) for k, point in pairs if k in known]
    if gaps and np.median(gaps) > _MISPLACED:
        raise ValueError(
            f"the electrodes lie about {1e3 * np.median(gaps):.0f} mm from where their "
            f"names put them. {advice} {_BY_NAME}"
        )
    if gaps or len(cap) < 2 * LEAST_MATCHED or is_on_a_sphere(cap):
        return
    # A head is a fifth longer than it is wide.
    turned = on_scalp(points[:, [1, 0, 2]] * [1, -1, 1])
    if np.abs(heights(turned)).mean() < 0.7 * np.abs(heights(points)).mean():
        raise ValueError(
            "the cap is no known layout, and fits a head better if it is turned. "
            + advice
        )


# The standard places of electrodes, and the layouts of the makers of caps.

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
