"""What the sensors measured at each row of a table, beside what the fit predicts."""

from collections import Counter
from typing import Any

import mne
import numpy as np

from .._inverse import GroupInverseResult
from .._inverse.read.inputs import Evokeds, read_evokeds
from .._inverse.read.nesting import flatten
from .._operator import Group, spelling_key
from .._prepare import look_up, standard_cap
from ._figure import Figure, literal, make_axes

_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV")}
_FEWEST_SENSORS = 4


def draw_topographies(
    result: GroupInverseResult, evokeds: Evokeds, group: Group, table: Any
) -> Figure | None:
    """Draw the means over subjects and conditions; None if no sensor has a place."""
    nested, data = read_evokeds(evokeds, group)
    residuals = flatten(result.residuals)
    if (info := _choose_sensors([own[0].info for own in residuals])) is None:
        return None
    keys = list(map(spelling_key, info.ch_names))
    sums, counts = np.zeros((2, len(keys), len(table))), np.zeros((len(keys), 1))
    parts = group.subjects, data.subjects, nested.items, residuals
    for model, subject, given, left in zip(*parts, strict=True):
        for array, evoked, residual in zip(subject.arrays, given, left, strict=True):
            if not array.any():
                continue
            measured = model.to_evoked(array, evoked)
            rows = {spelling_key(name): k for k, name in enumerate(measured.ch_names)}
            has = np.array([key in rows for key in keys])
            samples = np.abs(evoked.times[:, None] - table.time.to_numpy()).argmin(0)
            cells = np.ix_([rows[key] for key in keys if key in rows], samples)
            values = measured.data[cells]
            sums[:, has] += values, values - residual.data[cells]
            counts[has] += 1
    factor, unit = _UNITS[info.get_channel_types()[0]]
    means = factor * sums / np.maximum(counts, 1)
    figure, panels = make_axes(None, 2 * len(table), 6, (1.7, 2.0))
    for index, (name, time) in enumerate(table.time.items()):
        pair, axes = means[..., index], panels[2 * index : 2 * index + 2]
        top = np.abs(pair).max() or 1.0
        low = 0 if unit == "fT/cm" else -top  # pairs of gradiometers are joined
        for values, ax in zip(pair, axes, strict=True):
            mne.viz.plot_topomap(values, info, vlim=(low, top), axes=ax, show=False)
        left = np.sum((pair[0] - pair[1]) ** 2) / (np.sum(pair[0] ** 2) or 1)
        title = literal(f"{name}: {1e3 * time:z.0f} ms")
        axes[0].set_title(
            f"{title}, measured\nup to {top:.3g} {unit}", fontsize="small"
        )
        axes[1].set_title(f"predicted\n{1 - left:z.0%} of it", fontsize="small")
    return figure


def _choose_sensors(infos: list[mne.Info]) -> mne.Info | None:
    """Take one type of sensors, of a subject who has the usual ones."""
    usual = Counter(tuple(info.ch_names) for info in infos).most_common(1)[0][0]
    info = next(info for info in infos if tuple(info.ch_names) == usual)
    types = np.array(info.get_channel_types())
    kind = next(kind for kind in ("mag", "eeg", "grad") if kind in types)
    info = mne.pick_info(info, np.flatnonzero(types == kind), verbose=False)
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    is_placed = np.isfinite(places).all(axis=1) & places.any(axis=1)
    if kind == "eeg" and is_placed.sum() < _FEWEST_SENSORS:
        known = look_up(info.ch_names, standard_cap())
        if len(known) < _FEWEST_SENSORS:
            return None
        montage = mne.channels.make_dig_montage(known, coord_frame="head")
        return mne.create_info(list(known), 1.0, "eeg").set_montage(montage)
    # Sensors at one place, such as the axes of an OPM, cannot make one map.
    n_places = len(np.unique(places[is_placed].round(4), axis=0))
    if n_places < _FEWEST_SENSORS or (kind != "grad" and n_places < is_placed.sum()):
        return None
    return mne.pick_info(info, np.flatnonzero(is_placed), verbose=False)
