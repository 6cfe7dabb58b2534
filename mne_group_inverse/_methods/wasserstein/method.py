"""The methods whose penalty is a Wasserstein distance: "mwe" and "mtw"."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..._data.subjects import GroupData
from ..._utils.arguments import check_flag, check_length
from ..fit import Convergence, Fit, SubjectFit
from ..method import Method, Params, Schedule
from ..problem import Problem
from ..sparse import (
    NOISE_MARGIN,
    Estimate,
    PenaltyTuning,
    SparseModel,
    adapt_to_count,
    check_sparsity,
    noise_scales,
    sparse_gpu_bytes,
    tune,
    window_fits,
)
from ..windows import WINDOW_LENGTH
from .dual import DEFAULT_SPREAD, LONGEST_TRANSPORT, Transport
from .solver import WassersteinSolver, try_twins


def fit_mwe(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    spread: float = DEFAULT_SPREAD,
    q: float = 0.5,
    signed: bool = False,
) -> Fit:
    """Find a few sources per subject that lie near those of the other subjects.

    This is the model of Janati et al. (2020) :footcite:`JanatiEtAl2020`. It charges for
    each source, and for its distance along the cortex from the group's barycenter. Each
    subject's noise level is learned too. See :doc:`/wasserstein`.

    Parameters
    ----------
    %(alpha)s
    %(n_sources)s
    %(spread)s
    %(q)s
    %(signed)s
    """
    return _fit(problem, alpha, n_sources, spread, q, signed, learn_noise=True)


def fit_mtw(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    spread: float = DEFAULT_SPREAD,
    q: float = 0.5,
    signed: bool = False,
) -> Fit:
    """Find sources as ``"mwe"`` does, but trust the noise covariances.

    The noise levels are fixed, as in the first of the models of Janati et al. (2020)
    :footcite:`JanatiEtAl2020`. See :doc:`/wasserstein`.

    Parameters
    ----------
    %(alpha)s
    %(n_sources)s
    %(spread)s
    %(q)s
    %(signed)s
    """
    return _fit(problem, alpha, n_sources, spread, q, signed, learn_noise=False)


def _adapt(params: Params) -> Params:
    """Give the traits that ``signed`` and ``n_sources`` change."""
    if params["signed"] in (True,):
        return {"schedule": Schedule.EACH_SAMPLE, "uses_polarity": True}
    return adapt_to_count(params)


def _gpu_bytes(data: GroupData, params: Params) -> float:
    """Estimate the GPU memory of a solve."""
    spread = check_length(params["spread"], "spread", 0.001, 0.1)
    tiles = data.group.template.neighborhoods(LONGEST_TRANSPORT * spread)
    # The distances and the kernel are both there for a moment.
    return sparse_gpu_bytes(data, params) + 2 * sum(part.nbytes for part in tiles)


def _fit(
    problem: Problem,
    alpha: float | str,
    n_sources: float | None,
    spread: float,
    q: float,
    signed: bool,
    *,
    learn_noise: bool,
) -> Fit:
    """Find sparse sources that lie near those of the other subjects."""
    check_sparsity(alpha, n_sources, q)
    spread = check_length(spread, "spread", 0.001, 0.1)
    check_flag(signed, "signed")
    if signed:
        _check_signed(problem)
        problem = problem.by_sample()
    make_solver = partial(_make_solver, problem, spread, signed)
    solver = problem.once(("solver", problem.is_window), make_solver)
    make_model = partial(
        SparseModel,
        problem.design,
        solver,
        patterns=[subject.patterns for subject in problem.subjects],
        q=q,
        learn_noise=learn_noise,
    )
    windows = [subject.data for subject in problem.subjects]
    if signed:
        samples = [
            make_model([data[time : time + 1] for data in windows])
            for time in range(len(windows[0]))
        ]
        model = max(samples, key=lambda sample: sample.lam_max)
        alpha, estimate = tune(problem, model, alpha, n_sources, NOISE_MARGIN)
        subjects = _solve_samples(problem, samples, model, estimate)
        levels = noise_scales(estimate, model.data)
    else:
        model = make_model(problem.components)
        alpha, estimate = tune(problem, model, alpha, n_sources, NOISE_MARGIN)
        subjects = window_fits(problem, model, estimate)
        plans = _plans(solver, estimate, problem.is_detailed)
        for subject_fit, plan in zip(subjects, plans, strict=True):
            subject_fit.on_template = partial(
                _move_magnitudes, plan, subject_fit.currents
            )
        levels = noise_scales(estimate, windows)
        levels *= np.sqrt(np.divide(list(map(len, windows)), problem.n_independent))
    return Fit(
        subjects=subjects,
        params={"alpha": alpha, "spread": spread, "q": q, "signed": bool(signed)},
        noise_scale=levels if learn_noise else np.ones(len(levels)),
        convergence=model.convergence,
        tuning_curve=model.tuning_curve,
        remarks=["The solver, the tuning and the debiasing are this package's own."],
    )


def _make_solver(problem: Problem, spread: float, signed: bool) -> WassersteinSolver:
    try_twins(problem.backend)
    distances = problem.template.neighborhoods(LONGEST_TRANSPORT * spread)
    transport = Transport(problem.backend, distances, problem.source_sites, spread)
    return WassersteinSolver(problem.design, transport, signed)


def _check_signed(problem: Problem) -> None:
    if problem.n_orient != 1:
        raise ValueError(
            "signed=True needs fixed orientations. Pass loose=0 to make_group_inverse, "
            "or use signed=False."
        )
    problem.check_same_length("signed=True solves the group one sample at a time")


def _solve_samples(
    problem: Problem,
    samples: list[SparseModel],
    strongest: SparseModel,
    tuned: Estimate,
) -> list[SubjectFit]:
    """Solve every sample at the penalty that was chosen for the strongest."""
    wants_plans = problem.is_detailed
    jobs = [
        (other, tuned.lam, wants_plans) for other in samples if other is not strongest
    ]
    found = []
    for sample, convergence in list(
        problem.run_jobs(_solve_sample, jobs, progress="Samples", share_inputs=True)
    ):
        found.append(sample)
        strongest.convergence += convergence
    position = [other is strongest for other in samples].index(True)
    found.insert(position, _summarise(strongest, tuned, wants_plans))
    fits = []
    for subject, *solved in zip(problem.subjects, *found, strict=True):
        supports, values, plans = zip(*solved, strict=True)
        sources = np.unique(np.concatenate(supports))
        rows = [np.searchsorted(sources, support) for support in supports]
        courses = np.zeros((len(sources), 1, len(samples)))
        for time, value in enumerate(values):
            courses[rows[time], 0, time] = value
        currents = subject.to_currents(sources, courses)
        move = partial(_move_signed, plans, rows, currents)
        fits.append(SubjectFit(sources, currents, on_template=move))
    return fits


def _solve_sample(
    sample: SparseModel, lam: float, wants_plans: bool
) -> tuple[list[tuple], Convergence]:
    return _summarise(sample, sample.estimate(lam), wants_plans), sample.convergence


def _summarise(
    sample: SparseModel, estimate: Estimate, wants_plans: bool
) -> list[tuple]:
    """Keep each subject's sources, their values, and their plan."""
    assert isinstance(sample.solver, WassersteinSolver)
    plans = _plans(sample.solver, estimate, wants_plans)
    return [
        (refit.sources, refit.filters @ data[0], plan)
        for refit, data, plan in zip(estimate.refits, sample.data, plans, strict=True)
    ]


