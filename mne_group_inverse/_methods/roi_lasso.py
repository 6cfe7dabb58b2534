"""The group lasso on regions of interest: "roi_lasso"."""

from typing import Any

import mne
import numpy as np
from mne.utils import ProgressBar

from .._operator import GroupInverse
from .._operator.group_inverse import blame
from .._operator.labels import rows_in_label
from .._solvers.convex import Solution
from .._solvers.regions import Region, RegionLasso, make_region
from .._solvers.temporal import compress, temporal_basis
from .._utils import check_auto, check_count, check_number, check_type
from .problem import Convergence, Fit, Problem, SubjectFit
from .sparse import TOL
from .tuning import check_alpha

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
) -> Fit:
    """Find the few regions that are active in the group."""
    check_alpha(alpha)
    given_ridge = check_auto(ridge, "ridge", 0)
    n_components = check_count(n_components, "n_components")
    l1_ratio = check_number(l1_ratio, "l1_ratio", 0, 0.99)
    problem = problem.on_strong_axes()
    inside = _label_sources(problem.group, labels)
    regions = [
        [
            make_region(
                sources,
                problem.patterns(subject, sources),
                None if l1_ratio else n_components,
            )
            for sources in own
        ]
        for subject, own in enumerate(inside[member] for member in problem.members)
    ]
    block = problem.inv._models[0].n_orient if l1_ratio else 1
    components = compress(problem.whitened, problem.n_independent)
    model = RegionLasso(
        problem.backend, regions, components, block, l1_ratio, given_ridge
    )

    convergence = Convergence()

    def solve(alpha: float, start: Solution | None, tol: float) -> Solution:
        solution = model.solve(alpha, start, tol)
        convergence.record(solution, tol)
        return solution

    curve = None
    if isinstance(alpha, str):
        errors, solution = [], None
        for index in ProgressBar(range(len(_PATH)), mesg="Penalties"):
            solution = solve(_PATH[index], solution, _PATH_TOL)
            errors.append(
                model.gcv(
                    _PATH[index], solution, problem.whitened, problem.n_independent
                )
            )
        curve = {"alpha": _PATH.copy(), "gcv": np.array(errors)}
        alpha = min(_PATH[np.argmin(errors)] * (problem.penalty_factor or 1), 1)
    alpha = float(alpha)
    # From scratch, so that the result depends on the parameters alone.
    solution = solve(alpha, None, TOL)
    convergence.gap = solution.gap
    subjects = [
        _subject_fit(
            problem, subject, regions[subject], coefficients, components[subject]
        )
        for subject, coefficients in enumerate(model.coefficients(alpha, solution))
    ]
    params = {
        "labels": labels,
        "alpha": alpha,
        "ridge": model.ridge,
        "n_components": n_components,
        "l1_ratio": l1_ratio,
    }
    return Fit(subjects, params, np.ones(len(subjects)), convergence, curve)


def _label_sources(inv: GroupInverse, labels: Any) -> list[list[np.ndarray]]:
    """Find each subject's sources in each region."""
    what = "a list of Labels on the template, or one list of its own per subject"
    if labels is None:
        raise ValueError(f'Method "roi_lasso" needs labels: {what}.')
    check_type(labels, (list, tuple), "labels", what)
    leads = [model.lead_field for model in inv._models]
    if all(isinstance(label, mne.Label | mne.BiHemiLabel) for label in labels):
        rows = [
            rows_in_label(label, inv._template, "each of labels") for label in labels
        ]
        found = [
            [np.flatnonzero(np.isin(lead.anchors, own)) for own in rows]
            for lead in leads
        ]
    elif len(labels) != len(inv):
        raise ValueError(
            f"labels has {len(labels)} items for {len(inv)} subjects. Pass {what}."
        )
    else:
        found = []
        for index, (lead, own) in enumerate(zip(leads, labels, strict=True)):
            with blame(index, lead.subject):
                check_type(
                    own, (list, tuple), "each item of labels", "a list of Labels"
                )
                if len(own) != len(labels[0]):
                    raise ValueError(
                        f"there are {len(own)} labels, and {len(labels[0])} for the "
                        "first subject. Give all the same regions, in the same order."
                    )
                rows = [rows_in_label(label, lead, "each of labels") for label in own]
            found.append(
                [np.flatnonzero(np.isin(lead.rows, inside)) for inside in rows]
            )
    sizes = np.array([[len(sources) for sources in own] for own in found])
    for index, own in enumerate(sizes):
        if not own.any():
            with blame(index, leads[index].subject):
                raise ValueError("no source lies in any label. Check the labels.")
    if empty := np.flatnonzero(~sizes.any(axis=0)).tolist():
        raise ValueError(
            f"No subject has a source in the labels at positions {empty}. Remove "
            "them, or use a denser source space."
        )
    return found


def _subject_fit(
    problem: Problem,
    subject: int,
    regions: list[Region],
    coefficients: np.ndarray,
    components: np.ndarray,
) -> SubjectFit:
    model = problem.inv._models[subject]
    basis = temporal_basis(problem.whitened[subject], components)
    ends = np.cumsum([len(region.features) for region in regions])
    sources = np.unique(np.concatenate([region.sources for region in regions]))
    currents = np.zeros((len(sources), model.n_orient, len(basis)))
    courses = np.zeros((len(regions), len(basis)))
    for region, own, course in zip(
        regions, np.split(coefficients, ends[:-1]), courses, strict=True
    ):
        if not own.any():
            continue
        values = region.to_sources(own, model.n_orient) @ basis.T
        share = problem.to_currents(subject, region.sources, values)
        currents[np.searchsorted(sources, region.sources)] += share
        if model.n_orient == 3:
            share = model.lead_field.normals[region.sources, None] @ share
        course[:] = share.mean(axis=(0, 1))
    active = currents.any(axis=(1, 2))
    return SubjectFit(sources[active], currents[active], label_time_courses=courses)
