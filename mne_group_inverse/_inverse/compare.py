"""Comparing methods on data whose sources are unknown."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._backends import NumbaBackend
from .._methods import Problem, Recording, find_method, run_method
from .._methods.gaussian import estimate_free_energy
from .._methods.scanning import read_data_covs
from .._operator import GroupInverse
from .._operator.folds import make_fold
from .._parallel import run_jobs
from .._utils import check_count, check_type
from .comparison import MethodComparison
from .device import count_cores, method_backend
from .estimates import amplitude
from .morph import check_estimates
from .solve import Evokeds, read_evokeds, solve

Params = dict[str, Any]
_ACTIVE = 0.1  # of a subject's peak


@mne.verbose
def compare_methods(
    evokeds: Evokeds,
    inv: GroupInverse,
    methods: Sequence[str | tuple[str, Params]] | Mapping[str, Params],
    *,
    n_folds: int = 4,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> MethodComparison:
    """Solve with several methods, and score each without knowing the true sources.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, an Evoked or a list of conditions.
    inv : GroupInverse
        The operator.
    methods : list of (str | tuple) | dict
        Names of methods, or pairs such as ``("mwe", {"q": 1})``, or a dict from names
        to parameters. ``"window"`` may be one of them.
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
    """
    runs = _read_methods(methods)
    _, recordings = read_evokeds(evokeds, inv)
    least = min(len(model.whitener) for model in inv._models)
    if check_count(n_folds, "n_folds", 2) > least:
        raise ValueError(f"n_folds must be at most the least rank, {least}.")
    results, seconds = [], []
    for name, params in runs:
        start = time.perf_counter()
        window, params = _split_window(params)
        results.append(
            solve(
                evokeds,
                inv,
                name,
                window,
                None,
                device,
                n_jobs,
                params,
                residuals=False,
                details=False,
            )
        )
        seconds.append(time.perf_counter() - start)
    n_cores = count_cores(n_jobs)
    jobs = [
        (inv, recordings, runs, k, n_folds, device, n_cores) for k in range(n_folds)
    ]
    errors, totals, converged = map(
        np.array,
        zip(
            *run_jobs(_try_fold, jobs, n_cores, progress="Folds", share_inputs=True),
            strict=True,
        ),
    )
    shares = errors.sum(axis=0) / np.maximum(totals.sum(axis=0), 1e-300)
    return MethodComparison(
        methods=[_describe(*run) for run in runs],
        free_energy=np.array(
            [free_energies(r.stcs, evokeds, inv, n_jobs).sum() for r in results]
        ),
        held_out_error=shares.mean(axis=1),
        explained_variance=np.array([r.explained_variance.mean() for r in results]),
        n_sources=np.array([_count_sources(r.stcs, inv) for r in results]),
        time=np.array(seconds),
        converged=np.vstack([converged, [r.converged for r in results]]).min(axis=0),
        stcs=[r.stcs for r in results],
    )


def free_energies(
    stcs: Any, evokeds: Evokeds, inv: GroupInverse, n_jobs: int | None
) -> np.ndarray:
    """Compute the free energy of each subject's estimate."""
    _, recordings = read_evokeds(evokeds, inv)
    problem = Problem(inv, recordings, NumbaBackend(count_cores(n_jobs)), False)
    jobs = [
        (model.gain, model.depth_weights, power[model.lead_field.rows], window, count)
        for model, power, window, count in zip(
            inv._models,
            _powers(stcs, inv),
            problem.whitened,
            problem.n_independent,
            strict=True,
        )
    ]
    return np.array(list(problem.run_jobs(estimate_free_energy, jobs)))


def _powers(stcs: Any, inv: GroupInverse) -> list[np.ndarray]:
    return [
        np.sum([amplitude(stc) ** 2 for stc in own], axis=0)
        for own in check_estimates(stcs, inv).items
    ]


def _count_sources(stcs: Any, inv: GroupInverse) -> float:
    return float(
        np.mean([(own > _ACTIVE**2 * own.max()).sum() for own in _powers(stcs, inv)])
    )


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
    return [
        (find_method(name, _split_window(params)[1]), params) for name, params in pairs
    ]


def _split_window(params: Params) -> tuple[Any, Params]:
    rest = dict(params)
    return rest.pop("window", "auto"), rest


def _describe(name: str, params: Params) -> str:
    shown = (f"{key}={value!r}" for key, value in params.items() if np.isscalar(value))
    return ", ".join([name, *shown])


def _try_fold(
    inv: GroupInverse,
    recordings: list[Recording],
    runs: list[tuple[str, Params]],
    index: int,
    n_folds: int,
    device: str,
    n_cores: int,
) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """Find the held-out error of each (method, subject), and the data's own energy."""
    fold = make_fold(inv, index, n_folds)
    data = [own.data for own in recordings]
    kept = [
        replace(own, data=matrix @ own.data)
        for matrix, own in zip(fold.kept, recordings, strict=True)
    ]

    def energy(subject: int, fields: np.ndarray) -> float:
        return float(
            ((fold.held_out[subject] @ fields) ** 2 * recordings[subject].nave).sum()
        )

    errors, converged = np.zeros((len(runs), len(inv))), []
    for row, (name, params) in zip(errors, runs, strict=True):
        if "data_covs" in params:
            matrices = read_data_covs(params["data_covs"], inv._models)
            params = params | {
                "data_covs": [
                    mne.Covariance(
                        turn @ own @ turn.T, model.sensors.ch_names, [], [], 1
                    )
                    for turn, own, model in zip(
                        fold.kept, matrices, fold.inv._models, strict=True
                    )
                ]
            }
        with method_backend(device, n_cores, name, fold.inv, kept) as backend:
            problem = Problem(fold.inv, kept, backend, False)
            fit, _ = run_method(name, problem, *_split_window(params))
            for s, own in enumerate(fit.subjects):
                row[s] = energy(
                    s, data[s] - inv._models[s].predict(own.sources, own.currents)
                )
        converged.append(fit.convergence.converged)
    if not np.isfinite(errors).all():
        raise FloatingPointError("An estimate without some sensors is not finite.")
    return errors, np.array([energy(*pair) for pair in enumerate(data)]), converged
