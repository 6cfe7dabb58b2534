"""Putting subjects' estimates on the template, and averaging them there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import mne
import numpy as np
from mne.utils import ProgressBar
from scipy import sparse
from scipy.spatial import KDTree

from .._backends.cpu import NumbaBackend
from .._backends.gpu import GpuTask, check_device, try_on_gpu
from .._backends.interface import Backend
from .._data.estimates import (
    STC_CLASSES,
    Stc,
    TimeAxis,
    check_units,
    common_axis,
    has_other_units,
    is_sparse,
    make_stc,
    record_unit,
    unit_of,
)
from .._data.subjects import Nested, unnest
from .._methods.wasserstein.dual import (
    DEFAULT_SPREAD,
    KAPPA,
    LONGEST_TRANSPORT,
    SHARPNESS,
)
from .._methods.wasserstein.sinkhorn import sinkhorn_barycenter
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.models import Group, Sources, SubjectModel
from .._operator.template import Template, nearby_blocks
from .._utils.arguments import check_length, check_option, has_vertices
from .._utils.findings import warn
from .._utils.parallel import check_memory, count_cores
from .result import check_result, each_estimate, is_on_demand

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
        with group.prefix_errors(index):
            for stc in conditions:
                _check_estimate(stc, group.subjects[index].sources)
    return nested


class Estimates:
    """A result's estimates or a user's, for work on one subject after another.

    Those that a result has not yet computed are not kept.
    """

    def __init__(self, estimates: Any, group: Group) -> None:
        self._group, self._given = group, estimates
        if is_on_demand(estimates):
            self.nested: Nested = estimates._nested
            subjects = estimates._posteriors.subjects
            if len(subjects) != len(group):
                check_result(estimates, group)
            for index, posterior in enumerate(subjects):
                with group.prefix_errors(index):
                    _check_vertices(posterior.sources, group.subjects[index].sources)
        else:
            self.nested = check_estimates(getattr(estimates, "stcs", estimates), group)

    def __iter__(self) -> Iterator[list[Stc]]:
        if self.nested.items:
            return iter(self.nested.items)
        return each_estimate(self._given)

    def morph_matrices(self, preserve: str = "auto") -> list[sparse.csr_array]:
        """Give each subject's (template's row, estimate's row)."""
        group = self._group
        sums, values = (
            {
                sources: sources.morph_matrix(group.template, interpolates)
                for sources in {model.sources for model in group.subjects}
            }
            for interpolates in (False, True)
        )
        is_dense = preserve == "values"
        if preserve == "auto" and any((sums[k] != values[k]).nnz for k in sums):
            is_dense = _are_sampled_maps(zip(group.subjects, self, strict=True))
        return [(values if is_dense else sums)[m.sources] for m in group.subjects]

    def morphed(self, preserve: str = "auto") -> Iterator[list[Stc]]:
        """Yield each subject's conditions on the template."""

        def morph(matrix: sparse.csr_array, stc: Stc) -> Stc:
            data = matrix @ stc.data.reshape(len(stc.data), -1)
            data = data.reshape(-1, *stc.data.shape[1:])
            moved = make_stc(data, self._group.template, TimeAxis.of(stc))
            return record_unit(moved, unit_of(stc))

        for matrix, stcs in zip(self.morph_matrices(preserve), self, strict=True):
            yield [morph(matrix, stc) for stc in stcs]


def align_estimates(stcs: Any, group: Group, preserve: str = "auto") -> Nested:
    """Check a user's estimates, and morph them."""
    check_option(preserve, ("auto", "sum", "values"), "preserve")
    estimates = Estimates(stcs, group)
    return replace(estimates.nested, items=list(estimates.morphed(preserve)))


def _are_sampled_maps(pairs: Iterable[tuple[SubjectModel, list[Stc]]]) -> bool:
    """Tell samples of continuous maps, whole or cut, from sets of dipoles."""
    votes = []
    for model, conditions in pairs:
        points = model.sources.positions
        for stc in conditions:
            peaks = np.abs(stc.data.reshape(len(stc.data), -1)).max(axis=1)
            peaks = peaks[model.sources.indices]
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


def _check_vertices(stc: Any, sources: Sources) -> None:
    names = {stc.subject, sources.subject} - {None}
    if len(names) > 1 or not has_vertices(stc, sources.vertices):
        raise ValueError(
            f"the estimate (of {stc.subject!r}) is not on the vertices of this "
            "subject's forward. Pass estimates that have not been morphed, in the "
            "operator's order."
        )


def _check_estimate(stc: Stc, sources: Sources) -> None:
    _check_vertices(stc, sources)
    if np.iscomplexobj(stc.data) or not np.isfinite(stc.data).all():
        raise ValueError(
            "the estimate holds NaN, infinite or complex values. Pass real numbers."
        )


# Averaging estimates on the template.

_TOL = 1e-9
_BLOCK_ROWS = 160
_FEW_SOURCES = 1000  # with more, distances are kept only where mass may well move


