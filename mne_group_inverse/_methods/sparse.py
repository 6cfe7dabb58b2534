"""From a convex solver to an estimate: the penalty, reweighting and debiasing.

These are "mwe", "mtw" and the lasso family. *Chosen* values were set on simulated
studies, with the three real groups in view. The shape of the Wasserstein
penalty is in ``wasserstein/dual.py``.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import call
from typing import Any

import numpy as np
from mne.utils import logger
from scipy.stats import gmean

from .._backends.interface import Array
from .._data.subjects import GroupData
from .._utils.arguments import check_auto, check_number, check_option
from .._utils.findings import Finding
from .convex import ConvexSolver, Design, Refit, Solution, refit
from .fit import Convergence, Fit, SubjectFit
from .gaussian import MAX_COMPONENTS, noise_edge
from .method import Params
from .problem import NOISE_FLOOR, Problem
from .windows import WindowTuning

# The penalty, in units of the one that just silences white noise of the same size.
#: Chosen, for the sensors' noise in "mwe": what gets through does little harm.
NOISE_MARGIN = 0.6
#: Chosen, for errors of the head model, which recur in every subject and would pile up.
MODEL_ERROR_MARGIN = 1.35
#: The least alpha that is tried. Below it, estimates are no longer sparse.
MIN_ALPHA = 0.002
#: Chosen: the largest, in a window that holds a response.
MAX_WINDOW_ALPHA = 0.7

# A split epoch on a template head.
#: Chosen: the background's share of the variance with which it would explain the data.
TEMPLATE_BACKGROUND = 0.3
#: The operator's ``depth`` from which on all sources' fields are made equally large.
#: It is the default.
FULL_DEPTH = 0.8

# Telling data from noise.
#: Chosen: recorded noise looks up to this much more like sources than drawn noise does,
#: since its covariance is an estimate;
DRAWN_NOISE_SLACK = 1.15
#: and this much more than itself with random signs.
SHUFFLED_NOISE_SLACK = 1.2
#: Once an epoch is known to hold a response, its other windows need only this, which
#: about one window of noise in twenty reaches in simulated groups of 6 to 24.
FURTHER_NOISE_SLACK = 1.1
#: Subtracting the mean of a baseline can at most double the noise's deviation.
MOST_NOISE = 2.0
#: Chosen: data are more than white noise from so many times its largest singular value,
WHITE_EXCESS = 1.5
#: and more than filtered noise, which reaches that along one time course only, from so
#: many.
FILTERED_EXCESS = 1.3

# q = 0.5.
#: Chosen: the rounds of reweighting.
N_REWEIGHTINGS = 3
#: Chosen: it rounds off the square root's cusp. Less would lock in the first round's
#: mistakes.
SOFTNESS = 0.45


# From a convex solver to an estimate: noise levels, reweighting and debiasing.

TOL = 1e-6  # the relative duality gap of the solve that is returned
ROUGH_TOL = 1e-2  # of solves that only set a penalty, weights or noise levels

_MAX_NOISE_UPDATES = 30
_NOISE_TOL = 0.02
_SLOW_SECONDS = 2  # solves that take longer are logged, to show progress
# A solve holds about this many arrays of (subject, source, orient, component).
_N_WORK_ARRAYS = 4


@dataclass
class Estimate:
    """The solution at one penalty, and its debiased form."""

    lam: float
    noise_levels: np.ndarray
    solution: Solution | None  # None if there is no source
    refits: list[Refit]


@dataclass
class SparseModel:
    """One set of data, to be solved at any penalty.

    Parameters
    ----------
    design : Design
        The gains.
    solver : ConvexSolver
        The penalty.
    data : list of ndarray, shape (n_times, n_axes)
        A few components or samples of each subject, in model units.
    patterns : list of callable
        For each subject, ``Subject.patterns``. Noise levels and debiasing use all of
        its axes, of which ``design`` may have only the first.
    q : float
        1, or 0.5 to reweight the penalty.
    learn_noise : bool
        Whether to weight the subjects by their residuals.
    shared_part : ConvexSolver | None
        If the penalty has a part for each subject's own sources, the rest of it.
    """

    design: Design
    solver: ConvexSolver
    data: list[np.ndarray]
    patterns: list[Callable[[np.ndarray], np.ndarray]]
    q: float
    learn_noise: bool
    shared_part: ConvexSolver | None = None
    convergence: Convergence = field(default_factory=Convergence)
    #: The penalties that tuning tried, and what it judged them by.
    trials: list[dict[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.fields = self.design.pad_fields(self.data)
        pairs = zip(self.data, self.design.channel_counts, strict=True)
        self._left_out = np.array(
            [(data[:, count:] ** 2).sum() for data, count in pairs]
        )
        self.null_levels = self._noise_levels(self.fields)
        self.lam_max = self.solver.silencing_penalty(
            self.fields, self.design.xp.asarray(self.null_levels)
        )

    @property
    def tuning_curve(self) -> dict[str, np.ndarray] | None:
        """The trials as columns, by falling alpha."""
        rows = sorted(self.trials, key=lambda trial: -trial["alpha"])
        if not rows:
            return None
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def estimate(self, lam: float, near: Estimate | None = None) -> Estimate:
        """Solve from a sketch; or from scratch, to depend on the penalty alone."""
        if lam >= self.lam_max:
            return self._debias(lam, self.null_levels, None)
        noise_levels, solution = self._start(lam, near)
        for _ in range(_MAX_NOISE_UPDATES if self.learn_noise else 0):
            solution = self._solve(lam, noise_levels, None, solution, ROUGH_TOL)
            previous = noise_levels
            noise_levels = self._noise_levels(lam * solution.residual)
            if np.abs(np.log(noise_levels / previous)).max() < _NOISE_TOL:
                break
        else:
            self.convergence.converged &= not self.learn_noise
        weights = None
        for _ in range(N_REWEIGHTINGS if self.q == 0.5 else 0):
            solution = self._solve(lam, noise_levels, weights, solution, ROUGH_TOL)
            weights = self._reweight(solution.masses)
        solution = self._solve(lam, noise_levels, weights, solution, TOL)
        self.convergence.gap = solution.gap
        return self._debias(lam, noise_levels, solution)

    def sketch(self, lam: float, near: Estimate | None) -> Estimate:
        """Solve roughly with q = 1, from the sketch at a penalty nearby."""
        noise_levels, start = self._start(lam, near)
        solution = self._solve(lam, noise_levels, None, start, ROUGH_TOL)
        return self._debias(lam, noise_levels, solution)

    def count_sources(self, estimate: Estimate) -> float:
        """Find the mean number of sources per subject."""
        return float(np.mean([len(fitted.sources) for fitted in estimate.refits]))

    def _start(
        self, lam: float, near: Estimate | None
    ) -> tuple[np.ndarray, Solution | None]:
        if near is not None and near.solution is not None:
            return self._noise_levels(near.lam * near.solution.residual), near.solution
        # The more that is explained, the less the noise depends on the data's size.
        return self.null_levels ** min(lam / self.lam_max, 1), None

    def _solve(
        self,
        lam: float,
        noise_levels: np.ndarray,
        weights: Array | None,
        start: Solution | None,
        tol: float,
    ) -> Solution:
        on_device = self.design.xp.asarray(noise_levels)
        began = time.monotonic()
        solution = self.solver.solve(self.fields / lam, on_device, weights, start, tol)
        if time.monotonic() - began > _SLOW_SECONDS:
            logger.info(
                "    Gap %.0e after %d more steps", solution.gap, solution.n_iter
            )
        self.convergence.record(solution, tol)
        return solution

    def _noise_levels(self, residual: Array) -> np.ndarray:
        """Take the concomitant step: divide each misfit by its own RMS.

        The common factor is left to the penalty, so that alpha keeps its meaning.
        """
        if not self.learn_noise:
            return np.ones(len(self.data))
        levels = self._rms(residual)
        levels = np.maximum(levels, max(NOISE_FLOOR, np.median(levels) / 4))
        return levels / gmean(levels)

    def _reweight(self, masses: Array) -> Array:
        """Linearise the square root of each mass, over a typical subject's largest."""
        peaks = masses.reshape(len(masses), -1).max(axis=1)
        peaks = self.design.backend.to_host(peaks)
        reference = np.median(peaks[peaks > 1e-6 * peaks.max()])
        return 0.5 / self.design.xp.sqrt(masses / reference + SOFTNESS**2)

    def _rms(self, fields: Array) -> np.ndarray:
        energy = self.design.backend.to_host((fields**2).sum(axis=(1, 2)))
        return np.sqrt((energy + self._left_out) / [data.size for data in self.data])

    def _debias(
        self, lam: float, noise_levels: np.ndarray, solution: Solution | None
    ) -> Estimate:
        amplitudes = np.zeros((len(self.data), 1))
        noise = np.ones(len(self.data))
        if solution is not None:
            amplitudes = self.design.backend.to_host(solution.amplitudes)
            noise = np.maximum(self._rms(lam * solution.residual), NOISE_FLOOR)
        # Negligible sources are small beside the subject's peak and the penalty.
        least = np.clip(0.02 * amplitudes.max(axis=1, keepdims=True), 1e-3, 1)
        supports = list(map(np.flatnonzero, amplitudes > least))
        patterns = self.design.backend.host.map(call, self.patterns, supports)
        refits = [
            refit(sources, fields, lam * sizes[sources], data, level)
            for sources, fields, sizes, data, level in zip(
                supports, patterns, amplitudes, self.data, noise, strict=True
            )
        ]
        return Estimate(lam, noise_levels, solution, refits)


