"""What each subject's data, by themselves, say of the rows of a table."""

from typing import Any, NamedTuple

import numpy as np
from mne.utils import ProgressBar
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..._solvers.champagne import constants
from ..._solvers.mesh import cover, cut_gaussian, within
from ..._solvers.presence import field_length, presence_gains
from ..base.observations import Moments, Recording
from ..base.problem import Problem
from .samples import second_moments

#: Metres. A person's source scatters about the population's by about this much along
#: each axis, the error of the row's place included. Sites are about as far apart.
_SCATTER = 0.009
#: Chosen, in metres: the deviation of a region about as large as a lobe. The background
#: is uneven on that scale in the same way for all, and would pass for a faint source.
_SURROUNDINGS = 0.04


class Rows(NamedTuple):
    """Where and when to look."""

    centres: np.ndarray  # (row, 3), on the template
    spans: np.ndarray  # (row, 2), in seconds
    sources: np.ndarray  # (row,): rows at one place have one number
    condition: int | None  # None is all
    sizes: np.ndarray  # (row, row): each source's amplitude at the times of each row


class Evidence(NamedTuple):
    """See ``_solvers.presence``. Each array begins with (subject, row)."""

    gains: np.ndarray
    costs: np.ndarray
    field_lengths: np.ndarray


def weigh_rows(problem: Problem, rows: Rows, wanted: Any = slice(None)) -> Evidence:
    """Test each subject of the whole group for each row, or for some of them."""
    points, (starts, stops) = problem.template.positions, rows.spans.T
    is_rival = (starts[:, None] <= stops) & (stops[:, None] >= starts)
    is_rival &= rows.sources[:, None] != rows.sources
    strengths = (rows.sizes / rows.sizes.max(initial=1e-300)) ** 2 + 1e-12
    strengths[~(is_rival | np.eye(len(is_rival), dtype=bool))] = 0
    grid = cover(within(points, 1.1 * _SCATTER))
    # Before any thread starts, since peers take part in making these.
    subjects = (problem if problem.is_power else problem.by_sample()).subjects
    recorded = problem.subjects

    def weigh(index: int) -> tuple[np.ndarray, ...]:
        subject, sites = subjects[index], problem.source_sites[index]
        picks = np.unique(KDTree(points[sites]).query(points[grid])[1])
        distances = cdist(rows.centres, points[sites[picks]])
        excess = (
            distances**2 - distances.min(axis=1, keepdims=True) ** 2
        ) / _SCATTER**2
        nearness = cut_gaussian(excess, 3)
        spectrum = subject.strong_axis_powers[: constants.MAX_AXES]
        fields = subject.patterns(picks)[..., : len(spectrum)]
        fields *= subject.moment_scales[picks, None, None]
        observed = recorded[index].observations
        tapers = sparse.csr_array(_mark_stretches(observed, rows))
        roots, counts = second_moments(subject, observed, tapers, len(spectrum))
        is_wanted = np.zeros(len(counts), bool)
        is_wanted[wanted] = True
        gains, costs = presence_gains(
            fields,
            spectrum,
            roots.swapaxes(1, 2) @ roots,
            np.where(is_wanted, counts, 0),
            nearness / nearness.sum(axis=1, keepdims=True),
            np.exp(-0.5 * (distances / _SURROUNDINGS) ** 2),
            strengths,
        )
        lengths = [field_length(fields, own) for own in distances[wanted]]
        return gains[wanted], costs[wanted], np.array(lengths)

    found = problem.backend.map(weigh, range(len(subjects)))
    found = ProgressBar(found, max_value=len(subjects), mesg="Subjects")
    return Evidence(*map(problem.peers.gather, zip(*found, strict=True)))


def _mark_stretches(recording: Recording | Moments, rows: Rows) -> np.ndarray:
    """Give each row's samples the weight 1, as (row, sample)."""
    if isinstance(recording, Moments):
        return np.ones((len(rows.centres), len(recording.conditions)))
    times, slack = recording.times, recording.tsteps / 2
    if len(np.unique(times)) == 1:  # single samples are aligned, whatever their times
        slack = slack + np.inf
    tapers = (times + slack > rows.spans[:, :1]) & (times - slack < rows.spans[:, 1:])
    if rows.condition is not None:
        tapers &= recording.conditions == rows.condition
    return tapers.astype(float)
