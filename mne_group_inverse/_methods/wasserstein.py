"""Minimum Wasserstein estimates: "mwe", and "mtw" with fixed noise levels."""

from functools import partial

import numpy as np
from mne.utils import ProgressBar
from scipy import sparse

from .._solvers.temporal import compress
from .._solvers.wasserstein import DEFAULT_SPREAD, REACH, Transport, WassersteinSolver
from .._utils import check_length, check_type
from .problem import Fit, Problem, SubjectFit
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
    check_type(signed, (bool, np.bool_), "signed", "True or False")
    if signed:
        _check_signed(problem)
    distances = problem.inv._template.neighborhoods(REACH * spread)
    transport = Transport(problem.backend, distances, problem.anchors, spread)
    solver = WassersteinSolver(problem.design, transport, signed)
    make_model = partial(SparseModel, problem, solver, q=q, learn_noise=learn_noise)
    if signed:
        samples = [
            make_model([data[time : time + 1] for data in problem.whitened])
            for time in range(len(problem.whitened[0]))
        ]
        model = max(samples, key=lambda sample: sample.lam_max)
        alpha, estimate = tune(model, alpha, n_sources, _NOISE_MARGIN)
        subjects = _solve_samples(solver, samples, model, estimate)
        levels = noise_scales(estimate, model.data)
    else:
        model = make_model(compress(problem.whitened))
        alpha, estimate = tune(model, alpha, n_sources, _NOISE_MARGIN)
        subjects = window_fits(model, estimate)
        for own, plan in zip(subjects, _plans(problem, solver, estimate), strict=True):
            own.on_template = partial(_move_magnitudes, plan, own.currents)
        levels = noise_scales(estimate, problem.whitened)
    return Fit(
        subjects=subjects,
        params={"alpha": alpha, "spread": spread, "q": q, "signed": bool(signed)},
        noise_scale=levels if learn_noise else np.ones(len(levels)),
        convergence=model.convergence,
    )


def _check_signed(problem: Problem) -> None:
    if problem.design.n_orient != 1:
        raise ValueError(
            "signed=True needs fixed orientations. Pass loose=0 to make_group_inverse, "
            "or use signed=False."
        )
    counts = [data.shape[1] for data in problem.data]
    if len(set(counts)) > 1:
        raise ValueError(
            f"signed=True solves the group one sample at a time, but the subjects "
            f"have from {min(counts)} to {max(counts)} samples. Crop or resample them "
            "to one length, or use signed=False."
        )


def _solve_samples(
    solver: WassersteinSolver,
    samples: list[SparseModel],
    strongest: SparseModel,
    tuned: Estimate,
) -> list[SubjectFit]:
    """Solve every sample at the penalty that was chosen for the strongest."""
    problem = strongest.problem
    # Per subject and sample: the sources, their values, and their plan.
    found: list[list[tuple]] = [[] for _ in problem.data]
    for sample in ProgressBar(samples, mesg="Samples") if len(samples) > 1 else samples:
        estimate = tuned
        if sample is not strongest:
            estimate = sample.estimate(tuned.lam)
            strongest.convergence += sample.convergence
        for own, refit, data, plan in zip(
            found,
            estimate.refits,
            sample.data,
            _plans(problem, solver, estimate),
            strict=True,
        ):
            own.append((refit.sources, refit.filters @ data[0], plan))
    fits = []
    for subject, own in enumerate(found):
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


def _plans(
    problem: Problem, solver: WassersteinSolver, estimate: Estimate
) -> list[sparse.csr_array]:
    if estimate.solution is None or not problem.wants_group_map:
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