def window_fits(
    problem: Problem, model: SparseModel, estimate: Estimate
) -> list[SubjectFit]:
    """Estimate every sample of the data, from a model of its leading components."""
    fits = []
    for subject, fitted, components in zip(
        problem.subjects, estimate.refits, model.data, strict=True
    ):
        values = fitted.estimate(subject.data, components)
        currents = subject.to_currents(fitted.sources, values)
        fits.append(SubjectFit(fitted.sources, currents))
        if problem.is_detailed:
            factor = subject.independent_factor(fitted.sources, fitted.variances)
            fits[-1].priors = [subject.to_prior([("loose", factor)], fitted.noise**2)]
    return fits


def noise_scales(estimate: Estimate, data: list[np.ndarray]) -> np.ndarray:
    """Estimate each subject's noise from the residual of its debiased fit."""
    return np.array(list(map(Refit.noise_level, estimate.refits, data)))


def adapt_to_count(params: Params) -> Params:
    """Keep the epoch whole by default for ``n_sources``, which counts its sources."""
    return {} if params["n_sources"] is None else {"window_length": None}


def sparse_gpu_bytes(data: GroupData, params: Params) -> float:
    """Estimate the GPU memory for the gains and the work arrays of a sparse solve."""
    models = data.group.subjects
    n_rows = len(models) * max(len(model.known_gain) for model in models)
    n_times = max(np.hstack(subject.arrays).shape[1] for subject in data.subjects)
    n_axes = max(len(model.whitener) for model in models)
    return 8 * n_rows * (n_axes + _N_WORK_ARRAYS * min(n_times, MAX_COMPONENTS))


