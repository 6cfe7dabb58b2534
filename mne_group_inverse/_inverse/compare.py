"""Comparing methods on data whose sources are unknown."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._backends import NumbaBackend
from .._methods import Fit, Problem, Recording, estimate_free_energy
from .._operator import Group, GroupInverse, group_of, make_fold
from .._parallel import count_cores, run_jobs
from .._utils import check_count, check_type
from .compare_power import score_power
from .comparison import COLUMNS, MethodComparison
from .covariances import holds_covariances, read_covariances
from .estimates import amplitude
from .evokeds import Evokeds, GroupData, read_evokeds
from .morph import check_estimates
from .request import Request
from .solve import solve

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
    entries = _read_methods(methods)
    requests = [_make_request(*entry, device, n_cores) for entry in entries]
    least = min(len(model.whitener) for model in group.subjects)
    if check_count(n_folds, "n_folds", 2) > least:
        raise ValueError(f"n_folds must be at most the least rank, {least}.")
    names = [
        _describe(request.method.name, params)
        for request, (_, params) in zip(requests, entries, strict=True)
    ]
    if baseline is not None or holds_covariances(evokeds):
        covariances = read_covariances(evokeds, baseline, group)
        rows = [score_power(covariances, request, n_folds) for request in requests]
        for row in rows:
            row["n_sources"] = np.mean(list(map(_count_sources, row["powers"])))
        columns = {key: np.array([row[key] for row in rows]) for key in COLUMNS}
        return MethodComparison(names, stcs=[row["stcs"] for row in rows], **columns)
    data = read_evokeds(evokeds, group, n_cores)
    inputs, results, seconds = data.calibrated, [], []
    for request in requests:
        start = time.perf_counter()
        results.append(solve(data, request))
        seconds.append(time.perf_counter() - start)
    jobs = [
        (inputs.group, inputs.recordings, requests, k, n_folds) for k in range(n_folds)
    ]
    folds = run_jobs(_try_fold, jobs, n_cores, progress="Folds", share_inputs=True)
    errors, totals, converged = map(np.array, zip(*folds, strict=True))
    shares = errors.sum(axis=0) / np.maximum(totals.sum(axis=0), 1e-300)
    powers = [source_powers(result.stcs, group) for result in results]
    return MethodComparison(
        methods=names,
        free_energy=free_energies(powers, data, n_cores).sum(axis=1),
        held_out_error=shares.mean(axis=1),
        explained_variance=np.array([r.explained_variance.mean() for r in results]),
        n_sources=np.array([np.mean(list(map(_count_sources, p))) for p in powers]),
        time=np.array(seconds),
        converged=np.vstack([converged, [r.converged for r in results]]).min(axis=0),
        stcs=[r.stcs for r in results],
    )


def source_powers(stcs: Any, group: Group) -> list[np.ndarray]:
    """Sum the squares of each subject's sources over times and conditions."""
    nested = check_estimates(stcs, group)
    return [
        np.sum([amplitude(stc) ** 2 for stc in conditions], axis=0)[model.sources.rows]
        for model, conditions in zip(group.subjects, nested.items, strict=True)
    ]


def free_energies(
    powers: list[list[np.ndarray]], data: GroupData, n_jobs: int | None
) -> np.ndarray:
    """Compute the free energy of each (estimate, subject), from its source powers."""
    backend = NumbaBackend(count_cores(n_jobs))
    problem = Problem(data.calibrated.group, data.calibrated.recordings, backend, False)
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


def _make_request(name: str, params: Params, device: str, n_jobs: int) -> Request:
    params = dict(params)
    window = params.pop("window", "auto")
    return Request.of(name, params, window=window, device=device, n_jobs=n_jobs)


def _describe(name: str, params: Params) -> str:
    shown = (f"{key}={value!r}" for key, value in params.items() if np.isscalar(value))
    return ", ".join([name, *shown])


def _try_fold(
    group: Group,
    recordings: list[Recording],
    requests: list[Request],
    index: int,
    n_folds: int,
) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """Find the held-out error of each (method, subject), and the data's own energy."""
    fold = make_fold(group, index, n_folds)
    kept = [
        replace(recording, data=matrix @ recording.data)
        for matrix, recording in zip(fold.kept, recordings, strict=True)
    ]

    def energy(subject: int, predicted: np.ndarray | float) -> float:
        residual = fold.held_out[subject] @ (recordings[subject].data - predicted)
        return float((residual**2 * recordings[subject].nave).sum())

    def score(_: Problem, fits: Iterator[Fit]) -> tuple[list[float], bool]:
        of_subjects: list[float] = []
        has_converged = True
        for fit in fits:
            has_converged &= fit.convergence.converged
            for s, estimate in enumerate(fit.subjects, start=len(of_subjects)):
                fields = group.subjects[s].predict(estimate.sources, estimate.currents)
                of_subjects.append(energy(s, fields))
        return of_subjects, has_converged

    scores = []
    for request in requests:
        if adapt := request.method.fold:
            whole = Problem(group, recordings, NumbaBackend(), False)
            params = adapt(request.params, whole, fold.restrict_covariance)
            request = replace(request, params=params)
        scores.append(request.run(fold.group, kept, score))
    errors, converged = zip(*scores, strict=True)
    if not np.isfinite(errors).all():
        raise FloatingPointError("An estimate without some sensors is not finite.")
    totals = [energy(subject, 0.0) for subject in range(len(group))]
    return np.array(errors), np.array(totals), list(converged)
