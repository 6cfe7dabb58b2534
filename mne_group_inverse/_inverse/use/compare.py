"""Comparing methods on data whose sources are unknown."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import mne
import numpy as np

from ..._backends._numba import NumbaBackend
from ..._methods.base.fit import SubjectFit
from ..._methods.common.gaussian import estimate_free_energy
from ..._operator.folds import Fold, make_fold
from ..._operator.group import Group
from ..._operator.group_inverse import GroupInverse, group_of
from ..._parallel import count_cores, run_jobs
from ..._utils import check_count, check_type
from ..check.group import Checked, check_data
from ..convert.estimates import amplitude
from ..convert.power import power_misfit
from ..fit.prepared import Prepared, even_axes, fit_method, prepare
from ..read.data import GroupData
from ..read.inputs import Evokeds, holds_covariances, read_data
from ..request import Request, make_request
from ..solve import solve_data
from .comparison import MethodComparison
from .morph import check_estimates

Params = dict[str, Any]
_ACTIVE = 0.1  # of a subject's peak


@mne.verbose
def compare_methods(
    evokeds: Evokeds,
    inv: GroupInverse,
    methods: Sequence[str | tuple[str, Params]] | Mapping[str, Params],
    *,
    baseline: Any = None,
    n_folds: int = 4,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> MethodComparison:
    """Solve with several methods, and score each without knowing the true sources.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, an Evoked or a list of conditions. Covariances or
        cross-spectral densities are solved as by :func:`apply_group_inverse_cov`; the
        errors are then those of the whitened covariances.
    inv : GroupInverse
        The operator.
    methods : list of (str | tuple) | dict
        Names of methods, or pairs such as ``("mwe", {"q": 1})``, or a dict from names
        to parameters. ``"window"`` may be one of them.
    baseline : list | None
        For covariances, each subject's at rest.
    n_folds : int
        The sensors are dealt into this many folds. Each is held out in turn, and every
        method is solved and tuned again without it.
    device : "auto" | "cpu" | "cuda"
        Where to compute, as in :func:`apply_group_inverse`.
    n_jobs : int | None
        The number of cores, as in :func:`apply_group_inverse`. Folds run in parallel.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    comparison : MethodComparison
        The table.

    See Also
    --------
    metrics.free_energy
    viz.plot_comparison

    Examples
    --------
    >>> comparison = mgi.compare_methods(evokeds, inv, ["champagne", "MNE"], n_folds=2)
    >>> comparison.methods[comparison.held_out_error.argmin()]
    'champagne'
    """
    n_cores, group = count_cores(n_jobs), group_of(inv)
    is_power = baseline is not None or holds_covariances(evokeds)
    options: Params = {"is_power": is_power, "device": device, "n_jobs": n_cores}
    options["reported"] = set()  # so that a finding is told once
    names, requests = [], []
    for name, given in _read_methods(methods):
        params = dict(given)
        window = params.pop("window", "auto")
        requests.append(make_request(name, params, window=window, **options))
        names.append(_describe(requests[-1].method.name, given))
    least = min(len(model.whitener) for model in group.subjects)
    if check_count(n_folds, "n_folds", 2) > least:
        raise ValueError(f"n_folds must be at most the least rank, {least}.")
    nested, data = read_data(evokeds, baseline, is_power, group)
    prepared, checked = prepare_for_scores(data, n_cores)
    results, seconds = [], []
    for request in requests:
        start = time.perf_counter()
        results.append(solve_data(nested, data, GroupInverse(group), request, checked))
        seconds.append(time.perf_counter() - start)
    jobs = [(prepared, requests, index, n_folds) for index in range(n_folds)]
    folds = run_jobs(_try_fold, jobs, n_cores, progress="Folds", share_inputs=True)
    misfits, converged = map(np.array, zip(*folds, strict=True))
    errors, totals = misfits.sum(axis=0).T
    powers = [source_powers(result.stcs, group, is_power) for result in results]
    return MethodComparison(
        methods=names,
        free_energy=free_energies(powers, prepared, n_cores).sum(axis=1),
        held_out_error=np.mean(errors / np.maximum(totals, 1e-300), axis=0),
        explained_variance=np.array([r.explained_variance.mean() for r in results]),
        n_sources=np.array([np.mean(list(map(_count_sources, p))) for p in powers]),
        time=np.array(seconds),
        converged=np.vstack([converged, [r.converged for r in results]]).min(axis=0),
        stcs=[r.stcs for r in results],
    )


def prepare_for_scores(data: GroupData, n_jobs: int | None) -> tuple[Prepared, Checked]:
    """Correct the data, since all methods must be scored against the same noise."""
    with NumbaBackend(count_cores(n_jobs)) as cpu:
        checked = check_data(data, cpu)
        return prepare(checked.corrected, None, cpu), checked


def source_powers(stcs: Any, group: Group, is_power: bool = False) -> list[np.ndarray]:
    """Sum the power of each subject's sources over times and conditions."""
    nested, exponent = check_estimates(stcs, group), 1 if is_power else 2
    return [
        np.sum([amplitude(stc) ** exponent for stc in stcs], 0)[model.sources.rows]
        for model, stcs in zip(group.subjects, nested.items, strict=True)
    ]