# Telling whether data hold anything that sources explain better than noise.
#
# The tests of "champagne" cannot do it: its evidence needs a template, and power alone
# leaves real responses of one person empty.

_N_NOISE_DRAWS, _N_SHUFFLES = 6, 4


def noise_threshold(problem: Problem, model: SparseModel) -> tuple[float, float]:
    """Find the mean and deviation of the penalty that silences unit white noise."""

    def draw() -> tuple[float, float]:
        design, rng = model.design, np.random.default_rng(0)
        thresholds = []
        for _ in range(_N_NOISE_DRAWS):
            draws = _draw_in_order(problem, model, rng.standard_normal)
            noise = [values / np.sqrt(np.mean(values**2)) for values in draws]
            fields, noise_levels = design.pad_fields(noise), design.xp.ones(len(noise))
            thresholds.append(model.solver.silencing_penalty(fields, noise_levels))
        mean = float(np.mean(thresholds))
        return mean, max(float(np.std(thresholds, ddof=1)), 0.05 * mean)

    return problem.once(("threshold", *map(len, model.data)), draw)


def is_like_noise(problem: Problem, model: SparseModel, level: float) -> bool:
    """Compare the penalty that silences the data with that of noise of their size."""
    threshold, scatter = noise_threshold(problem, model)
    if not problem.is_window and problem.is_white:
        return model.lam_max < (threshold + 3 * scatter) * level
    if model.lam_max < (DRAWN_NOISE_SLACK * threshold + 3 * scatter) * level:
        return True
    if level >= MOST_NOISE:
        return False
    if not _is_like_shuffled(problem, model, model.solver, model.lam_max):
        return False
    if (shared := model.shared_part) is None:
        return True
    # One strong subject can set the whole penalty's limit, shuffled or not.
    peak = shared.silencing_penalty(
        model.fields, model.design.xp.asarray(model.null_levels)
    )
    return _is_like_shuffled(problem, model, shared, peak)