@mne.verbose
def average_source_estimates(
    stcs: Sequence[Stc | Sequence[Stc]],
    inv: GroupInverse,
    mode: str = "magnitude",
    *,
    spread: float = DEFAULT_SPREAD,
    blur: float = DEFAULT_SPREAD / SHARPNESS,
    device: str = "auto",
    verbose: bool | str | int | None = None,
) -> Any:
    """Average the subjects' estimates on the template.

    Parameters
    ----------
    stcs : list of source estimates | list of list of source estimates
        For each subject, in the operator's order, an estimate or a list of conditions,
        on the vertices of that subject's forward. They must have the same times, or
        one sample each.
    inv : GroupInverse
        The operator.
    mode : "magnitude" | "signed" | "wasserstein"
        ``"magnitude"`` is the mean of the absolute values, and ``"signed"`` the mean of
        the values, in which opposite polarities cancel. ``"wasserstein"`` averages
        positions too: nearby foci merge into one, where a mean would show them all.
    spread : float
        For ``"wasserstein"``, in metres: how far apart foci may be and still merge at
        nearly their full amplitude.
    blur : float
        For ``"wasserstein"``, in metres: the length over which the result is smoothed.
    device : "auto" | "cpu" | "cuda"
        For ``"wasserstein"``: where to compute. Only ``"cuda"`` takes a GPU.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    mean : source estimate | list of source estimates
        The average, or one per condition. Vector estimates stay vectors only in mode
        ``"signed"``.

    See Also
    --------
    morph_to_template

    Notes
    -----
    ``"wasserstein"`` is the unbalanced barycenter of Janati et al. (2020), computed for
    each sample and hemisphere, and for positive and negative currents apart. It takes
    far longer for distributed estimates than for sparse ones, so crop those first. With
    over 1000 active vertices, nothing moves further than three times ``spread``.

    Examples
    --------
    >>> stcs = mgi.apply_group_inverse(evokeds, inv)
    >>> mgi.average_source_estimates(stcs, inv).subject
    'fsaverage5'
    """
    check_option(mode, ("magnitude", "signed", "wasserstein"), "mode")
    spread = check_length(spread, "spread", 0.001, 0.1)
    blur = check_length(blur, "blur", 0, 0.1, above=True)
    check_device(device)
    group = metadata_of(inv)
    nested, conditions, axes = align_estimates(stcs, group), [], []
    check_units(map(has_other_units, nested.items), nested.subject_names)
    for condition in zip(*nested.items, strict=True):
        axis = common_axis([TimeAxis.of(stc) for stc in condition])
        if axis is None:
            raise ValueError(
                "The estimates have different times. Crop or resample them to the same "
                "times, or reduce each to one sample."
            )
        maps = [stc.data for stc in condition]
        if len({data.ndim for data in maps}) > 1:
            raise ValueError(
                "Some estimates are vectors and some are not. Use one pick_ori for all."
            )
        if mode != "signed" and maps[0].ndim == 3:
            maps = [np.linalg.norm(data, axis=1) for data in maps]
        conditions.append(maps)
        axes.append(axis)
    if mode == "wasserstein":
        means = _barycenters(device, conditions, group.template, spread, blur)
    else:
        term = np.abs if mode == "magnitude" else np.asarray
        means = [reduce(np.add, map(term, maps)) / len(maps) for maps in conditions]
    pairs = zip(means, axes, strict=True)
    averages = [make_stc(mean, group.template, axis) for mean, axis in pairs]
    return nested.restore_group(record_unit(averages, unit_of(nested.items)))


def _barycenters(
    device: str,
    conditions: list[list[np.ndarray]],
    template: Template,
    spread: float,
    blur: float,
) -> list[np.ndarray]:
    """Average each condition's list of (row, time) along the cortex."""
    masks = [
        np.any([data.any(axis=1) for data in maps], axis=0)[template.sites]
        for maps in conditions
    ]
    counts = [mask.sum() for mask in masks]
    n_bytes = max(80 * n * template.count_neighbors(_reach(n, spread)) for n in counts)
    check_memory(
        n_bytes,
        f"The barycenter of {max(counts)} active sources",
        "Set weak sources to zero first, or use a coarser template.",
    )

    def work(backend: Backend) -> list[np.ndarray]:
        return [
            _barycenter(backend, maps, mask, template, spread, blur)
            for maps, mask in zip(conditions, masks, strict=True)
        ]

    with NumbaBackend(count_cores(None)) as cpu:
        on_gpu = try_on_gpu(
            work, cpu, device, GpuTask("the barycenter", lambda: n_bytes)
        )
        return on_gpu or work(cpu)


def _reach(n_active: int, spread: float) -> float:
    return np.inf if n_active <= _FEW_SOURCES else LONGEST_TRANSPORT * spread


def _barycenter(
    backend: Backend,
    maps: list[np.ndarray],
    active: np.ndarray,
    template: Template,
    spread: float,
    blur: float,
) -> np.ndarray:
    mean, worst, sites = np.zeros(maps[0].shape), 0.0, template.sites
    # The entropy depends on units, so masses are taken relative to each sample's peak.
    peaks = np.max([np.abs(data).max(axis=0) for data in maps], axis=0)
    reach = _reach(active.sum(), spread)
    blocks = list(nearby_blocks(template.distances, active, reach, _BLOCK_ROWS, np.inf))
    times = np.flatnonzero(peaks).tolist()
    for time in ProgressBar(times, mesg="Barycenters") if len(times) > 1 else times:
        values = np.array([data[sites, time] for data in maps]) / peaks[time]
        for sign in (1, -1):
            masses = np.maximum(sign * values, 0)
            barycenter = sinkhorn_barycenter(
                backend, masses, blocks, blur, KAPPA * spread, _TOL
            )
            mean[sites, time] += sign * peaks[time] * barycenter.masses
            worst = max(worst, barycenter.gap)
    if worst > _TOL:
        warn(
            f"The barycenter did not converge (the duality gap is {worst:.1e}), so it "
            "may be wrong. A larger blur makes the problem easier."
        )
    return mean
