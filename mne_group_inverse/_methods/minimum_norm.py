"""The linear estimates that MNE computes, one subject at a time."""

from collections.abc import Iterator

import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

from .._operator.subject import SubjectModel
from .._utils import check_number
from .problem import Fit, Problem, SubjectFit


def fit_minimum_norm(method: str, problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Apply one of the methods of :func:`mne.minimum_norm.apply_inverse`."""
    lambda2 = check_number(lambda2, "lambda2", 0, above=True)
    subjects = _solve_each(problem, method, lambda2)
    return Fit(subjects, {"lambda2": lambda2}, np.ones(len(problem.inv)))


def _solve_each(problem: Problem, method: str, lambda2: float) -> Iterator[SubjectFit]:
    inv, previous = problem.inv, None
    for model, data, nave in zip(inv._models, problem.data, problem.nave, strict=True):
        if model is not previous:
            info, operator = _make_operator(model, inv._loose, inv._depth)
            previous = model
        evoked = mne.EvokedArray(data.copy(), info, verbose=False)
        is_normalised = method in ("dSPM", "sLORETA")
        estimates = [
            apply_inverse(
                evoked,
                operator,
                lambda2,
                name,
                pick_ori="vector" if model.n_orient == 3 else None,
                verbose=False,
            ).data.reshape(-1, model.n_orient, data.shape[1])
            for name in (("MNE", method) if is_normalised else (method,))
        ]
        yield SubjectFit(
            sources=np.arange(len(estimates[0])),
            currents=estimates[0],
            # Currents do not depend on nave; their noise falls with its root.
            statistics=estimates[1] * np.sqrt(nave) if is_normalised else None,
        )


def _make_operator(
    model: SubjectModel, loose: dict[str, float], depth: float
) -> tuple[mne.Info, mne.minimum_norm.InverseOperator]:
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
