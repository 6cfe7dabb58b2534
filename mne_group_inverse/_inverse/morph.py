"""Putting subjects' estimates on the template."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._operator import GroupInverse
from .._operator.group_inverse import blame
from .._operator.lead_field import LeadField
from .._operator.template import Template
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
    """
    nested = align_estimates(stcs, inv)
    return nested.restore(nested.items)


def check_estimates(stcs: Any, inv: GroupInverse) -> Nested:
    """Check that a user's estimates are on the subjects' own vertices."""
    nested = unnest(stcs, inv, STC_CLASSES, "stcs", "a source estimate")
    for index, (model, own) in enumerate(zip(inv._models, nested.items, strict=True)):
        with blame(index, model.lead_field.subject):
            for stc in own:
                _check_estimate(stc, model.lead_field)
    return nested


def align_estimates(stcs: Any, inv: GroupInverse) -> Nested:
    """Check a user's estimates, and morph them."""
    nested = check_estimates(stcs, inv)
    leads = [model.lead_field for model in inv._models]
    dense = not all(
        is_sparse(int(np.count_nonzero(amplitude(stc))), lead)
        for lead, own in zip(leads, nested.items, strict=True)
        for stc in own
    )
    for lead, own in zip(leads, nested.items, strict=True):
        matrix = template_map(lead, inv._template, dense)
        for position, stc in enumerate(own):
            data = matrix @ stc.data.reshape(len(stc.data), -1)
            data = data.reshape(-1, *stc.data.shape[1:])
            own[position] = make_stc(data, inv._template, TimeAxis.of(stc))
    return nested


def is_sparse(n_active: int, lead: LeadField) -> bool:
    """Tell a set of dipoles from samples of a continuous map."""
    return n_active < len(lead.rows) / 2


def template_map(lead: LeadField, template: Template, dense: bool) -> sparse.csr_array:
    """Build the matrix from a subject's rows to the template's."""
    n_rows = template.offsets[-1]
    targets, origins, weights = lead.anchors, lead.rows, np.ones(len(lead.rows))
    if dense:
        counts = np.bincount(targets, minlength=n_rows)
        empty = template.sites[(counts == 0)[template.sites]]
        empty = empty[lead.donors[empty] >= 0]
        weights = np.r_[1 / counts[targets], np.ones(len(empty))]
        targets, origins = (
            np.r_[targets, empty],
            np.r_[origins, origins[lead.donors[empty]]],
        )
    shape = (n_rows, sum(map(len, lead.vertices)))
    return sparse.csr_array((weights, (targets, origins)), shape)


def _check_estimate(stc: Stc, lead: LeadField) -> None:
    other_subject = (
        None not in (stc.subject, lead.subject) and stc.subject != lead.subject
    )
    if other_subject or not has_vertices(stc, lead.vertices):
        raise ValueError(
            f"the estimate (of {stc.subject!r}) is not on the vertices of this "
            "subject's forward. Pass estimates that have not been morphed, in the "
            "operator's order."
        )
    if np.iscomplexobj(stc.data) or not np.isfinite(stc.data).all():
        raise ValueError(
            "the estimate holds NaN, infinite or complex values. Pass real numbers."
        )
