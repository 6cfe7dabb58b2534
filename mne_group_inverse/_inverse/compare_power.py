"""Scoring a method's power maps, for ``compare_methods``."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from .._backends import NumbaBackend
from .._methods import Problem, estimate_free_energy
from .._operator import make_fold
from .covariances import GroupCovariances
from .power import SubjectPower, even_axes, record_roots, solve_power, to_estimates
from .request import Request


def score_power(
    data: GroupCovariances, request: Request, n_folds: int
) -> dict[str, Any]:
    """Get one row of the table, under the names of ``MethodComparison``.

    Errors are those of the covariances, less the baseline's if there is one.
    """
    group, start = data.group, time.perf_counter()
    subjects, convergence = solve_power(data, request)
    seconds, converged = time.perf_counter() - start, convergence.converged
    recordings = [
        record_roots(m, s.roots, 1.0)
        for m, s in zip(group.subjects, subjects, strict=True)
    ]
    problem = Problem(group, recordings, NumbaBackend(), False)
    held_out = np.zeros((len(group), 2))
    if not request.method.trusts_covariance:  # virtual sensors would be whitened by it
        evened = [group.rewhiten(m, even_axes(m, m.whitener)) for m in group.subjects]
        group = replace(group, subjects=evened)
    for index in range(n_folds):
        fold = make_fold(group, index, n_folds)
        params = request.params
        if adapt := request.method.fold:
            params = adapt(params, problem, fold.restrict_covariance)
        matrices = [
            [kept @ m @ kept.T for m in given]
            for kept, given in zip(fold.kept, data.matrices, strict=True)
        ]
        kept_data = replace(data, group=fold.group, matrices=matrices)
        fits, outcome = solve_power(kept_data, replace(request, params=params))
        converged &= outcome.converged
        held_out += [_misfit(data, s, fit, fold.kept[s]) for s, fit in enumerate(fits)]
    misfits = np.array([_misfit(data, s, fit) for s, fit in enumerate(subjects)])
    powers = [_total_power(data, s, fit) for s, fit in enumerate(subjects)]
    return {
        "free_energy": sum(map(estimate_free_energy, problem.subjects, powers)),
        "held_out_error": np.mean(held_out[:, 0] / held_out[:, 1]),
        "explained_variance": 1 - np.mean(misfits[:, 0] / misfits[:, 1]),
        "powers": powers,
        "time": seconds,
        "converged": converged,
        "stcs": to_estimates(data, subjects, None),
    }


def _contrast(data: GroupCovariances, values: list[np.ndarray]) -> np.ndarray:
    stacked = np.array(values)
    return stacked[:-1] - stacked[-1] if data.has_baseline else stacked


def _misfit(
    data: GroupCovariances,
    subject: int,
    fit: SubjectPower,
    kept: np.ndarray | None = None,
) -> tuple[float, float]:
    """Sum the squares of the error and of the covariances, outside what was kept."""
    model = data.group.subjects[subject]
    axes = even_axes(model, model.whitener)
    if kept is not None:
        axes = null_space(kept * model.noise_deviations**2 @ axes.T).T @ axes
    fields = [axes @ model.predict(fit.sources, currents) for currents in fit.currents]
    predicted = _contrast(data, [field @ field.T for field in fields])
    observed = _contrast(
        data, [axes @ matrix @ axes.T for matrix in data.matrices[subject]]
    )
    return ((observed - predicted) ** 2).sum(), max((observed**2).sum(), 1e-300)


def _total_power(data: GroupCovariances, subject: int, fit: SubjectPower) -> np.ndarray:
    total = np.zeros(len(data.group.subjects[subject].sources))
    powers = _contrast(data, [(values**2).sum(axis=(1, 2)) for values in fit.values])
    total[fit.sources] = np.abs(powers).sum(axis=0)
    return total
