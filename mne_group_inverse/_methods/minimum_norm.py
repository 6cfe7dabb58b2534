"""The linear estimates that MNE computes, one subject at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby

import mne
import numpy as np
from mne.minimum_norm import InverseOperator, apply_inverse, make_inverse_operator

from .._backends import stop_if_cancelled
from .._operator.subject import SubjectModel
from .._utils import check_number
from .problem import Fit, Problem, SubjectFit


def fit_minimum_norm(method: str, problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Apply one of the methods of :func:`mne.minimum_norm.apply_inverse`."""
    lambda2 = check_number(lambda2, "lambda2", 0, above=True)
    subjects = _solve_each(problem, method, lambda2)
    return Fit(subjects, {"lambda2": lambda2}, np.ones(len(problem.inv)))


def _solve_each(problem: Problem, method: str, lambda2: float) -> Iterator[SubjectFit]:
    inv = problem.inv
    # Neighbours that share a model share MNE's operator too.
    jobs = [
        (
            model,
            [(problem.recordings[s].data, problem.recordings[s].nave) for s, _ in run],
        )
        for model, run in groupby(enumerate(inv._models), key=lambda pair: pair[1])
    ]
    solve = partial(_solve_subjects, method, lambda2, inv._loose, inv._depth)
    for fits in problem.run_jobs(solve, jobs, progress="Subjects"):
        yield from fits


def _solve_subjects(
    method: str,
    lambda2: float,
    loose: dict[str, float],
    depth: float,
    model: SubjectModel,
    recordings: list[tuple[np.ndarray, np.ndarray]],
) -> list[SubjectFit]:
    info, operator = _make_operator(model, loose, depth)
    fits, sources = [], np.arange(len(model.depth_weights))
    for data, nave in recordings:
        stop_if_cancelled()
        evoked = mne.EvokedArray(data, info, verbose=False)
        solve = partial(_apply, evoked, operator, lambda2, model.n_orient)
        if method in ("dSPM", "sLORETA"):
            # Currents do not depend on nave; their noise falls with its root.
            fits.append(SubjectFit(sources, solve("MNE"), solve(method) * nave**0.5))
        else:
            fits.append(SubjectFit(sources, solve(method)))
    return fits


def _apply(
    evoked: mne.Evoked,
    operator: InverseOperator,
    lambda2: float,
    n_orient: int,
    method: str,
) -> np.ndarray:
    pick_ori = "vector" if n_orient == 3 else None
    stc = apply_inverse(evoked, operator, lambda2, method, pick_ori, verbose=False)
    return stc.data.reshape(-1, n_orient, len(evoked.times))


def _make_operator(
    model: SubjectModel, loose: dict[str, float], depth: float
) -> tuple[mne.Info, InverseOperator]:
    info, noise_cov = model.sensors.to_mne()
    lead = model.lead_field
    operator = make_inverse_operator(
        info,
        lead.to_forward(info),
        noise_cov,
        loose={kind: loose[kind] for kind in lead.kinds},
        depth={"exp": depth, "allow_fixed_depth": lead.is_fixed},
        rank=model.sensors.rank_for_mne,
        verbose=False,
    )
    return info, operator
