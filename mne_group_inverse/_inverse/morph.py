"""Putting subjects' estimates on the template."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._operator import Group, GroupInverse, Sources, group_of
from .._utils import has_vertices
from .estimates import STC_CLASSES, Stc, TimeAxis, amplitude, make_stc
from .nesting import Nested, unnest


@mne.verbose
def morph_to_template(
    stcs: Sequence[Stc | Sequence[Stc]],
    inv: GroupInverse,
    *,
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
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    aligned : list
        Estimates that all have the template's vertices, nested like ``stcs``. They
        are ready for :mod:`mne.stats`.

    See Also
    --------
    average_source_estimates
    mne.compute_source_morph

    Notes
    -----
    Nothing is smoothed. Where a subject's source space was morphed from the template,
    this only reorders the rows; vertices that the subject lacks get zeros.

    On a subject's own source space, each source goes to the nearest vertex of the
    template. Sparse estimates (most sources zero in every subject) are added up there,
    which preserves the total current. Distributed ones are interpolated, which
    preserves their values.

    Examples
    --------
    >>> aligned = mgi.morph_to_template(stcs, inv)
    >>> {stc.subject for stc in aligned}
    {'fsaverage5'}
    """
    nested = align_estimates(stcs, group_of(inv))
    return nested.restore(nested.items)


def check_estimates(stcs: Any, group: Group) -> Nested:
    """Check that a user's estimates are on the subjects' own vertices."""
    nested = unnest(stcs, group, STC_CLASSES, "stcs", "a source estimate")
    for index, conditions in enumerate(nested.items):
        with group.blame(index):
            for stc in conditions:
                _check_estimate(stc, group.subjects[index].sources)
    return nested


def align_estimates(stcs: Any, group: Group) -> Nested:
    """Check a user's estimates, and morph them."""
    nested = check_estimates(stcs, group)
    pairs = list(zip(group.subjects, nested.items, strict=True))
    dense = not all(
        is_sparse(int(np.count_nonzero(amplitude(stc))), model.sources)
        for model, conditions in pairs
        for stc in conditions
    )
    for model, conditions in pairs:
        matrix = model.sources.morph_matrix(group.template, dense)
        for position, stc in enumerate(conditions):
            data = matrix @ stc.data.reshape(len(stc.data), -1)
            data = data.reshape(-1, *stc.data.shape[1:])
            conditions[position] = make_stc(data, group.template, TimeAxis.of(stc))
    return nested


def is_sparse(n_active: int, sources: Sources) -> bool:
    """Tell a set of dipoles from samples of a continuous map."""
    return n_active < len(sources) / 2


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