def _is_like_shuffled(
    problem: Problem, model: SparseModel, solver: ConvexSolver, peak: float
) -> bool:
    """Compare with the penalty that silences the data once their axes are flipped.

    Random signs keep the power on each axis, which is uneven if the brain's noise is
    larger than the covariance says, but leave no field of any one source.
    """
    design, rng, thresholds = model.design, np.random.default_rng(0), []
    noise_levels = design.xp.asarray(model.null_levels)
    slack = SHUFFLED_NOISE_SLACK
    if problem.is_beside_response:
        slack = FURTHER_NOISE_SLACK
    for _ in range(_N_SHUFFLES):
        signs = _draw_in_order(
            problem, model, lambda size: rng.choice([-1, 1], size[1])
        )
        fields = design.pad_fields(list(map(np.multiply, model.data, signs)))
        thresholds.append(solver.silencing_penalty(fields, noise_levels))
        # Shuffles differ by less than the first slack, so no more change the verdict.
        if peak > slack * SHUFFLED_NOISE_SLACK * max(thresholds):
            break
    return bool(peak < slack * np.mean(thresholds))


def _draw_in_order(
    problem: Problem, model: SparseModel, draw: Callable[[tuple[int, ...]], np.ndarray]
) -> list[np.ndarray]:
    """Draw for each subject, given the shape of its data.

    They take turns by the size of their data, which no reordering or sign changes.
    """
    sizes = [float(np.linalg.norm(data)) for data in model.data]
    if problem.is_window:  # all windows must agree, whichever comes first
        sizes = [subject.recording.size for subject in problem.subjects]
    order = np.lexsort((np.array(sizes), model.design.channel_counts))
    drawn = {index: draw(model.data[index].shape) for index in order}
    return [drawn[index] for index in range(len(order))]


# Choosing the penalty of a sparse method.

_MAX_STEPS = 12


