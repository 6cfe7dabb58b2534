"""Putting subjects' estimates on the template."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from ..._operator.group import Group
from ..._operator.group_inverse import GroupInverse, metadata_of
from ..._operator.sources import Sources
from ..._operator.subject import SubjectModel
from ..._units import record_unit, unit_of
from ..._utils import check_option, has_vertices
from ..convert.estimates import STC_CLASSES, Stc, TimeAxis, is_sparse, make_stc
from ..read.nesting import Nested, unnest

# A thresholded map has at least so many sources, whose neighbours are active at least
# so often, and none far weaker than its peak.
_LEAST_CUT_SOURCES, _CONTIGUOUS, _LEAST_THRESHOLD = 10, 0.45, 0.05


@mne.verbose
def morph_to_template(
    stcs: Sequence[Stc | Sequence[Stc]],
    inv: GroupInverse,
    *,
    preserve: str = "auto",
    verbose: bool | str | int | None = None,
) -> list[Any]:
    """Put each subject's estimates on the template's vertices.

    Parameters
    ----------
    stcs : list of source estimates | list of list of source estimates
        For each subject, in the operator's order, an estimate or a list of conditions,
        on the vertices of that subject's forward.
    inv : GroupInverse
        The operator.
    preserve : "auto" | "sum" | "values"
        What to keep where a subject's sources are not the template's; see Notes.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    aligned : list
        Estimates that all have the template's vertices, nested like ``stcs``.

    See Also
    --------
    average_source_estimates
    mne.compute_source_morph

    Notes
    -----
    Nothing is smoothed. Where a subject's source space was morphed from the template,
    this only reorders the rows; vertices that the subject lacks get zeros.

    On a subject's own source space, each source goes to the nearest vertex of the
    template. ``preserve="sum"`` adds them up there, which keeps the total current of a
    sparse estimate. ``"values"`` interpolates, which keeps the values of a distributed
    one. ``"auto"`` interpolates if most sources are active, or if the active ones form
    patches that were cut out of such a map by a threshold or a mask.

    Test estimates with :func:`~mne_group_inverse.stats.permutation_test`, which morphs
    them itself. Do not pass sparse estimates to
    :func:`mne.stats.permutation_t_test`: vertices that are zero in all subjects make
    its null distribution NaN, and every p-value 0.

    Examples
    --------
    >>> aligned = mgi.morph_to_template(stcs, inv)
    >>> {stc.subject for stc in aligned}
    {'fsaverage5'}
    """
    nested = align_estimates(stcs, metadata_of(inv), preserve)
    return nested.restore(nested.items)


def check_estimates(stcs: Any, group: Group) -> Nested:
    """Check that a user's estimates are on the subjects' own vertices."""
    nested = unnest(stcs, group, STC_CLASSES, "stcs", "a source estimate")
    for index, conditions in enumerate(nested.items):
        with group.blame(index):
            for stc in conditions:
                _check_estimate(stc, group.subjects[index].sources)
    return nested


def align_estimates(stcs: Any, group: Group, preserve: str = "auto") -> Nested:
    """Check a user's estimates, and morph them."""
    check_option(preserve, ("auto", "sum", "values"), "preserve")
    return morph_checked(check_estimates(stcs, group), group, preserve)


def morph_checked(nested: Nested, group: Group, preserve: str = "auto") -> Nested:
    """Replace the estimates that ``check_estimates`` listed by morphed ones."""
    pairs = list(zip(group.subjects, nested.items, strict=True))
    dense = _are_sampled_maps(pairs) if preserve == "auto" else preserve == "values"
    for model, conditions in pairs:
        matrix = model.sources.morph_matrix(group.template, dense)
        for position, stc in enumerate(conditions):
            data = matrix @ stc.data.reshape(len(stc.data), -1)
            data = data.reshape(-1, *stc.data.shape[1:])
            morphed = make_stc(data, group.template, TimeAxis.of(stc))
            conditions[position] = record_unit(morphed, unit_of(stc))
    return nested


def _are_sampled_maps(pairs: list[tuple[SubjectModel, list[Stc]]]) -> bool:
    """Tell samples of continuous maps, whole or cut, from sets of dipoles."""
    votes = []
    for model, conditions in pairs:
        points = model.sources.positions
        for stc in conditions:
            peaks = np.abs(stc.data.reshape(len(stc.data), -1)).max(axis=1)
            peaks = peaks[model.sources.rows]
            active = np.flatnonzero(peaks)
            if not is_sparse(len(active), model.sources):
                return True
            if len(active) < _LEAST_CUT_SOURCES:
                if len(active):
                    votes.append(False)
            elif peaks[active].min() < _LEAST_THRESHOLD * peaks.max():
                votes.append(False)
            else:
                neighbors = KDTree(points).query(points[active], [2, 3, 4])[1]
                votes.append(np.mean(peaks[neighbors] > 0) > _CONTIGUOUS)
    return 2 * sum(votes) > len(votes)


def _check_estimate(stc: Stc, sources: Sources) -> None:
    names = {stc.subject, sources.subject} - {None}
    if len(names) > 1 or not has_vertices(stc, sources.vertices):
        raise ValueError(
            f"the estimate (of {stc.subject!r}) is not on the vertices of this "
            "subject's forward. Pass estimates that have not been morphed, in the "
            "operator's order."
        )
    if np.iscomplexobj(stc.data) or not np.isfinite(stc.data).all():
        raise ValueError(
            "the estimate holds NaN, infinite or complex values. Pass real numbers."
        )
