"""Solving: Evokeds to arrays, through a method, and back to MNE's objects."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._methods import GPU_METHODS, METHODS, Problem, find_method
from .._operator import GroupInverse
from .._operator.group_inverse import blame, find_swap, name_subject
from .._operator.sensors import channel_indices, identify
from .._operator.subject import SubjectModel
from .._utils import check_memory, check_number, check_option, warn
from .device import select_backend, solver_bytes
from .estimates import Stc, TimeAxis, make_stc, split_conditions
from .group_map import GroupMap
from .nesting import Nested, unnest
from .result import GroupInverseResult

Evokeds = Sequence[mne.Evoked | Sequence[mne.Evoked]]


@mne.verbose
def apply_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "mwe",
    *,
    pick_ori: str | None = None,
    return_residual: bool = False,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> Any:
    """Estimate the sources of a group's evoked responses.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, in the operator's order, an Evoked or a list of conditions.
        Sparse methods give a subject's conditions one set of sources. Time windows
        may differ between subjects.
    inv : GroupInverse
        The operator.
    method : str
        In any letter case. The subjects' sources lie near each other for ``"mwe"``
        (minimum Wasserstein estimates) and ``"mtw"`` (the same with fixed noise
        levels), at the same vertices for ``"group_lasso"``, partly so for ``"dirty"``,
        and in the same regions for ``"roi_lasso"``. ``"lasso"``, ``"MNE"``, ``"dSPM"``,
        ``"sLORETA"`` and ``"eLORETA"`` do not relate them.
    pick_ori : None | "normal" | "vector"
        None gives signed currents for fixed orientations, and magnitudes otherwise.
        ``"normal"`` gives the signed component normal to the cortex, and ``"vector"``
        all three, in head coordinates.
    return_residual : bool
        Whether to return the residuals too.
    device : "auto" | "cpu" | "cuda"
        Where to compute. ``"auto"`` takes a GPU if one works, has the memory and suits
        the method, and otherwise logs why not.
    n_jobs : int | None
        The number of cores, as in :class:`joblib.Parallel`. None uses all, unless
        :class:`joblib.parallel_config` says otherwise; that can also send independent
        subjects, samples and chains to a cluster.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters; see Notes.

    Returns
    -------
    stcs : list
        Source estimates on each subject's own vertices, nested like ``evokeds``. They
        are in A m, except for dSPM and sLORETA, which have no unit.
    residuals : list
        Evokeds with what is left of the projected data, nested in the same way. Only
        returned if ``return_residual`` is True.

    See Also
    --------
    make_group_inverse
    fit_group_inverse
    average_source_estimates

    Notes
    -----
    ``"mwe"`` and ``"mtw"`` (Janati et al., 2020) take:

    ``alpha`` : "auto" | float
        The penalty, as a fraction in (0, 1] of the smallest one that silences every
        source. ``"auto"`` (default) finds it from the data.
    ``n_sources`` : float | None
        Chooses ``alpha`` to give this many active vertices per subject on average.
    ``spread`` : float
        The distance, in metres, at which moving a source towards those of the other
        subjects costs as much as creating it. The default is 0.02.
    ``q`` : 0.5 | 1
        The exponent of the penalty. 0.5 (default) is sparser; 1 is convex.
    ``signed`` : bool
        False (default) solves the whole window at once, for any orientations. True
        solves each sample alone and asks subjects to agree in polarity, as in the
        paper; it needs fixed orientations.

    ``"lasso"``, ``"group_lasso"`` and ``"dirty"`` take ``alpha``, ``n_sources`` and
    ``q`` too. Their ``q`` is 1 by default. ``"dirty"`` also takes:

    ``beta`` : "auto" | float
        The price of a source of one subject alone, as a fraction in (0, 1] of that of a
        shared one. ``"auto"`` (default) is the inverse fourth root of the group's size.

    ``"roi_lasso"`` (Lim et al., 2017) takes:

    ``labels`` : list of mne.Label | list of list of mne.Label
        The regions, on the template, or for each subject on its own surface and in the
        same order. They may overlap. There is no activity outside them.
    ``alpha`` : "auto" | float
        As above. ``"auto"`` (default) minimises the generalised cross-validation error.
    ``ridge`` : "auto" | float
        The weight of a squared norm, relative to the mean squared gain.
    ``n_components`` : int
        The number of principal components per region. The default is 5.
    ``l1_ratio`` : float
        The share of the penalty, from 0 (default) to 0.99, that makes activity sparse
        within a region. Above 0, sources take the place of the components.

    The linear methods take ``lambda2`` (default 1/9), as in
    :func:`mne.minimum_norm.apply_inverse`.
    """
    result = _solve(
        evokeds,
        inv,
        method,
        pick_ori,
        device,
        n_jobs,
        method_params,
        residuals=return_residual,
        group=False,
    )
    return (result.stcs, result.residuals) if return_residual else result.stcs


@mne.verbose
def fit_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "mwe",
    *,
    pick_ori: str | None = None,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> GroupInverseResult:
    """Estimate a group's sources, and return diagnostics with them.

    This is the same solve as :func:`apply_group_inverse`, which describes the
    parameters in full.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, an Evoked or a list of conditions.
    inv : GroupInverse
        The operator.
    method : str
        The method.
    pick_ori : None | "normal" | "vector"
        What to keep of the currents' orientations.
    device : "auto" | "cpu" | "cuda"
        Where to compute.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters.

    Returns
    -------
    result : GroupInverseResult
        The estimates, the group's map, the residuals, and how the solve went.
    """
    return _solve(
        evokeds,
        inv,
        method,
        pick_ori,
        device,
        n_jobs,
        method_params,
        residuals=True,
        group=True,
    )


def _solve(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str,
    pick_ori: str | None,
    device: str,
    n_jobs: int | None,
    params: dict[str, Any],
    *,
    residuals: bool,
    group: bool,
) -> GroupInverseResult:
    method = find_method(method, params)
    nested = unnest(
        evokeds, inv, mne.Evoked, "evokeds", "an Evoked (such as epochs.average())"
    )
    _check_output(nested, inv, pick_ori)
    data, nave = _read_data(nested, inv)
    stcs, leftovers, explained, empty, courses = [], [], [], [], []
    group_map = GroupMap(nested, inv) if group and inv._has_template else None
    logger.info("Computing %s estimates for %d subjects", method, len(inv))
    n_times = max(own.shape[1] for own in data)
    gpu_bytes = solver_bytes(inv, n_times) if method in GPU_METHODS else None
    with ExitStack() as stack:
        backend = select_backend(device, n_jobs, f"method {method!r}", gpu_bytes)
        stack.enter_context(backend)
        fit = METHODS[method](Problem(inv, data, nave, backend, group), **params)
        if isinstance(fit.subjects, Generator):
            stack.enter_context(closing(fit.subjects))
        for index, own in enumerate(fit.subjects):
            model, conditions = inv._models[index], nested.items[index]
            values = own.currents if own.statistics is None else own.statistics
            if not np.isfinite(values).all():
                subject = name_subject(index, inv.subjects[index])
                raise FloatingPointError(f"{subject}: the estimate is not finite.")
            if not values.any():
                empty.append(index)
            stcs.append(_make_stcs(model, own.sources, values, conditions, pick_ori))
            left = data[index] - model.predict(own.sources, own.currents)
            explained.append(_explained(model, data[index], left, nave[index]))
            if residuals:
                leftovers.append(_make_residuals(model, left, conditions))
            if own.label_time_courses is not None:
                courses.append(split_conditions(own.label_time_courses, conditions))
            if group_map is not None:
                group_map.add(index, own, values)
    result = GroupInverseResult(
        method=method,
        stcs=nested.restore(stcs),
        group_stc=group_map and group_map.to_stcs(),
        residuals=nested.restore(leftovers) if residuals else [],
        explained_variance=np.array(explained),
        noise_scale=fit.noise_scale,
        params=fit.params,
        converged=bool(fit.convergence.converged),
        gap=fit.convergence.gap,
        n_iter=fit.convergence.n_iter,
        label_time_courses=nested.restore(courses) if courses else None,
        tuning_curve=fit.tuning_curve,
    )
    _report(result, empty)
    return result


def _check_output(nested: Nested, inv: GroupInverse, pick_ori: str | None) -> None:
    check_option(pick_ori, (None, "normal", "vector"), "pick_ori")
    if pick_ori == "normal" and "volume" in inv._loose:
        raise ValueError(
            'Volume sources have no normal. Use pick_ori=None or pick_ori="vector".'
        )
    sizes = [
        sum(map(len, model.lead_field.vertices)) * len(evoked.times)
        for model, conditions in zip(inv._models, nested.items, strict=True)
        for evoked in conditions
    ]
    check_memory(
        8 * sum(sizes) * (3 if pick_ori == "vector" else 1),
        f"Holding the estimates of {len(inv)} subjects",
        "Crop or decimate the Evokeds.",
    )


def _read_data(
    nested: Nested, inv: GroupInverse
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    data, nave = [], []
    for index, (model, own) in enumerate(zip(inv._models, nested.items, strict=True)):
        with blame(index, model.lead_field.subject):
            data.append(np.hstack([model.sensors.read(evoked) for evoked in own]))
            counts = [
                check_number(evoked.nave, "nave", 0, above=True) for evoked in own
            ]
            nave.append(np.repeat(counts, [len(evoked.times) for evoked in own]))
    for condition in zip(*nested.items, strict=True):
        identities = [identify(evoked.info) for evoked in condition]
        if swap := find_swap(identities, inv._identities):
            warn(
                f"{name_subject(swap[0], inv.subjects[swap[0]])}: the Evoked has the "
                f"{swap[2]} of subject {swap[1]}. Pass the subjects in the same order "
                "as to make_group_inverse."
            )
            break
    return data, nave


def _make_stcs(
    model: SubjectModel,
    sources: np.ndarray,
    values: np.ndarray,
    conditions: list[mne.Evoked],
    pick_ori: str | None,
) -> list[Stc]:
    lead = model.lead_field
    normals = lead.normals[sources, :, None]
    if model.n_orient == 1:
        values = values * normals if pick_ori == "vector" else values[:, 0]
    elif pick_ori == "normal":
        values = (values * normals).sum(axis=1)
    elif pick_ori is None:
        values = np.linalg.norm(values, axis=1)
    stcs = []
    for own, evoked in zip(
        split_conditions(values, conditions), conditions, strict=True
    ):
        full = np.zeros((sum(map(len, lead.vertices)), *own.shape[1:]))
        full[lead.rows[sources]] = own
        stcs.append(make_stc(full, lead, TimeAxis.of_evoked(evoked)))
    return stcs


def _explained(
    model: SubjectModel, data: np.ndarray, residual: np.ndarray, nave: np.ndarray
) -> float:
    total, left = (((model.whitener @ x) ** 2 * nave).sum() for x in (data, residual))
    return float(1 - left / total) if total else 0.0


def _make_residuals(
    model: SubjectModel, residual: np.ndarray, conditions: list[mne.Evoked]
) -> list[mne.Evoked]:
    names, evokeds = model.sensors.ch_names, []
    parts = split_conditions(model.sensors.projector @ residual, conditions)
    for own, evoked in zip(parts, conditions, strict=True):
        used = [name for name in evoked.ch_names if name in names]
        evoked = evoked.copy().pick(used, verbose=False)
        evoked.apply_proj(verbose=False)  # only to mark the projectors as applied
        evoked.data = own[channel_indices(names, evoked.ch_names)]
        evokeds.append(evoked)
    return evokeds


def _report(result: GroupInverseResult, empty: list[int]) -> None:
    chosen = ", ".join(
        f"{name}={value!r}"
        for name, value in result.params.items()
        if np.isscalar(value)
    )
    logger.info("    Parameters: %s", chosen)
    logger.info(
        "    Explained variance: %.1f%% (median), from %.1f%% to %.1f%%",
        *(100 * np.quantile(result.explained_variance, [0.5, 0, 1])),
    )
    if not result.converged:
        gap = (
            "" if result.gap is None else f" (the last duality gap is {result.gap:.1e})"
        )
        warn(
            f"The {result.method} solver did not converge{gap}, so the estimate may be "
            "wrong. A larger alpha makes the problem easier."
        )
    if empty:
        who = "every subject" if len(empty) == len(result.stcs) else f"subjects {empty}"
        warn(
            f"The estimate is empty for {who}: no source stands out of the noise. If "
            "you expect one, check the covariance and nave, or pass a smaller alpha."
        )
