"""The group lasso on regions of interest: "roi_lasso"."""

from collections.abc import Callable
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._solvers.convex import Solution
from .._solvers.region_weights import RegionData, RegionWeights, learn_weights
from .._solvers.regions import Region, RegionLasso, join_regions, make_region
from .._solvers.temporal import temporal_basis
from .._utils import check_auto, check_count, check_number, check_option, check_type
from .base.fit import Convergence, Fit, SubjectFit
from .base.method import Method
from .base.problem import Problem
from .base.subject import Subject
from .base.windows import WINDOW_LENGTH
from .common.constants import MOST_NOISE
from .common.sparse import TOL, sparse_gpu_bytes
from .common.tuning import PenaltyTuning, check_alpha

_PATH = np.geomspace(1, 0.01, 30)
_PATH_TOL = 1e-4


def fit_roi_lasso(
    problem: Problem,
    *,
    labels: Any = None,
    alpha: float | str = "auto",
    ridge: float | str = "auto",
    n_components: int = 5,
    l1_ratio: float = 0.0,
    weights: str = "evidence",
) -> Fit:
    """Find the few regions that are active in the group.

    This is the method of Lim et al. (2017) :footcite:`LimEtAl2017`. A region is active
    in all subjects or in none. The result has ``label_time_courses``. See
    :doc:`/lasso`.

    Parameters
    ----------
    labels : list of mne.Label | list of list of mne.Label
        The regions, on the template, or for each subject on its own surface and in the
        same order. They may overlap. There is no activity outside them. It is required.
    alpha : "auto" | float
        The penalty, as a fraction in (0, 1] of the smallest one that silences every
        region. ``"auto"`` chooses it as ``weights`` says.
    ridge : "auto" | float
        The weight of a squared norm, relative to the mean squared gain.
    n_components : int
        The number of principal components per region.
    l1_ratio : float
        The share of the penalty, from 0 to 0.99, that makes activity sparse within a
        region. Above 0, sources take the place of the components.
    weights : "evidence" | "norm"
        What each region is charged. ``"evidence"`` learns that from the data, with the
        penalty and a background. ``"norm"`` is the paper's form: the norm of its gain,
        and the penalty of least generalised cross-validation error.
    """
    check_alpha(alpha)
    given_ridge = check_auto(ridge, "ridge", 0)
    n_components = check_count(n_components, "n_components")
    l1_ratio = check_number(l1_ratio, "l1_ratio", 0, 0.99)
    check_option(weights, ("evidence", "norm"), "weights")
    problem, count = problem.on_strong_axes(), None if l1_ratio else n_components
    regions = problem.once("regions", partial(_make_regions, problem, labels, count))
    block, components = problem.n_orient if l1_ratio else 1, problem.components
    learned = None if weights == "norm" else _learn_weights(problem, regions)
    model = RegionLasso(
        problem.backend, regions, components, block, l1_ratio, given_ridge, learned
    )
    convergence = Convergence()

    def solve(alpha: float, start: Solution | None, tol: float) -> Solution:
        solution = model.solve(alpha, start, tol)
        convergence.record(solution, tol)
        return solution

    curve = None
    if isinstance(alpha, str):
        alpha, curve = _choose_alpha(problem, model, solve)
        alpha = min(alpha * (problem.penalty_factor or 1), 1)
    alpha = float(alpha)
    # From scratch, so that the result depends on the parameters alone.
    solution = solve(alpha, None, TOL)
    convergence.gap = solution.gap
    coefficients = model.coefficients(alpha, solution)
    subjects = list(
        map(_subject_fit, problem.subjects, regions, coefficients, components)
    )
    if problem.is_detailed:
        for index, variances in enumerate(model.prior_variances(solution)):
            subject = problem.subjects[index]
            root = _root(subject, regions[index], variances)
            subjects[index].priors = [
                subject.to_prior([("rows", root)], model.noise[index])
            ]
    params = {
        "labels": labels,
        "alpha": alpha,
        "ridge": model.ridge,
        "n_components": n_components,
        "l1_ratio": l1_ratio,
        "weights": weights,
    }
    fit = Fit(subjects, params, np.ones(len(subjects)), convergence, curve)
    if learned is not None:
        fit.remarks = [
            "Unlike in that paper, the regions' weights and a background of weak "
            "sources were learned from the data, by maximising the evidence."
        ]
    return fit


def _learn_weights(problem: Problem, regions: list[list[Region]]) -> RegionWeights:
    given = [
        RegionData(*join_regions(parts), data, subject.axis_powers)
        for parts, data, subject in zip(
            regions, problem.components, problem.subjects, strict=True
        )
    ]
    # Filtered noise is mostly the brain's, and its covariance may fall short of it.
    most_noise = 0.0 if problem.is_white else MOST_NOISE**2
    return learn_weights(given, len(regions[0]), most_noise)


