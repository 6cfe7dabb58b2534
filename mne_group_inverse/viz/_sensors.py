"""What the sensors measured, beside what the fit predicts."""

from collections import Counter
from typing import Any, NamedTuple

import mne
import numpy as np

from .._data.estimates import shared_axis
from .._data.subjects import Evokeds, axes_of, read_evokeds
from .._head.electrodes import look_up, standard_cap
from .._inverse.refit import nesting_of
from .._inverse.result import GroupInverseResult
from .._operator.models import Group
from .._operator.sensors import spelling_key
from ._figure import Figure, literal, make_axes, title_condition

_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV")}
_FEWEST_SENSORS = 4


class SensorMeans(NamedTuple):
    """The grand averages of one type of sensors."""

    info: mne.Info
    times: np.ndarray
    #: (measured or predicted, condition, channel, time), in the ``unit``.
    values: np.ndarray
    unit: str


def average_sensors(
    result: GroupInverseResult, evokeds: Evokeds, group: Group
) -> SensorMeans | None:
    """Average over the subjects; None if they have no times in common."""
    nested, data = read_evokeds(evokeds, group)
    axis = shared_axis([one for subject in data.subjects for one in axes_of(subject)])
    if axis is None:
        return None
    residuals = nesting_of(result, group).align(result.residuals)
    info = _choose_sensors([conditions[0].info for conditions in residuals])
    keys = list(map(spelling_key, info.ch_names))
    sums = np.zeros((2, nested.n_conditions, len(keys), axis.n_times))
    counts = np.zeros((nested.n_conditions, len(keys), 1))
    parts = group.subjects, data.subjects, nested.items, residuals
    for model, subject, given, left in zip(*parts, strict=True):
        for k in (k for k, array in enumerate(subject.arrays) if array.any()):
            measured = model.to_evoked(subject.arrays[k], given[k])
            rows = {spelling_key(name): r for r, name in enumerate(measured.ch_names)}
            has = np.array([key in rows for key in keys])
            samples = np.abs(measured.times[:, None] - axis.times).argmin(axis=0)
            cells = np.ix_([rows[key] for key in keys if key in rows], samples)
            values = measured.data[cells]
            sums[:, k, has] += values, values - left[k].data[cells]
            counts[k, has] += 1
    factor, unit = _UNITS[info.get_channel_types()[0]]
    return SensorMeans(info, axis.times, factor * sums / np.maximum(counts, 1), unit)


def draw_butterflies(means: SensorMeans, conditions: list[Any]) -> Figure:
    """Draw the grand average, and the first condition minus the second."""
    rows = {"Grand average": means.values.mean(axis=1)}
    if len(conditions) > 1:
        title = " minus ".join(map(title_condition, conditions[:2]))
        rows[title] = means.values[:, 0] - means.values[:, 1]
    figure, panels = make_axes(None, 2 * len(rows), 2, (5.0, 2.8))
    style = {"lw": 0.6, "marker": "." if len(means.times) == 1 else None}
    for index, (title, pair) in enumerate(rows.items()):
        axes, top = panels[2 * index : 2 * index + 2], 1.05 * np.abs(pair).max() or 1.0
        names = "measured", f"predicted: {_share_predicted(pair):z.0%} of it"
        for values, ax, name in zip(pair, axes, names, strict=True):
            ax.plot(1e3 * means.times, values.T, **style)
            ax.set(xlabel="Time (ms)", ylabel=means.unit, ylim=(-top, top), xmargin=0)
            ax.set_title(literal(f"{title}, {name}"), fontsize="medium")
    return figure


def draw_topographies(means: SensorMeans, table: Any) -> Figure | None:
    """Draw the conditions' mean at each row's time; None if no sensor has a place."""
    if (info := _place_sensors(means.info)) is None:
        return None
    picks = list(map(means.info.ch_names.index, info.ch_names))
    grand = means.values[:, :, picks].mean(axis=1)
    figure, panels = make_axes(None, 2 * len(table), 6, (1.7, 2.0))
    for index, (name, time) in enumerate(table.time.items()):
        pair = grand[..., np.abs(means.times - time).argmin()]
        axes, top = panels[2 * index : 2 * index + 2], np.abs(pair).max() or 1.0
        low = 0 if means.unit == "fT/cm" else -top  # pairs of gradiometers are joined
        for values, ax in zip(pair, axes, strict=True):
            mne.viz.plot_topomap(values, info, vlim=(low, top), axes=ax, show=False)
        title = literal(f"{name}: {1e3 * time:z.0f} ms")
        axes[0].set_title(
            f"{title}, measured\nup to {top:.3g} {means.unit}", fontsize="small"
        )
        share = _share_predicted(pair)
        axes[1].set_title(f"predicted\n{share:z.0%} of it", fontsize="small")
    return figure


def _share_predicted(pair: np.ndarray) -> float:
    return 1 - np.sum((pair[0] - pair[1]) ** 2) / (np.sum(pair[0] ** 2) or 1)


def _choose_sensors(infos: list[mne.Info]) -> mne.Info:
    """Take one type of sensors, of a subject who has the usual ones."""
    usual = Counter(tuple(info.ch_names) for info in infos).most_common(1)[0][0]
    info = next(info for info in infos if tuple(info.ch_names) == usual)
    types = np.array(info.get_channel_types())
    kind = next(kind for kind in ("mag", "eeg", "grad") if kind in types)
    return mne.pick_info(info, np.flatnonzero(types == kind), verbose=False)


def _place_sensors(info: mne.Info) -> mne.Info | None:
    """Keep those that have a place on a map, if there are enough."""
    kind = info.get_channel_types()[0]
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