class PenaltyTuning(WindowTuning):
    """Each window chooses its penalty anew, since that must suit its errors."""

    advice_if_empty = " A smaller alpha lets weaker sources through, and noise too."

    def before_split(self, problem: Problem) -> tuple[Problem, list[str]]:
        """Allow for a template head, whose errors are alike in all subjects.

        They grow with the signal, as a background would. And a preference for shallow
        sources no longer averages out over heads: it moves the whole group outwards.
        """
        if not problem.is_on_template:
            return problem, []
        depth = min(problem.weighting.depth / FULL_DEPTH, 1)
        remark = (
            "To allow for the errors of a template head, weak sources everywhere were "
            f"counted as noise, and the exponent of depth weighting was {depth:g}."
        )
        return problem.with_background(TEMPLATE_BACKGROUND, depth), [remark]

    def hand_over(
        self, solve: Callable[..., Fit], params: Params, strongest: Fit
    ) -> tuple[Params, float]:
        """Find how many times the automatic penalty the user's is."""
        shared = strongest.params | {"alpha": "auto"}
        if _is_auto(params["alpha"]) and params.get("n_sources") is None:
            return shared, 1.0
        given, automatic = strongest.params["alpha"], solve(**shared).params["alpha"]
        if given == 1 and automatic < 1:  # the user asked for silence
            return strongest.params, np.inf
        return shared, given / automatic


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_alpha(alpha: Any) -> None:
    """Check for "auto" or a fraction."""
    hint = "It is a fraction, not a percentage as in MNE: 30% is 0.3."
    check_auto(alpha, "alpha", 0, 1, above=True, hint=hint)


def check_sparsity(alpha: Any, n_sources: Any, q: Any) -> None:
    """Check the parameters that the methods with sparse sources all have."""
    check_alpha(alpha)
    check_option(q, (1, 0.5), "q")
    if n_sources is not None:
        check_number(n_sources, "n_sources", 1)
        if alpha != "auto":
            raise ValueError("n_sources chooses alpha, so pass only one of the two.")


def tune(
    problem: Problem,
    model: SparseModel,
    alpha: float | str,
    n_sources: float | None,
    noise_margin: float,
) -> tuple[float, Estimate]:
    """Choose alpha unless it is given, and solve at it.

    ``noise_margin`` is the penalty for noise that the covariance describes, in units of
    the one that just silences it. It is below 1, as what gets through does little harm.
    """
    sketch = None
    if model.lam_max == 0:
        alpha = 1.0 if isinstance(alpha, str) else alpha
    elif n_sources is not None:
        return _match_count(model, n_sources)
    elif isinstance(alpha, str):
        alpha, sketch = _match_noise(problem, model, noise_margin)
        alpha = min(alpha * (problem.penalty_factor or 1), 1)
    # The alpha that is reported must repeat the solve without its sketch.
    near = None if problem.penalty_factor is None else sketch
    return float(alpha), model.estimate(alpha * model.lam_max, near)


