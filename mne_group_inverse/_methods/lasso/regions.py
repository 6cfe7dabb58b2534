"""The group lasso on regions of interest: "roi_lasso".

With C the data's covariance under the regions' fitted variances, and F a region's
features, its learned weight is sqrt(sum_s tr F C^-1 F'). The automatic penalty is the
one at which the lasso gives that fit's posterior mean.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from ..._backends.interface import Backend, Gain
from ..._utils.arguments import (
    check_auto,
    check_count,
    check_number,
    check_option,
    check_type,
)
from ..._utils.parallel import cached_property
from ..champagne import constants
from ..convex import Design, Solution
from ..fit import Convergence, Fit, SubjectFit
from ..gaussian import (
    GaussianEstimator,
    cross_validation_error,
    fit_background,
    log_likelihood,
    step_noise,
    temporal_basis,
)
from ..method import Method
from ..problem import Problem, Subject
from ..sparse import MOST_NOISE, TOL, PenaltyTuning, check_alpha, sparse_gpu_bytes
from ..windows import WINDOW_LENGTH
from .solver import CoordinateSolver, Groups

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
            factor = _prior_factor(subject, regions[index], variances)
            subjects[index].priors = [
                subject.to_prior([("rows", factor)], model.noise[index])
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
            with subject.prefix_errors():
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


def _prior_factor(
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


# The group lasso on regions (Lim et al., 2017), and its cross-validation.


@dataclass
class Region:
    """One subject's part of a region."""

    sources: np.ndarray
    basis: np.ndarray | None  # (feature, source * orient); None for the sources
    features: np.ndarray  # (feature, channel)

    def to_sources(self, coefficients: np.ndarray, n_orient: int) -> np.ndarray:
        """Turn (feature, time) into (source, orient, time)."""
        rows = coefficients if self.basis is None else self.basis.T @ coefficients
        return rows.reshape(len(self.sources), n_orient, coefficients.shape[1])


def make_region(
    sources: np.ndarray, patterns: np.ndarray, n_components: int | None
) -> Region:
    """Describe a region by its principal components, or (None) by its sources.

    ``patterns`` is their (source, orient, channel).
    """
    patterns = patterns.reshape(-1, patterns.shape[-1])
    if n_components is None:
        return Region(sources, None, patterns)
    if not len(sources):
        return Region(sources, np.empty((0, 0)), patterns)
    is_wide = len(patterns) <= patterns.shape[1]
    gram = patterns @ patterns.T if is_wide else patterns.T @ patterns
    powers, vectors = _leading_eigenpairs(gram, n_components)
    kept = powers > 1e-12 * powers[-1]
    basis = (
        vectors[:, kept]
        if is_wide
        else patterns @ vectors[:, kept] / np.sqrt(powers[kept])
    )
    return Region(sources, basis.T, basis.T @ patterns)


def join_regions(parts: Sequence[Region]) -> tuple[np.ndarray, np.ndarray]:
    """Stack a subject's (feature, channel), and tell each feature's region."""
    owners = np.repeat(np.arange(len(parts)), [len(part.features) for part in parts])
    return np.vstack([part.features for part in parts]), owners