def free_energies(
    powers: list[list[np.ndarray]], prepared: Prepared, n_jobs: int | None
) -> np.ndarray:
    """Compute the free energy of each (estimate, subject), from its source powers."""
    problem = prepared.pose(NumbaBackend(count_cores(n_jobs)))
    jobs = [job for maps in powers for job in zip(problem.subjects, maps, strict=True)]
    energies = list(problem.run_jobs(estimate_free_energy, jobs))
    return np.reshape(energies, (len(powers), -1))


def _count_sources(power: np.ndarray) -> int:
    return int((power > _ACTIVE**2 * power.max()).sum())


def _read_methods(methods: Any) -> list[tuple[str, Params]]:
    what = 'a list such as ["mwe", ("dSPM", {"lambda2": 1})]'
    entries = list(methods.items()) if isinstance(methods, Mapping) else methods
    check_type(entries, (list, tuple), "methods", what)
    pairs: list[Any] = [
        (entry, {}) if isinstance(entry, str) else entry for entry in entries
    ]
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], dict)
        for pair in pairs
    ):
        raise ValueError(f"methods must be {what}.")
    return pairs


def _describe(name: str, params: Params) -> str:
    shown = (f"{key}={value!r}" for key, value in params.items() if np.isscalar(value))
    return ", ".join([name, *shown])


def _try_fold(
    whole: Prepared, requests: list[Request], index: int, n_folds: int
) -> tuple[np.ndarray, list[bool]]:
    """Find (method, subject, 2): the held-out error, and the held-out data's energy."""

    @cache
    def get_fold(is_evened: bool) -> Fold:
        group = whole.data.group
        if is_evened:  # or the noise covariance would whiten the virtual sensors
            models = [group.rewhiten(m, even_axes(m)) for m in group.subjects]
            group = replace(group, subjects=models)
        return make_fold(group, index, n_folds)

    outcomes = []
    for request in requests:
        fold = get_fold(request.is_power and not request.method.uses_given_noise)
        outcomes.append(_try_method(whole, request, fold))
    misfits, converged = zip(*outcomes, strict=True)
    if not np.isfinite(misfits).all():
        raise FloatingPointError("An estimate without some sensors is not finite.")
    return np.array(misfits), list(converged)


def _try_method(
    whole: Prepared, request: Request, fold: Fold
) -> tuple[list[tuple[float, float]], bool]:
    data = whole.data
    if adapt := request.method.fold:
        params = adapt(
            request.params, whole.pose(NumbaBackend()), fold.restrict_covariance
        )
        request = replace(request, params=params)
    subjects = [
        replace(subject, arrays=[kept @ array for array in subject.arrays])
        for kept, subject in zip(fold.kept, data.subjects, strict=True)
    ]
    misfits: list[tuple[float, float]] = []
    has_converged = True
    with NumbaBackend(request.n_jobs) as cpu:
        rest = replace(data, group=fold.group, subjects=subjects)
        for fit in fit_method(prepare(rest, request.method, cpu), request, cpu):
            has_converged &= fit.convergence.converged
            for s, estimate in enumerate(fit.subjects, start=len(misfits)):
                misfits.append(_held_out_misfit(whole, fold, s, estimate))
    return misfits, has_converged


def _held_out_misfit(
    whole: Prepared, fold: Fold, index: int, fit: SubjectFit
) -> tuple[float, float]:
    model, observed = whole.data.group.subjects[index], whole.observations[index]
    if whole.data.is_power:
        return power_misfit(model, whole.data, index, fit, fold.kept[index])
    residual = observed.data - model.predict(fit.sources, fit.currents)
    error, total = (
        float(((fold.held_out[index] @ fields) ** 2 * observed.nave).sum())
        for fields in (residual, observed.data)
    )
    return error, total
