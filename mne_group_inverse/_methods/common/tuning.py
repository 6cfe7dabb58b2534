"""Choosing the penalty of a sparse method."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mne.utils import logger
from scipy.stats import gmean

from ..._findings import Finding
from ..._solvers.debias import Refit
from ..._solvers.temporal import noise_edge
from ..._utils import check_auto, check_number, check_option
from ..base.fit import Fit
from ..base.method import Params
from ..base.problem import Problem
from ..base.subject import NOISE_FLOOR
from ..base.windowed import WindowTuning
from . import constants
from .detection import is_like_noise, noise_threshold
from .sparse import Estimate, SparseModel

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
        depth = min(problem.weighting[1] / constants.FULL_DEPTH, 1)
        remark = (
            "To allow for the errors of a template head, weak sources everywhere were "
            f"counted as noise, and the exponent of depth weighting was {depth:g}."
        )
        return problem.with_background(constants.TEMPLATE_BACKGROUND, depth), [remark]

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

    white = problem.peers.gather([s.recording.weights.max() for s in problem.subjects])
    errors = _held_out_errors(model, model.estimate(model.lam_max))
    model.trials.append({"alpha": 1.0, "gcv": gmean(errors) ** 2})
    if is_like_noise(problem, model, float(gmean(errors))):
        excess = [
            np.linalg.norm(data, 2) / noise_edge((n_times, data.shape[1]))
            for data, n_times in zip(model.data, problem.n_independent, strict=True)
        ]
        limit = (
            constants.WHITE_EXCESS if problem.is_white else constants.FILTERED_EXCESS
        )
        if problem.is_window or np.median(problem.peers.gather(excess)) < limit:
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
    low, high, sketch = constants.MIN_ALPHA, 1.0, None
    alpha = float(np.clip(wanted_alpha(errors) / 2, low, 0.5))
    for _ in range(_MAX_STEPS):
        sketch = model.sketch(alpha * model.lam_max, sketch)
        errors = _held_out_errors(model, sketch)
        wanted = wanted_alpha(errors)
        model.trials.append({"alpha": alpha, "gcv": gmean(errors) ** 2})
        logger.info("    alpha = %.3g: held-out error %.3g", alpha, gmean(errors))
        low, high = (alpha, high) if wanted > alpha else (low, alpha)
        previous, alpha = alpha, max(wanted, alpha / 4, constants.MIN_ALPHA)
        if not low <= alpha <= high:
            alpha = (low * high) ** 0.5
        if abs(np.log(alpha / previous)) < 0.1:
            break
    if problem.is_window:
        alpha = min(alpha, constants.MAX_WINDOW_ALPHA)
    return _round(alpha), sketch


def _held_out_errors(model: SparseModel, estimate: Estimate) -> np.ndarray:
    """Estimate the whole group's RMS errors, by generalised cross-validation."""
    errors = list(map(Refit.held_out_error, estimate.refits, model.data))
    return np.maximum(model.peers.gather(errors), NOISE_FLOOR)


def _with_margin(
    errors: np.ndarray, white: np.ndarray, noise_margin: float
) -> np.ndarray:
    """Weigh the two layers of the squared errors, each by its own margin.

    Up to ``white`` they are the sensors' noise. The rest is filtered noise, which is
    mostly the brain's, or errors of the head model. Both pass for sources.
    """
    model_margin = constants.MODEL_ERROR_MARGIN
    excess = np.maximum(errors**2 - white, 0)
    variances = noise_margin**2 * white + model_margin**2 * excess
    # Errors far below 1 show that the covariance is wrong, and then it is no guide.
    return np.minimum(
        np.sqrt(variances), np.where(errors < 1, model_margin * errors, np.inf)
    )


def _match_count(model: SparseModel, n_sources: float) -> tuple[float, Estimate]:
    """Search for a number of sources, which does not fall steadily with alpha."""
    low, high, alpha = 0.0, 1.0, 0.3
    least, nearest = constants.MIN_ALPHA, np.inf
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