def _match_noise(
    problem: Problem, model: SparseModel, noise_margin: float
) -> tuple[float, Estimate | None]:
    """Find the penalty that suits the fit's own error on held-out sensors.

    Unlike the covariance, that error includes whatever is wrong with the head model.
    The last rough solve is returned too.
    """
    threshold, _ = noise_threshold(problem, model)

    def typical(errors: np.ndarray) -> float:
        return float(gmean(errors)) / model.lam_max

    def wanted_alpha(errors: np.ndarray) -> float:
        return threshold * typical(_with_margin(errors, white, noise_margin))

    white = np.array([subject.recording.weights.max() for subject in problem.subjects])
    errors = _held_out_errors(model, model.estimate(model.lam_max))
    model.trials.append({"alpha": 1.0, "gcv": gmean(errors) ** 2})
    if is_like_noise(problem, model, float(gmean(errors))):
        excess = [
            np.linalg.norm(data, 2) / noise_edge((n_times, data.shape[1]))
            for data, n_times in zip(model.data, problem.n_independent, strict=True)
        ]
        limit = WHITE_EXCESS if problem.is_white else FILTERED_EXCESS
        if problem.is_window or np.median(excess) < limit:
            return 1.0, None
        # One subject's sensors are too few to tell: sources can explain most patterns.
        if len(errors) > 1:
            message = (
                "The data stand out of the noise, but sources explain them hardly "
                "better than they would explain noise. Check the forwards and the "
                "order of the channels before you trust the estimate."
            )
            model.convergence.findings.append(Finding("unexplained_data", message))

    # The error changes slowly with the penalty, so the plain iteration converges fast.
    # Starting high and limiting each step finds the sparsest fixed point.
    low, high, sketch = MIN_ALPHA, 1.0, None
    alpha = float(np.clip(wanted_alpha(errors) / 2, low, 0.5))
    for _ in range(_MAX_STEPS):
        sketch = model.sketch(alpha * model.lam_max, sketch)
        errors = _held_out_errors(model, sketch)
        wanted = wanted_alpha(errors)
        model.trials.append({"alpha": alpha, "gcv": gmean(errors) ** 2})
        logger.info("    alpha = %.3g: held-out error %.3g", alpha, gmean(errors))
        low, high = (alpha, high) if wanted > alpha else (low, alpha)
        previous, alpha = alpha, max(wanted, alpha / 4, MIN_ALPHA)
        if not low <= alpha <= high:
            alpha = (low * high) ** 0.5
        if abs(np.log(alpha / previous)) < 0.1:
            break
    if problem.is_window:
        alpha = min(alpha, MAX_WINDOW_ALPHA)
    return _round(alpha), sketch


def _held_out_errors(model: SparseModel, estimate: Estimate) -> np.ndarray:
    """Estimate the whole group's RMS errors, by generalised cross-validation."""
    errors = list(map(Refit.held_out_error, estimate.refits, model.data))
    return np.maximum(errors, NOISE_FLOOR)


def _with_margin(
    errors: np.ndarray, white: np.ndarray, noise_margin: float
) -> np.ndarray:
    """Weigh the two layers of the squared errors, each by its own margin.

    Up to ``white`` they are the sensors' noise. The rest is filtered noise, which is
    mostly the brain's, or errors of the head model. Both pass for sources.
    """
    model_margin = MODEL_ERROR_MARGIN
    excess = np.maximum(errors**2 - white, 0)
    variances = noise_margin**2 * white + model_margin**2 * excess
    # Errors far below 1 show that the covariance is wrong, and then it is no guide.
    return np.minimum(
        np.sqrt(variances), np.where(errors < 1, model_margin * errors, np.inf)
    )


def _match_count(model: SparseModel, n_sources: float) -> tuple[float, Estimate]:
    """Search for a number of sources, which does not fall steadily with alpha."""
    low, high, alpha = 0.0, 1.0, 0.3
    least, nearest = MIN_ALPHA, np.inf
    for _ in range(_MAX_STEPS):
        estimate = model.estimate(alpha * model.lam_max)
        count = model.count_sources(estimate)
        logger.info("    alpha = %.3g: %.1f sources", alpha, count)
        model.trials.append({"alpha": alpha, "n_sources": count})
        miss = abs(count - n_sources)
        if miss < abs(nearest - n_sources):
            nearest, best, gap = count, (alpha, estimate), model.convergence.gap
        low, high = (alpha, high) if count > n_sources else (low, alpha)
        if miss <= max(0.25, 0.05 * n_sources) or high <= max(1.03 * low, least):
            break
        alpha = _round((low * high) ** 0.5 if low else max(high / 3, least))
    model.convergence.gap = gap
    if abs(nearest - n_sources) > max(1, 0.25 * n_sources):
        message = (
            f"No alpha was found that gives {n_sources:g} sources per subject. The "
            f"nearest, alpha={best[0]:g}, gives {nearest:.1f}."
        )
        model.convergence.findings.append(Finding("n_sources_missed", message))
    return best


def _round(alpha: float) -> float:
    return float(f"{alpha:.3g}")
