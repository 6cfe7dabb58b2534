"""The places that a user asks for, and a model of the data with a dipole at each."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._data.estimates import interpolate
from .._data.subjects import SubjectData
from .._head.atlas import MNI_COLUMNS, Anatomy
from .._methods.gaussian import choose_precision
from .._methods.power import Moments
from .._methods.problem import Problem
from .._operator.models import MAX_AXES, SubjectModel, indices_in_label
from .._operator.template import cut_gaussian, thin_out
from ._presence import blob_covariance, fit_variances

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
    centres = points[thin_out(points, _IN_LABELS if are_labels(weights) else _REST)]
    cores = weights > 0.9 * weights.max(axis=1, keepdims=True)
    nearest = [cdist(centres, points[core]).min(axis=1) for core in cores]
    gaps = np.reshape(nearest, (len(weights), len(centres)))
    is_kept = are_labels(weights) | (gaps > _REST).all(axis=0)
    # A sample of the sites will do.
    is_sampled = np.isin(np.arange(len(points)), thin_out(points, 0.75 * _WIDTH))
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
        owners = compact.get("source", compact.index)
        numbers = np.unique(owners, return_inverse=True)[1]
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
    rows = [indices_in_label(label, template, "each source") for label in labels]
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


# A model of the data with a dipole at each of some places.
#
# The whitened data are Gaussian, with one covariance for the whole epoch. It holds
# noise, weak sources everywhere, and a variance for each *place*: those that are asked
# for, and others that cover the rest of the brain. The variances are the group's, so a
# subject's filters depend neither on its noise nor on its number of trials.

_N_STEPS = 20  # of MacKay's rule, after which the filters hardly move
#: Chosen: a direction is damped if the sensors see it with less than this share of the
#: mean power, as MEG sees the radial one.
_DAMPING = 0.5


@dataclass
class SubjectPlaces:
    """One subject, on axes on which 1 A m gives a field with a norm of about 1."""

    whitener: np.ndarray  # (axis, channel)
    data: np.ndarray  # (condition, axis, time or column)
    searched: np.ndarray  # the same; or what changes between covariances, as one
    shares: np.ndarray  # each condition's share of the trials that are searched
    fields: np.ndarray  # (place, 3, axis): to expect of a unit net moment
    spreads: np.ndarray  # (place, 3, 3): that moment's covariance, with a trace of 1
    resting: np.ndarray  # (axis,): the variance of the noise and the background
    covariance: np.ndarray  # (axis, axis)
    parts: np.ndarray  # (place, axis, axis): what each place adds to that

    def vector_filters(self) -> np.ndarray:
        """Make the (place, 3, axis) that pass each place's moment."""
        solved = self.fields @ np.linalg.inv(self.covariance)
        gram = solved @ self.fields.swapaxes(1, 2)
        seen = np.einsum("pij,pji->p", gram, self.spreads)[:, None, None] + 1e-300
        damping = _DAMPING * seen * np.linalg.inv(3 * self.spreads)
        return np.linalg.solve(gram + damping, solved)

    def posterior(self, activity: np.ndarray) -> np.ndarray:
        """Estimate (condition, place, 3, time), given the sizes of (place, time).

        Those may be in any unit. An idle place then takes nothing from an active one.
        """
        fields = self.fields.reshape(-1, len(self.resting))
        variances = activity.repeat(3, axis=0).T ** 2
        power = self.shares @ (self.searched**2).sum(axis=(1, 2))
        variances *= power / max((variances @ (fields**2).sum(axis=1)).sum(), 1e-300)
        variances += 1e-4 * variances.max() + 1e-300
        weighted = fields / self.resting
        gram = weighted @ fields.T + np.eye(len(fields)) / variances[:, None]
        moments = np.linalg.solve(gram, (weighted @ self.searched).T).T
        return moments.reshape(len(moments), -1, 3, len(variances))


class _Gain(NamedTuple):
    weights: np.ndarray  # (place, source), with unit sums
    fields: np.ndarray  # (source, orient, axis)
    normals: np.ndarray  # (source, 3)
    spectrum: np.ndarray  # (axis,): the variance of weak sources everywhere


