"""One filter for each subject and source, for all times and conditions."""

from dataclasses import dataclass

import numpy as np

from .._methods.base.problem import Problem
from .._methods.common.presence import Rows, weigh_rows
from .._methods.common.widespread import SmoothCurrents
from .._solvers.champagne import constants
from .._solvers.prevalence import exceeds_prevalence, find_present
from .dipoles import SubjectPlaces, model_places
from .measures import samples_in, widen
from .orientations import find_orientations
from .places import Places, are_labels


@dataclass
class Filtered:
    """One subject's filters, and what they give."""

    weights: np.ndarray  # (source, channel): unit gain for each source
    values: np.ndarray  # (condition, source, time or column), in A m
    #: (source, source): the squared cosine of their fields, beside noise and background
    likeness: np.ndarray
    along_group: np.ndarray  # the values, if every dipole has the group's direction


def filter_subjects(
    problem: Problem,
    places: Places,
    spans: np.ndarray,
    times: np.ndarray,
    is_common: bool,
) -> list[Filtered]:
    """Make and apply the filters of the subjects at hand.

    ``spans`` are the times that decide each source's direction. Unless all data have
    the ``times`` in common, they are interpolated.
    """
    group = problem.group
    subjects = model_places(problem, places.weights, None if is_common else times)
    compact = np.flatnonzero(places.place_of >= 0)
    place_of = places.place_of[compact]
    for index, subject in enumerate(subjects):
        for source, place in zip(compact, place_of, strict=True):
            if not subject.fields[place].any():
                with group.blame(index):
                    name = places.names[source]
                    raise ValueError(f"its forward has no source at {name!r}.")
    centres = places.locate(group.template.positions)[compact]
    rows = Rows(centres, spans[compact], place_of, None, np.ones(0))
    own, common, variances = _find_directions(problem, subjects, rows, times)
    if are_labels(places.weights):  # most hold only what leaks, and so are no rivals
        variances[:] = 0
    fields = list(map(_fields_along, subjects, own, [place_of] * len(subjects)))
    shape = len(spans), max(len(own.resting) for own in subjects)
    weights, patterns = np.zeros((2, len(subjects), *shape))
    for s, subject in enumerate(subjects):
        cells = np.s_[compact, : len(subject.resting)]
        patterns[s][cells] = fields[s]
        weights[s][cells] = _dipole_filters(subject, fields[s], variances, place_of)
    if len(compact) < len(spans):
        smooth = SmoothCurrents(problem.by_sample(), [len(s.resting) for s in subjects])
        starts, stops = np.reshape(list(map(widen, spans[compact])), (-1, 2)).T
        for source in np.flatnonzero(places.place_of < 0):
            middle, inside = spans[source].mean(), samples_in(times, spans[source])
            rivals = [own[(starts <= middle) & (middle <= stops)] for own in fields]
            for s, pair in enumerate(smooth.filters(rivals, times, inside)):
                n_axes = len(subjects[s].resting)
                patterns[s, source, :n_axes], weights[s, source, :n_axes] = pair
    filtered = []
    for s, subject in enumerate(subjects):
        n_axes = len(subject.resting)
        white = patterns[s, :, :n_axes] / np.sqrt(subject.resting)
        white /= np.maximum(np.linalg.norm(white, axis=1, keepdims=True), 1e-300)
        filters = weights[s, :, :n_axes]
        values = filters @ subject.data
        along_group = values.copy()
        if (own[s] != common).any():
            shared = _fields_along(subject, common, place_of)
            shared = _dipole_filters(subject, shared, variances, place_of)
            along_group[:, compact] = shared @ subject.data
        likeness = (white @ white.T) ** 2
        filtered.append(
            Filtered(filters @ subject.whitener, values, likeness, along_group)
        )
    return filtered


def _find_directions(
    problem: Problem, subjects: list[SubjectPlaces], rows: Rows, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each subject's (source, 3), the group's, and the sources' variances.

    A dipole has the group's direction. But where people's directions differ, as folds
    do, those whose data show a source at that place get their own, and their own sign.
    """
    peers, filters = problem.peers, [own.vector_filters() for own in subjects]
    shares = peers.gather([own.shares for own in subjects])
    found, variances = [], np.zeros(len(rows.sources))
    for source, (place, span) in enumerate(zip(rows.sources, rows.spans, strict=True)):
        pairs = zip(filters, subjects, strict=True)
        moments = [own[place] @ subject.searched for own, subject in pairs]
        powers = [np.mean(own**2) for own in moments]
        variances[source] = 3 * np.median(peers.gather(powers))
        if problem.is_power:  # covariances have no signs, and their columns no order
            parts = [np.linalg.qr(own[0].T)[1].T[None] for own in moments]
            then = np.zeros(3)
        else:
            inside = samples_in(times, span)
            parts, then = [own[..., inside] for own in moments], times[inside]
        found.append(find_orientations(peers.gather(parts), shares, then))
    has_own = np.full((len(shares), len(found)), problem.is_power)
    is_folded = problem.has_own_anatomies
    wanted = np.flatnonzero([is_folded or not one.is_shared for one in found])
    if len(wanted) and not problem.is_power:
        sizes = np.tile(np.sqrt(variances), (len(found), 1))
        rows = rows._replace(spans=np.array([one.span for one in found]), sizes=sizes)
        gains, costs, _ = weigh_rows(problem, rows, wanted)
        is_common = exceeds_prevalence(gains, costs) > -np.log(constants.FURTHER_LEVEL)
        has_own[:, wanted] = find_present(gains, costs) & (is_common | is_folded)
    axes = np.reshape([one.axis for one in found], (-1, 3))
    own = np.reshape([one.own for one in found], (-1, len(shares), 3)).swapaxes(0, 1)
    directions = np.where(has_own[..., None], own, axes)[peers.locate(len(subjects))]
    return directions, axes, variances


def _fields_along(
    subject: SubjectPlaces, directions: np.ndarray, place_of: np.ndarray
) -> np.ndarray:
    """Give the (source, axis) of dipoles with some (source, 3)."""
    vectors = subject.fields[place_of]
    # What the sensors cannot see of a direction would only magnify the noise.
    seen = subject.vector_filters()[place_of] @ vectors.swapaxes(1, 2)
    seen = seen @ directions[..., None]
    seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-300)
    return (seen * vectors).sum(axis=1)


def _dipole_filters(
    subject: SubjectPlaces,
    fields: np.ndarray,
    variances: np.ndarray,
    place_of: np.ndarray,
) -> np.ndarray:
    """Pass each (source, axis) in full, and as little as possible of all else."""
    # Responses at one place are one source's, and must not cancel each other.
    others = np.where(place_of[:, None] != place_of, variances, 0)
    covariances = subject.covariance + fields.T * others[:, None] @ fields
    covariances -= subject.parts[place_of]
    solved = np.linalg.solve(covariances, fields[..., None])[..., 0]
    return solved / (solved * fields).sum(axis=1, keepdims=True)
