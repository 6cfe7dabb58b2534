"""Minimum Wasserstein estimates: "mwe", and "mtw" with fixed noise levels."""

from functools import partial

import numpy as np
from scipy import sparse

from .._solvers.temporal import compress
from .._solvers.wasserstein import DEFAULT_SPREAD, REACH, Transport, WassersteinSolver
from .._utils import check_flag, check_length
from .problem import Convergence, Fit, Problem, SubjectFit
from .sparse import Estimate, SparseModel, noise_scales, window_fits
from .tuning import check_sparsity, tune

_NOISE_MARGIN = 0.6


def fit_wasserstein(
    learn_noise: bool,
    problem: Problem,
    *,
    alpha: float | str = "auto",
    n_sources: float | None = None,
    spread: float = DEFAULT_SPREAD,
    q: float = 0.5,
    signed: bool = False,
) -> Fit:
    """Find sparse sources that lie near those of the other subjects."""
    check_sparsity(alpha, n_sources, q)
    spread = check_length(spread, "spread", 0.001, 0.1)
    check_flag(signed, "signed")
    if signed:
        _check_signed(problem)
        problem = problem.by_sample()
    transport = problem.once("transport", partial(_make_transport, problem, spread))
    solver = WassersteinSolver(problem.design, transport, signed)
    make_model = partial(
        SparseModel,
        problem.design,
        solver,
        n_independent=problem.n_independent,
        q=q,
        learn_noise=learn_noise,
    )
    if signed:
        samples = [
            make_model([data[time : time + 1] for data in problem.whitened])
            for time in range(len(problem.whitened[0]))
        ]
        model = max(samples, key=lambda sample: sample.lam_max)
        alpha, estimate = tune(problem, model, alpha, n_sources, _NOISE_MARGIN)
        subjects = _solve_samples(problem, samples, model, estimate)
        levels = noise_scales(estimate, model.data)
    else:
        model = make_model(compress(problem.whitened, problem.n_independent))
        alpha, estimate = tune(problem, model, alpha, n_sources, _NOISE_MARGIN)
        subjects = window_fits(problem, model, estimate)
        plans = _plans(solver, estimate, problem.is_detailed)
        for own, plan in zip(subjects, plans, strict=True):
            own.on_template = partial(_move_magnitudes, plan, own.currents)
        levels = noise_scales(estimate, problem.whitened)
        levels *= np.sqrt(np.divide(problem.n_times, problem.n_independent))
    return Fit(
        subjects=subjects,
        params={"alpha": alpha, "spread": spread, "q": q, "signed": bool(signed)},
        noise_scale=levels if learn_noise else np.ones(len(levels)),
        convergence=model.convergence,
        tuning_curve=model.tuning_curve,
    )


def _make_transport(problem: Problem, spread: float) -> Transport:
    distances = problem.inv._template.neighborhoods(REACH * spread)
    return Transport(problem.backend, distances, problem.anchors, spread)


def _check_signed(problem: Problem) -> None:
    if problem.design.n_orient != 1:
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
    jobs = [(own, tuned.lam, wants_plans) for own in samples if own is not strongest]
    found = []
    for sample, convergence in list(
        problem.run_jobs(_solve_sample, jobs, progress="Samples", share_inputs=True)
    ):
        found.append(sample)
        strongest.convergence += convergence
    position = [own is strongest for own in samples].index(True)
    found.insert(position, _summarise(strongest, tuned, wants_plans))
    fits = []
    for subject, own in enumerate(zip(*found, strict=True)):
        supports, values, plans = zip(*own, strict=True)
        sources = np.unique(np.concatenate(supports))
        rows = [np.searchsorted(sources, support) for support in supports]
        courses = np.zeros((len(sources), 1, len(samples)))
        for time, value in enumerate(values):
            courses[rows[time], 0, time] = value
        currents = problem.to_currents(subject, sources, courses)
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
    return solver.plans(estimate.solution, [own.sources for own in estimate.refits])


def _move_magnitudes(plan: sparse.csr_array, currents: np.ndarray) -> np.ndarray:
    return plan.T @ np.linalg.norm(currents, axis=1)


def _move_signed(
    plans: tuple[sparse.csr_array, ...], rows: list[np.ndarray], currents: np.ndarray
) -> np.ndarray:
    return np.column_stack(
        [plan.T @ currents[rows[time], 0, time] for time, plan in enumerate(plans)]
    )