def model_places(
    problem: Problem, weights: np.ndarray, times: np.ndarray | None
) -> list[SubjectPlaces]:
    """Fit the group's variances, given each (place, site).

    The data are interpolated to ``times``, if there are any.
    """
    group, n_asked = problem.group, len(weights)
    rest, is_inside = rest_of_brain(weights, group.template.positions)
    weights, owned = np.vstack([weights, rest]), np.c_[np.eye(n_asked), is_inside]
    changes = [
        observed.changes.factor
        if isinstance(observed, Moments) and observed.changes
        else None
        for observed in problem.observations
    ]
    jobs = group.subjects, problem.source_sites, problem.data.subjects, changes
    fitted = np.array(list(problem.backend.map(partial(_fit_places, weights), *jobs)))
    variances = np.r_[np.median(fitted[:, :2], axis=0), fitted[:, 2:].mean(axis=0)]
    finish = partial(_apply_places, weights, owned, variances, times)
    return list(problem.backend.map(finish, *jobs))


def _fit_places(
    weights: np.ndarray,
    model: SubjectModel,
    sites: np.ndarray,
    data: SubjectData,
    factor: np.ndarray | None,
) -> np.ndarray:
    """Find a subject's variances: of the noise, the background, and each place."""
    whitener = model.whitener[: min(model.n_strong_axes, MAX_AXES)]
    white = np.hstack(data.whiten(whitener)) if factor is None else whitener @ factor
    moment = white @ white.T / white.shape[1]
    gain = _pick_gain(model, weights[:, sites], np.trace(moment))
    terms = [np.eye(len(whitener)), np.diag(gain.spectrum)]
    terms += [blob_covariance(gain.fields, place) for place in gain.weights]
    variances = fit_variances(np.array(terms), moment, n_steps=_N_STEPS)
    size = model.sensitivity * data.unit_factor
    return variances / np.mean(data.nave) / size**2


def _apply_places(
    weights: np.ndarray,
    owned: np.ndarray,
    of_group: np.ndarray,
    times: np.ndarray | None,
    model: SubjectModel,
    sites: np.ndarray,
    data: SubjectData,
    factor: np.ndarray | None,
) -> SubjectPlaces:
    """Give a subject the group's variances. ``owned`` is (asked place, place)."""
    (noise, background), variances, n_asked = of_group[:2], of_group[2:], len(owned)
    gain = _pick_gain(model, weights[:, sites], variances.sum() / noise)
    whitener = model.whitener[: len(gain.spectrum)] / model.sensitivity
    white = whitener @ _on_times(data, times)
    trials = np.array(data.trials)
    resting = noise + background * gain.spectrum
    nets = [_net_fields(gain, place) for place in gain.weights[:n_asked]]
    sources = blob_covariance(gain.fields, variances @ gain.weights)
    asked = owned * variances @ gain.weights
    parts = [blob_covariance(gain.fields, place) for place in asked]
    return SubjectPlaces(
        whitener=whitener,
        data=white,
        searched=white if factor is None else (whitener @ factor)[None],
        shares=trials / trials.sum() if factor is None else np.ones(1),
        fields=np.reshape([net[0] for net in nets], (n_asked, 3, len(whitener))),
        spreads=np.reshape([net[1] for net in nets], (n_asked, 3, 3)),
        resting=resting,
        covariance=np.diag(resting) + sources,
        parts=np.reshape(parts, (n_asked, *sources.shape)),
    )


def _pick_gain(model: SubjectModel, of_sources: np.ndarray, power: float) -> _Gain:
    """Get it for some (place, source), as precise as that whitened power needs."""
    n_axes = min(model.n_strong_axes, MAX_AXES)
    used = np.flatnonzero(of_sources.any(axis=0))
    return _Gain(
        of_sources[:, used] / np.maximum(of_sources.sum(axis=1, keepdims=True), 1e-300),
        model.unweighted_gain(used, n_axes).astype(choose_precision(power)),
        model.sources.normals[used],
        model.axis_powers[:n_axes] / len(model.sources),
    )


def _on_times(data: SubjectData, times: np.ndarray | None) -> np.ndarray:
    """Stack (condition, channel, time), interpolated to some times if any are given."""
    if times is None or data.times is None:
        return np.array(data.arrays)
    pairs = zip(data.arrays, data.times, strict=True)
    return np.array([interpolate(*pair, times) for pair in pairs])


def _net_fields(gain: _Gain, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the (3, axis) to expect of a place's net moment, and its covariance."""
    near = np.flatnonzero(weights)
    weights, fields, normals = weights[near], gain.fields[near], gain.normals[near]
    if fields.shape[1] == 3:
        return np.tensordot(weights, fields, 1), np.eye(3) / 3
    weighted = weights * normals.T
    spread = weighted @ normals + 1e-3 * np.eye(3)  # a flat patch has one direction
    return np.linalg.solve(spread, weighted @ fields[:, 0]), spread
