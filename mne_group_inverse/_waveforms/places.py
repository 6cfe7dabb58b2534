"""Reading the sources that a user asks for: a table's rows, Labels, or MNI points."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._anatomy import MNI_COLUMNS, Anatomy
from .._operator.labels import rows_in_label
from .._solvers.mesh import cover, cut_gaussian, within

#: Chosen, in metres: the deviation of the Gaussian around a point in which a person's
#: source may lie. It holds the scatter between people, and the error of the point.
_WIDTH = 0.012
#: Metres. Other places cover the brain beyond this distance from those asked for, which
#: is where the table tells two sources apart.
_REST = 0.025
_IN_LABELS = 0.015  # metres between them there; at 25 mm, a third of an effect leaks
_LABELS = (mne.Label, mne.BiHemiLabel)


@dataclass
class Places:
    """Where on the template the sources are, and when they respond if that is known."""

    index: list[Hashable]  # (source,): what the user calls it
    names: list[str]
    weights: np.ndarray  # (place, site)
    #: (source,): a table's rows may share a place; -1 is widespread.
    place_of: np.ndarray
    spans: np.ndarray | None = None  # (source, 2), in seconds
    favours_a_condition: bool = False  # they were searched for in one alone

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Find each source's centre among the sites; NaN if it is widespread."""
        centres = self.weights @ points / self.weights.sum(axis=1, keepdims=True)
        return np.vstack([centres, np.full(3, np.nan)])[self.place_of]


def are_labels(weights: np.ndarray) -> bool:
    """Tell whether some (place, site) are regions, and not Gaussians around points."""
    return bool(len(weights) and np.isin(weights, [0, 1]).all())


def rest_of_brain(
    weights: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make the (place, site) that stand for all sources but those of some others.

    A source fills only a part of a label, and would leak far if it were modelled as all
    of it. So the places run through labels too. The (given, place) tells whose they
    are.
    """
    centres = points[
        cover(within(points, _IN_LABELS if are_labels(weights) else _REST))
    ]
    cores = weights > 0.9 * weights.max(axis=1, keepdims=True)
    nearest = [cdist(centres, points[core]).min(axis=1) for core in cores]
    gaps = np.reshape(nearest, (len(weights), len(centres)))
    is_kept = are_labels(weights) | (gaps > _REST).all(axis=0)
    # A sample of the sites will do.
    is_sampled = np.isin(np.arange(len(points)), cover(within(points, 0.75 * _WIDTH)))
    weights = np.where(is_sampled, around(centres[is_kept], points), 0)
    return weights, gaps[:, is_kept] < _WIDTH


def read_places(sources: Any, anatomy: Anatomy) -> Places:
    """Check them, and put them on the template."""
    if isinstance(sources, _LABELS):
        sources = [sources]
    if not hasattr(sources, "__len__") or isinstance(sources, str | dict):
        raise TypeError(
            "sources must be a table from stats.find_peaks, Labels, or MNI points."
        )
    if not len(sources):
        raise ValueError("sources is empty, so there is no waveform to extract.")
    if hasattr(sources, "columns"):
        return _read_table(sources, anatomy)
    if any(isinstance(item, _LABELS) for item in sources):
        return _read_labels(sources, anatomy)
    centres = _read_points(sources, anatomy)
    names = ["({:.0f}, {:.0f}, {:.0f})".format(*mm) for mm in np.atleast_2d(sources)]
    return _in_order(names, around(centres, anatomy.template.positions))


def _in_order(names: list[str], weights: np.ndarray) -> Places:
    numbers = range(len(names))
    names = [f"{number}: {name}" for number, name in enumerate(names)]
    return Places(list(numbers), names, weights, np.array(numbers))


def _read_table(table: Any, anatomy: Anatomy) -> Places:
    if not {*MNI_COLUMNS} <= {*table.columns} or "subject" in table.columns:
        raise ValueError(
            "sources must be the group's table from stats.find_peaks, or another with "
            f"the columns {MNI_COLUMNS}."
        )
    if not table.index.is_unique:
        raise ValueError("The table's index names the sources, so it must be unique.")
    has_times = {"tmin", "tmax"} <= {*table.columns}
    is_compact = np.ones(len(table), bool)
    if "kind" in table and has_times:
        is_compact = (table["kind"] != "widespread").to_numpy()
    compact, places = table[is_compact], np.zeros((0, 3))
    place_of = np.full(len(table), -1)
    if len(compact):
        centres = _read_points(compact[MNI_COLUMNS].to_numpy(float), anatomy)
        numbers = np.unique(compact.get("source", compact.index), return_inverse=True)[
            1
        ]
        places = np.array([centres[numbers == k].mean(0) for k in np.unique(numbers)])
        if np.linalg.norm(centres - places[numbers], axis=1).max() > _REST:
            places, numbers = centres, np.arange(len(centres))  # of several tables
        place_of[is_compact] = numbers
    names = []
    for (key, row), place in zip(table.iterrows(), place_of, strict=True):
        where = "widespread"
        if place >= 0:
            point = "({:.0f}, {:.0f}, {:.0f})".format(*row[MNI_COLUMNS])
            where = row.get("region", point)
        when = f", {1e3 * row['time']:.0f} ms" if "time" in row else ""
        names.append(f"{key}: {where}{when}")
    return Places(
        list(table.index),
        names,
        around(places, anatomy.template.positions),
        place_of,
        table[["tmin", "tmax"]].to_numpy(float) if has_times else None,
        "searched_in" in table and bool(table["searched_in"].notna().any()),
    )


def _read_labels(labels: Any, anatomy: Anatomy) -> Places:
    template = anatomy.template
    rows = [rows_in_label(label, template, "each source") for label in labels]
    weights = np.array([np.isin(template.sites, inside) for inside in rows], float)
    names = [str(label.name or "label") for label in labels]
    for name, inside in zip(names, weights, strict=True):
        if not inside.any():
            raise ValueError(
                f"The label {name!r} holds none of the operator's sources."
            )
    return _in_order(names, weights)


def _read_points(points: Any, anatomy: Anatomy) -> np.ndarray:
    """Convert MNI points in mm to the template's coordinates."""
    mni = np.atleast_2d(np.array(points, float))
    if mni.shape[1:] != (3,) or not np.isfinite(mni).all():
        raise ValueError("MNI points must be finite, with the shape (n_sources, 3).")
    if np.abs(mni).max() < 0.2:
        raise ValueError("MNI points are in mm, as in papers: 0.04 m is 40.")
    centres = anatomy.from_mni(mni)
    gaps = cdist(centres, anatomy.template.positions).min(axis=1)
    if gaps.max() > _REST:
        raise ValueError(
            f"The point {mni[gaps.argmax()].tolist()} is {1e3 * gaps.max():.0f} mm "
            "from the operator's nearest source."
        )
    return centres


def around(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Make the (place, site) in which a person's source may lie."""
    squares = cdist(centres, points, "sqeuclidean") / _WIDTH**2
    squares -= squares.min(axis=1, keepdims=True)
    return cut_gaussian(squares, 8**0.5)
