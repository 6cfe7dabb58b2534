"""The linear estimates that MNE computes, one subject at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby

import mne
import numpy as np
from mne.minimum_norm import InverseOperator, apply_inverse, make_inverse_operator

from ..._backends import stop_if_cancelled
from ..._utils import check_number
from ..base import Fit, Problem, Subject, SubjectFit


def fit_minimum_norm(method: str, problem: Problem, lambda2: float) -> Fit:
    """Apply one of the methods of :func:`mne.minimum_norm.apply_inverse`."""
    lambda2 = check_number(lambda2, "lambda2", 0, above=True)
    subjects = _solve_each(problem, method, lambda2)
    return Fit(subjects, {"lambda2": lambda2}, np.ones(len(problem.subjects)))


def _solve_each(problem: Problem, method: str, lambda2: float) -> Iterator[SubjectFit]:
    # Neighbours that share a gain share MNE's operator too.
    runs = groupby(problem.subjects, key=lambda subject: id(subject.gain))
    jobs = [(list(run),) for _, run in runs]
    solve = partial(_solve_subjects, method, lambda2, *problem.weighting)
    for fits in problem.run_jobs(solve, jobs, progress="Subjects"):
        yield from fits


def _solve_subjects(
    method: str,
    lambda2: float,
    loose: dict[str, float],
    depth: float,
    subjects: list[Subject],
) -> list[SubjectFit]:
    info, forward, noise_cov, rank, _ = model = subjects[0].to_mne()
    operator = make_inverse_operator(
        info,
        forward,
        noise_cov,
        loose={kind: loose[kind] for kind in subjects[0].kinds},
        depth={"exp": depth, "allow_fixed_depth": mne.forward.is_fixed_orient(forward)},
        rank=rank,
        verbose=False,
    )
    fits, sources = [], np.arange(subjects[0].n_sources)
    for subject in subjects:
        stop_if_cancelled()
        evoked = mne.EvokedArray(subject.recording.data, info, verbose=False)
        solve = partial(
            _apply, evoked, operator, lambda2, model.expand, subject.n_orient
        )
        if method in ("dSPM", "sLORETA"):
            # Currents do not depend on nave; their noise falls with its root.
            statistics = solve(method) * subject.recording.nave**0.5
            fits.append(SubjectFit(sources, solve("MNE"), statistics))
        else:
            fits.append(SubjectFit(sources, solve(method)))
        # MNE's last orientation is the normal, which loose leaves alone.
        variances = operator["source_cov"]["data"][
            subject.n_orient - 1 :: subject.n_orient
        ]
        root = subject.independent_root(sources[model.audible], variances / lambda2)
        fits[-1].priors = [subject.to_prior([], 1.0)]
        fits[-1].priors[0].roots = [("loose", root / subject.recording.mean_nave**0.5)]
    return fits


def _apply(
    evoked: mne.Evoked,
    operator: InverseOperator,
    lambda2: float,
    expand: Callable[[np.ndarray, int], np.ndarray],
    n_orient: int,
    method: str,
) -> np.ndarray:
    pick_ori = "vector" if n_orient == 3 else None
    stc = apply_inverse(evoked, operator, lambda2, method, pick_ori, verbose=False)
    return expand(stc.data, n_orient)
