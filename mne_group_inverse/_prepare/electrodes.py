"""Putting a recording's electrodes on fsaverage's scalp.

Positions are in head coordinates, in metres.
"""

from dataclasses import dataclass, field

import mne
import numpy as np
from scipy.linalg import orthogonal_procrustes

from .._utils import list_names
from .layouts import (
    LEAST_KNOWN,
    LEAST_MATCHED,
    Cap,
    align,
    is_on_a_sphere,
    look_up,
    place_layout,
    recognise,
    stack,
    standard_cap,
    warp,
)
from .scalp import FAR, SIZES, fit_to_scalp, heights, on_scalp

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

    def agrees(self, other: "Electrodes") -> bool:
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