def _leading_eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the largest eigenvalues, rising, and their vectors."""
    if len(gram) <= 12 * count:
        leading = max(len(gram) - count, 0), len(gram) - 1
        return eigh(gram, subset_by_index=leading, check_finite=False)
    start = gram @ np.cos(np.arange(len(gram)))  # any will do, if it is always the same
    return eigsh(gram, count, which="LA", v0=start)


class RegionLasso:
    """Regions that are on or off in all subjects together. They may overlap.

    Parameters
    ----------
    backend : Backend
        The device.
    regions : list of list of Region
        For each subject, the same regions in the same order.
    data : list of ndarray, shape (n_times, n_channels)
        Each subject's whitened temporal components.
    block : int
        The number of features that make one source.
    l1_ratio : float
        The share of the penalty that falls on single sources.
    ridge : float | None
        The weight of the squared norm, relative to the features' mean squared norm.
        None takes the noise's share of a region's power.
    learned : RegionWeights | None
        The regions' weights, and the noise. None takes the features' norms, and 1.
    """

    def __init__(
        self,
        backend: Backend,
        regions: Sequence[Sequence[Region]],
        data: list[np.ndarray],
        block: int,
        l1_ratio: float,
        ridge: float | None,
        learned: RegionWeights | None = None,
    ) -> None:
        self.backend, self.data, self.block = backend, data, block
        self.features, self.owners = map(
            list, zip(*map(join_regions, regions), strict=True)
        )
        self.n_regions = len(regions[0])
        self.noise = [np.ones(modes.shape[1]) for modes in data]
        self.learned = learned
        if learned is not None:
            self.noise, ridge = learned.noise, ridge or 0.0
            self.features, self.data = self._whiten(self.features), self._whiten(data)
        powers = self._per_region(self.features)
        weights = np.sqrt(powers) if learned is None else learned.weights
        weights = np.where(powers > 0, weights, 1)  # a region may have no source
        counts = np.bincount(np.concatenate(self.owners), minlength=self.n_regions)
        unit = powers.sum() / counts.sum()
        if ridge is None:
            n_numbers = sum(modes.size for modes in data)
            signal = max(
                sum((modes**2).sum() for modes in data) - n_numbers, n_numbers**0.5
            )
            ridge = float(powers.mean() * max(map(len, data)) / signal / unit)
        self.ridge = ridge

        subject = np.concatenate(
            [np.full(len(owners) // block, s) for s, owners in enumerate(self.owners)]
        )
        source = np.concatenate(
            [np.arange(len(owners) // block) for owners in self.owners]
        )
        region = np.concatenate([owners[::block] for owners in self.owners])
        order = np.argsort(region, kind="stable")
        self.groups = Groups(
            subject=subject[order],
            source=source[order],
            group=region[order],
            l1=l1_ratio
            * (weights * np.sqrt(block / np.maximum(counts, 1)))[region[order]],
            weight=(1 - l1_ratio) * weights,
            part=np.zeros(self.n_regions, int),
            ridge=ridge * unit,
        )
        design = Design(backend, list(map(Gain, self.features)), block)
        self.solver = CoordinateSolver(design, self.groups)
        self.fields = design.pad_fields(self.data)
        self._ones = backend.xp.ones(len(data))
        self.lam_max = self.solver.silencing_penalty(self.fields, self._ones)

    def solve(self, alpha: float, start: Solution | None, tol: float) -> Solution:
        """Solve at a fraction of the penalty that silences every region."""
        return self.solver.solve(
            self.fields / self._lam(alpha), self._ones, None, start, tol
        )

    def coefficients(self, alpha: float, solution: Solution) -> list[np.ndarray]:
        """Get each subject's (feature, time)."""
        entries, values = map(
            self.backend.to_host, (solution.state.entries, solution.state.values)
        )
        out = []
        for subject, (features, data) in enumerate(
            zip(self.features, self.data, strict=True)
        ):
            blocks = np.zeros((len(features) // self.block, self.block, len(data)))
            is_of_subject = self.groups.subject[entries] == subject
            blocks[self.groups.source[entries[is_of_subject]]] = values[
                is_of_subject, :, : len(data)
            ]
            out.append(self._lam(alpha) * blocks.reshape(len(features), -1))
        return out

    def prior_variances(self, solution: Solution) -> list[np.ndarray]:
        """Find the features' variances at which a ridge estimate is the solution.

        In unit noise they are ``1 / (weight / |Z_g| + l1 / |Z_e| + ridge)``.
        """
        groups, state = self.groups, solution.state
        entries, values = map(self.backend.to_host, (state.entries, state.values))
        sizes, owners = np.sqrt((values**2).sum(axis=(1, 2))), groups.group[entries]
        norms = np.sqrt(np.bincount(owners, sizes**2, self.n_regions))
        precisions = groups.weight[owners] / norms[owners] + groups.l1[entries] / sizes
        out = []
        for subject, features in enumerate(self.features):
            variances = np.zeros(len(features) // self.block)
            chosen = groups.subject[entries] == subject
            variances[groups.source[entries[chosen]]] = 1 / (
                precisions[chosen] + groups.ridge
            )
            out.append(variances.repeat(self.block))
        return out

    def dof_by_norms(self, alpha: float, solution: Solution) -> float:
        """Count the degrees of freedom as Lim et al. do, beside a ridge estimate."""
        coefficients = self.coefficients(alpha, solution)
        norms = np.sqrt(self._per_region(coefficients))
        n_free = self._per_region([np.abs(np.sign(values)) for values in coefficients])
        # A region that is on costs 1, and the rest as far as it is unshrunk.
        ratios = np.minimum(norms / np.maximum(self._ridge_norms, 1e-300), 1)
        return float(((norms > 0) * (1 + (n_free - 1) * ratios)).sum())

    def dof_by_trace(self, solution: Solution) -> float:
        """Count them as the trace of the fit's hat matrix, and 1 for each region."""
        entries = self.backend.to_host(solution.state.entries)
        dof = float(len(np.unique(self.groups.group[entries])))
        for features, variances, data in zip(
            self.features, self.prior_variances(solution), self.data, strict=True
        ):
            factors = features[variances > 0] * np.sqrt(variances[variances > 0, None])
            powers = np.linalg.eigvalsh(factors.T @ factors)
            dof += len(data) * (powers / (1 + powers)).sum()
        return dof

    def gcv(
        self,
        alpha: float,
        solution: Solution,
        dof: float,
        windows: list[np.ndarray],
        n_independent: list[float],
    ) -> float:
        """Estimate the mean squared error of predicting the full windows."""
        windows = self._whiten(windows)
        n_numbers = np.dot(n_independent, [window.shape[1] for window in windows])
        residual = self._lam(alpha) ** 2 * float((solution.residual**2).sum())
        discarded = sum(
            (w**2).sum() - (d**2).sum() for w, d in zip(windows, self.data, strict=True)
        )
        error = (residual + max(discarded, 0)) / n_numbers
        return float(cross_validation_error(error, dof, n_numbers))

    def _lam(self, alpha: float) -> float:
        # The margin keeps alpha = 1 silent despite rounding.
        return alpha * self.lam_max * (1 + 1e-12) or 1.0

    def _per_region(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Sum the squares of each subject's (feature, ...) by region."""
        rows = np.concatenate([(array**2).sum(axis=1) for array in arrays])
        return np.bincount(np.concatenate(self.owners), rows, self.n_regions)

    def _whiten(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return [x / np.sqrt(v) for x, v in zip(arrays, self.noise, strict=True)]

    @cached_property
    def _ridge_norms(self) -> np.ndarray:
        estimates = []
        for features, data in zip(self.features, self.data, strict=True):
            ridge = max(self.groups.ridge, 1e-12 * (features**2).sum())
            ones = np.ones(len(features))
            estimator = GaussianEstimator.independent(features, ones, ridge)
            estimates.append(estimator.mean(data))
        return np.sqrt(self._per_region(estimates))


# The weights at which a group lasso on regions has the greatest evidence.
#
# With a variance for each region, the data are Gaussian with a covariance C. The lasso
# whose weights are ``sqrt(tr F C^-1 F')``, for a region's features F, then gives the
# posterior mean (Wipf and Nagarajan, 2010). A region is so charged for what it adds to
# the others, whatever its size or depth.

_N_STEPS = 40  # of MacKay's rule, after which the weights hardly move


class RegionData(NamedTuple):
    """One subject's."""

    features: np.ndarray  # (feature, axis)
    owners: np.ndarray  # the region of each feature
    data: np.ndarray  # (component, axis), in unit noise
    spectrum: np.ndarray  # (axis,): the variance of weak sources everywhere


class RegionWeights(NamedTuple):
    """The lasso's, at a penalty of 1."""

    weights: np.ndarray  # (region,)
    noise: list[np.ndarray]  # each subject's variance on its axes, background included
    has_response: bool


def learn_weights(
    subjects: Sequence[RegionData], n_regions: int, most_noise: float
) -> RegionWeights:
    """Fit the regions' variances, and each subject's noise and background.

    Data whose power exceeds ``most_noise`` are not taken for background alone.
    """
    learned = _learn(subjects, n_regions, has_background=True)
    power = np.median([np.mean(subject.data**2) for subject in subjects])
    if learned.has_response or power < most_noise:
        return learned
    # Regions may be so wide that their fields are like a background.
    return _learn(subjects, n_regions, has_background=False)


def _learn(
    subjects: Sequence[RegionData], n_regions: int, has_background: bool
) -> RegionWeights:
    count = sum(len(subject.data) for subject in subjects)
    price = 1 + constants.SPARSITY / np.sqrt(count)
    fits = [_SubjectFit(subject, n_regions, has_background) for subject in subjects]
    resting = sum(fit.resting_evidence() for fit in fits)
    # All regions begin with the same power at the sensors: half of the data's.
    traces = np.sum([fit.sum_regions(fit.given.features**2) for fit in fits], axis=0)
    power = sum((subject.data**2).sum() / len(subject.data) for subject in subjects)
    variances = power / (2 * n_regions * np.where(traces > 0, traces, np.inf))
    for step in range(_N_STEPS):
        observed, expected = np.sum([f.step(variances, variances > 0) for f in fits], 0)
        ratios = observed / np.maximum(expected, 1e-100)
        is_gentle = step < constants.N_GENTLE_STEPS
        variances *= np.sqrt(ratios) if is_gentle else ratios / price
        explained = variances * expected
        variances[explained <= constants.NEGLIGIBLE_SHARE * explained.max()] = 0
    expected = np.sum([fit.step(variances, traces > 0)[1] for fit in fits], axis=0)
    gain = sum(fit.log_evidence for fit in fits) - resting
    least = constants.clear_evidence(n_regions, 1)
    weights = np.sqrt(price * expected)
    return RegionWeights(weights, [fit.noise for fit in fits], bool(gain > least))


class _SubjectFit:
    def __init__(self, given: RegionData, n_regions: int, has_background: bool) -> None:
        self.given, self.n_regions, self.log_evidence = given, n_regions, -np.inf
        power = max(np.mean(given.data**2), 1)
        self.white = 1.0
        self.background = power / given.spectrum.mean() / 2 if has_background else 0.0

    @property
    def noise(self) -> np.ndarray:
        return self.white + self.background * self.given.spectrum

    def sum_regions(
        self, rows: np.ndarray, picks: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        return np.bincount(self.given.owners[picks], rows.sum(axis=1), self.n_regions)

    def resting_evidence(self) -> float:
        """Find the log evidence with no region."""
        powers, spectrum = np.mean(self.given.data**2, axis=0), self.given.spectrum
        background, white = fit_background(powers, spectrum, 1.0, 1.0)
        variances = white + background * spectrum
        if not self.background:
            variances = np.maximum(powers.mean(), 1)
        return len(self.given.data) * float(log_likelihood(powers, variances))

    def step(self, variances: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Move the noise on, and get the two terms of some regions' gradient."""
        data, picks = self.given.data, is_wanted[self.given.owners]
        features = self.given.features[picks]
        covariance = features.T * variances[self.given.owners[picks]] @ features
        covariance += np.diag(self.noise)
        precision = np.linalg.inv(covariance)
        solved = data @ precision
        log_det = np.linalg.slogdet(covariance)[1]
        self.log_evidence = -(len(data) * log_det + np.vdot(solved, data)) / 2
        self._move_noise(np.mean(solved**2, axis=0), np.diag(precision))
        terms = (features @ solved.T) ** 2, len(data) * features @ precision * features
        return np.array([self.sum_regions(rows, picks) for rows in terms])

    def _move_noise(self, observed: np.ndarray, expected: np.ndarray) -> None:
        self.background, white = step_noise(
            self.background, self.white, self.given.spectrum, observed, expected
        )
        self.white = max(white, 1.0)
