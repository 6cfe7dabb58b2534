"""The estimates that MNE computes: "MNE", "dSPM", "sLORETA" and "eLORETA"."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby

import mne
import numpy as np
from mne.minimum_norm import InverseOperator, apply_inverse, make_inverse_operator

from .._utils.arguments import check_number
from .._utils.parallel import stop_if_cancelled
from .fit import Fit, SubjectFit
from .method import Method, Schedule
from .problem import Problem, Subject

_UNITLESS = ("dSPM", "sLORETA")


def fit_mne(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Find the currents of least power that explain the data.

    This is the estimate of Hämäläinen and Ilmoniemi (1994)
    :footcite:`HamalainenIlmoniemi1994`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return _fit("MNE", problem, lambda2)


def fit_dspm(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Divide the minimum-norm estimate by its noise.

    This is the map of Dale et al. (2000) :footcite:`DaleEtAl2000`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return _fit("dSPM", problem, lambda2)


def fit_sloreta(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Standardise the minimum-norm estimate, so that one source peaks in its place.

    This is the map of Pascual-Marqui (2002) :footcite:`PascualMarqui2002`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return _fit("sLORETA", problem, lambda2)


def fit_eloreta(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Weight the minimum-norm estimate, so that one source peaks in its place.

    This is the estimate of Pascual-Marqui et al. (2011)
    :footcite:`PascualMarquiEtAl2011`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return _fit("eLORETA", problem, lambda2)


def _fit(method: str, problem: Problem, lambda2: float) -> Fit:
    """Apply one of the methods of :func:`mne.minimum_norm.apply_inverse`."""
    lambda2 = check_number(lambda2, "lambda2", 0, above=True)
    subjects = _solve_each(problem, method, lambda2)
    return Fit(subjects, {"lambda2": lambda2}, np.ones(len(problem.subjects)))


def _solve_each(problem: Problem, method: str, lambda2: float) -> Iterator[SubjectFit]:
    # Neighbours that share a gain share MNE's operator too.
    runs = groupby(problem.subjects, key=lambda subject: id(subject.model))
    jobs = [(list(run),) for _, run in runs]
    options = *problem.weighting, problem.is_detailed
    solve = partial(_solve_subjects, method, lambda2, *options)
    for fits in problem.run_jobs(solve, jobs, progress="Subjects"):
        yield from fits


def _solve_subjects(
    method: str,
    lambda2: float,
    loose: dict[str, float],
    depth: float,
    wants_priors: bool,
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
        evoked = mne.EvokedArray(subject.observations.data, info, verbose=False)
        solve = partial(
            _apply, evoked, operator, lambda2, model.expand, subject.n_orient
        )
        if method in _UNITLESS:
            # Currents do not depend on nave; their noise falls with its square root.
            statistics = solve(method) * subject.observations.nave**0.5
            fits.append(SubjectFit(sources, solve("MNE"), statistics))
        else:
            fits.append(SubjectFit(sources, solve(method)))
        if not wants_priors:
            continue
        # MNE's last orientation is the normal, which loose leaves alone.
        variances = operator["source_cov"]["data"][
            subject.n_orient - 1 :: subject.n_orient
        ]
        factor = subject.independent_factor(sources[model.audible], variances / lambda2)
        fits[-1].priors = [subject.to_prior([], 1.0)]
        fits[-1].priors[0].factors = [
            ("loose", factor / subject.recording.mean_nave**0.5)
        ]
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


MINIMUM_NORMS = [
    Method(
        name=name,
        title=title,
        fit=fit,
        fit_power=fit,
        schedule=Schedule.EACH_SAMPLE,
        is_unitless=name in _UNITLESS,
        uses_given_noise=True,
        has_fixed_filter=True,
    )
    for name, title, fit in (
        ("MNE", "Minimum-norm estimate", fit_mne),
        ("dSPM", "Dynamic statistical parametric mapping", fit_dspm),
        (
            "sLORETA",
            "Standardised low-resolution electromagnetic tomography",
            fit_sloreta,
        ),
        ("eLORETA", "Exact low-resolution electromagnetic tomography", fit_eloreta),
    )
]