def _choose_alpha(
    problem: Problem, model: RegionLasso, solve: Callable[..., Solution]
) -> tuple[float, dict[str, np.ndarray]]:
    """Choose the penalty, and give the cross-validation errors of those tried."""
    path = _PATH.copy()
    if model.learned is not None:
        is_empty = not model.learned.has_response or model.lam_max <= 1
        path = np.array([1.0] if is_empty else [1.0, 1 / model.lam_max])
    errors, solution = [], None
    windows = [subject.data for subject in problem.subjects]
    for alpha in path:
        solution = solve(alpha, solution, _PATH_TOL)
        # The paper's count is too high, by more than a few samples have to spare.
        if problem.is_white and not problem.is_window and model.learned is None:
            dof = model.dof_by_norms(alpha, solution)
        else:
            dof = model.dof_by_trace(solution)
        errors.append(model.gcv(alpha, solution, dof, windows, problem.n_independent))
    best = np.argmin(errors) if model.learned is None else -1
    return float(path[best]), {"alpha": path, "gcv": np.array(errors)}


def _make_regions(
    problem: Problem, labels: Any, count: int | None
) -> list[list[Region]]:
    epoch = problem.epoch
    inside = epoch.once("labels", partial(_label_sources, epoch, labels))
    return [
        [
            make_region(sources, subject.patterns(sources), count)
            for sources in inside[s]
        ]
        for subject, s in zip(problem.subjects, problem.members, strict=True)
    ]


def _label_sources(problem: Problem, labels: Any) -> list[list[np.ndarray]]:
    """Find each subject's sources in each region."""
    what = "a list of Labels on the template, or one list of its own per subject"
    if labels is None:
        raise ValueError(f'Method "roi_lasso" needs labels: {what}.')
    check_type(labels, (list, tuple), "labels", what)
    subjects, is_excluded = problem.subjects, np.array(False)
    if all(isinstance(label, mne.Label | mne.BiHemiLabel) for label in labels):
        by_label = [problem.sources_in(label, "each of labels") for label in labels]
        found = [[region[s] for region in by_label] for s in range(len(subjects))]
        is_excluded = np.array(list(map(problem.excludes, labels)))
    elif len(labels) != problem.n_in_operator:
        raise ValueError(
            f"labels has {len(labels)} items for {problem.n_in_operator} subjects. "
            f"Pass {what}."
        )
    else:
        found = []
        for subject in subjects:
            given = labels[subject.number]
            with subject.blame():
                check_type(
                    given, (list, tuple), "each item of labels", "a list of Labels"
                )
                if len(given) != len(labels[0]):
                    raise ValueError(
                        f"there are {len(given)} labels, and {len(labels[0])} for the "
                        "first subject. Give all the same regions, in the same order."
                    )
                found.append([subject.sources_in(x, "each of labels") for x in given])
    sizes = np.array([list(map(len, regions)) for regions in found])
    for subject, counts in zip(subjects, sizes, strict=True):
        if not counts.any():
            raise ValueError(
                f"{subject.label}: no source lies in any label. Check the labels."
            )
    # An atlas has a label for the medial wall, which the operator may leave out.
    if empty := np.flatnonzero(~(sizes.any(axis=0) | is_excluded)).tolist():
        raise ValueError(
            f"No subject has a source in the labels at positions {empty}. Remove "
            "them, or use a denser source space."
        )
    return found


def _root(
    subject: Subject, regions: list[Region], variances: np.ndarray
) -> sparse.csr_array:
    """Make the (source * orient, feature) of the features that have any variance."""
    size, n_orient, blocks = subject.n_sources * subject.n_orient, subject.n_orient, []
    for region in regions:
        rows = (region.sources[:, None] * n_orient + np.arange(n_orient)).ravel()
        places = sparse.eye_array(size, format="csr")[rows]
        blocks.append(
            places if region.basis is None else sparse.csr_array(region.basis) @ places
        )
    active = np.flatnonzero(variances)
    return (
        sparse.diags_array(np.sqrt(variances[active]))
        @ sparse.vstack(blocks, "csr")[active]
    ).T.tocsr()


def _subject_fit(
    subject: Subject,
    regions: list[Region],
    coefficients: np.ndarray,
    components: np.ndarray,
) -> SubjectFit:
    basis = temporal_basis(subject.data, components)
    ends = np.cumsum([len(region.features) for region in regions])
    sources = np.unique(np.concatenate([region.sources for region in regions]))
    currents = np.zeros((len(sources), subject.n_orient, len(basis)))
    courses = np.zeros((len(regions), len(basis)))
    for region, of_region, course in zip(
        regions, np.split(coefficients, ends[:-1]), courses, strict=True
    ):
        if not of_region.any():
            continue
        values = region.to_sources(of_region, subject.n_orient) @ basis.T
        share = subject.to_currents(region.sources, values)
        currents[np.searchsorted(sources, region.sources)] += share
        if subject.n_orient == 3:
            share = subject.normals[region.sources, None] @ share
        course[:] = share.mean(axis=(0, 1))
    active = currents.any(axis=(1, 2))
    return SubjectFit(sources[active], currents[active], label_time_courses=courses)


ROI_LASSO = Method(
    name="roi_lasso",
    title="Group lasso on regions of interest",
    fit=fit_roi_lasso,
    in_common="the same regions",
    window_length=WINDOW_LENGTH,
    window_tuning=PenaltyTuning(),
    gpu_bytes=sparse_gpu_bytes,
)
