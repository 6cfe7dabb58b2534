"""How far each row of a table can be trusted: its stability, radius and subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from .._inverse.use.resample import revisit
from .._methods import Evidence, Rows
from .._operator import Group, GroupInverse
from .._solvers.prevalence import exceeds_prevalence, find_present
from .._utils import warn
from ._maps import Maps
from ._responses import REGION, TO_95, Response, climb, local_masses

# Every constant of the test. *Chosen* ones were set on simulated crowded studies, with
# the halves of the real groups in view; doc/statistics.rst has the outcome.
#: A third of a group differs from the whole as much as another group of its size would.
N_PARTS = 3
#: Each third needs two subjects to be a group.
MIN_SUBJECTS = 2 * N_PARTS
#: Chosen: rows are listed if so many of the thirds count for them.
MIN_STABILITY = 0.6
#: Chosen: a subset's peak counts from this share of its highest at that time.
_LEAST_HEIGHT = 0.1
#: Chosen: by chance, so large a share of people have a private response near any place.
_CHANCE_PREVALENCE = 1 / 8
#: Nats. More people have the source than that, in a one-sided test at 1%.
_CONFIRMED = chi2.isf(2 * 0.01, 1) / 2
#: Chosen: the error of a head model's fields, which moves sources by that share of
#: their ``field_length``. EEG depends on the skull, which nobody has measured.
_FIELD_ERRORS = {"meg": 0.1, "eeg": 0.2}
#: Chosen, in metres: errors that all subjects share. Of any registration of cortices;
_REGISTRATION_ERROR = 0.003
#: of a template's folds;
_TEMPLATE_ERROR = 0.004
#: and of sensors that are put in one place for all, as for a cap that is turned by 4°.
_PLACEMENT_ERROR = 0.006
#: The radii were measured down to a 10-20 cap, which may have a few bad electrodes.
_FEWEST_SENSORS = 17


@dataclass
class Reliability:
    """A value for each row."""

    present: np.ndarray  # (row, subject)
    radii: np.ndarray  # in metres
    stability: np.ndarray | None  # None if it could not be measured


def judge_by_maps(responses: list[Response], n_subjects: int) -> Reliability:
    """Make do with the estimates, whose data are not at hand."""
    present = np.reshape([row.is_large for row in responses], (-1, n_subjects))
    return Reliability(present > 0, np.array([row.radius for row in responses]), None)


def judge_by_data(
    responses: list[Response],
    rows: Rows,
    maps: Maps,
    result: Any,
    inv: GroupInverse,
    subsets: np.ndarray,
    **options: Any,
) -> Reliability:
    """Test each subject's data for each row, and look for it in each subset's fit."""
    _warn_of_few_sensors(maps.group)
    evidence, refitted = revisit(result, inv, rows, subsets, **options)
    present = find_present(evidence.gains, evidence.costs).T
    widths = np.array([row.width for row in responses])
    errors = _head_errors(maps.group, evidence) ** 2
    # A map may be as wide as a large source, and still have a clear centre.
    errors += np.maximum(widths**2 - REGION**2, 0)
    if not len(subsets):
        scatter = np.array([row.scatter for row in responses])
        return Reliability(present, np.sqrt(errors + scatter**2), None)
    if refitted is None:  # subjects that are solved alone would come out the same
        each = [maps.magnitudes(rows.condition, row.span).sum(2) for row in responses]
        refitted = np.einsum("bs,rsv->brv", 1.0 * subsets, each)
    points = maps.group.template.positions
    shifts = np.array(
        [
            [
                _shift(points, *pair)
                for pair in zip(of_subset, rows.centres, strict=True)
            ]
            for of_subset in refitted
        ]
    )
    evidences = (
        exceeds_prevalence(
            evidence.gains[rest], evidence.costs[rest], _CHANCE_PREVALENCE
        )
        for rest in ~subsets
    )
    is_confirmed = np.array(list(evidences)) > _CONFIRMED
    # A subset's variance about the whole is (N_PARTS - 1) times the whole's own.
    variances = np.mean(np.minimum(shifts, REGION) ** 2, axis=0) / (N_PARTS - 1)
    stability = np.mean((shifts <= REGION) & is_confirmed, axis=0)
    return Reliability(present, np.sqrt(errors + TO_95**2 * variances), stability)


def draw_subsets(n_subjects: int, n_splits: int, seed: int) -> np.ndarray:
    """Split the group into thirds several times, as (subset, subject).

    Neighbours in the list go to different thirds, so each has its share of a list that
    is sorted by age or by group, and of each worker's subjects.
    """
    if n_subjects < MIN_SUBJECTS:
        return np.zeros((0, n_subjects), bool)
    blocks = np.tile(np.arange(N_PARTS), (n_splits, -(-n_subjects // N_PARTS), 1))
    parts = np.random.default_rng(seed).permuted(blocks, axis=2)
    parts = parts.reshape(n_splits, 1, -1)[..., :n_subjects]
    return (parts == np.arange(N_PARTS)[:, None]).reshape(-1, n_subjects)


def _shift(points: np.ndarray, masses: np.ndarray, centre: np.ndarray) -> float:
    """Find how far a map's nearest peak is from a place; infinite if it is faint."""
    points, masses = points[masses > 0], masses[masses > 0].astype(float)
    if not len(masses) or KDTree(points).query(centre)[0] > 2 * REGION:
        return np.inf
    peak = climb(points, masses, centre)
    heights = local_masses(
        points, masses, np.vstack([peak, points[masses.argsort()[-50:]]])
    )
    if heights[0] < _LEAST_HEIGHT * heights.max():
        return np.inf
    return float(np.linalg.norm(peak - centre))


def _warn_of_few_sensors(group: Group) -> None:
    count = int(np.median([len(model.ch_names) for model in group.subjects]))
    if count < _FEWEST_SENSORS:
        warn(
            f"With {count} electrodes or sensors, a source may lie well outside its "
            "radius: far places give nearly the same fields."
        )


def _head_errors(group: Group, evidence: Evidence) -> np.ndarray:
    """Find each row's 95% radius from what all subjects' head models get wrong."""
    kinds = [
        "eeg" if {*model.ch_types} == {"eeg"} else "meg" for model in group.subjects
    ]
    field_errors = np.array([_FIELD_ERRORS[kind] for kind in kinds])
    squares = np.median(field_errors[:, None] * evidence.field_lengths, axis=0) ** 2
    squares += _REGISTRATION_ERROR**2
    if len(group) > 1 and len(set(group.names)) == 1:
        squares += _TEMPLATE_ERROR**2
    if len(group) > 1 and len({model.sources for model in group.subjects}) == 1:
        squares += _PLACEMENT_ERROR**2
    return np.sqrt(squares)