def _plans(
    solver: WassersteinSolver, estimate: Estimate, wanted: bool
) -> list[sparse.csr_array]:
    if estimate.solution is None or not wanted:
        n_sites = solver.penalty.transport.n_sites
        return [sparse.csr_array((0, n_sites))] * len(estimate.refits)
    return solver.plans(
        estimate.solution, [fitted.sources for fitted in estimate.refits]
    )


def _move_magnitudes(plan: sparse.csr_array, currents: np.ndarray) -> np.ndarray:
    return plan.T @ np.linalg.norm(currents, axis=1)


def _move_signed(
    plans: tuple[sparse.csr_array, ...], rows: list[np.ndarray], currents: np.ndarray
) -> np.ndarray:
    return np.column_stack(
        [plan.T @ currents[rows[time], 0, time] for time, plan in enumerate(plans)]
    )


MWE = Method(
    name="mwe",
    title="Minimum Wasserstein estimates",
    fit=fit_mwe,
    in_common="sources lie near each other",
    window_length=WINDOW_LENGTH,
    window_tuning=PenaltyTuning(),
    is_shardable=True,
    gpu_bytes=_gpu_bytes,
    adapt=_adapt,
)
MTW = replace(MWE, name="mtw", title="Multi-task Wasserstein", fit=fit_mtw)
