"""Choosing the penalty of a sparse method."""

from typing import Any

import numpy as np
from mne.utils import logger
from scipy.stats import gmean

from ..._solvers.debias import Refit
from ..._solvers.temporal import noise_edge
from ..._utils import check_auto, check_number, check_option
from ..base import NOISE_FLOOR, Problem
from .detection import is_like_noise, noise_threshold
from .sparse import Estimate, SparseModel

_MIN_ALPHA = 0.002
_MAX_STEPS = 12
# The penalty for errors of the head model, in units of the one that just silences white
# noise of the same size. They recur in every subject and would pile up in one place.
_MODEL_ERROR_MARGIN = 1.35
# The same in the windows of a group on one template head, whose errors are much alike.
_TEMPLATE_ERROR_MARGIN = 2.0
# Data are more than noise from so many times its edge. Filtered noise has its full
# variance along one time course only, so it stays further below.
_EXCESS, _FILTERED_EXCESS = 1.5, 1.3
_MIN_WITNESSES = 2
_MAX_WINDOW_ALPHA = 0.7  # a window that holds a response is not silenced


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
    is_template = problem.is_window and not problem.has_own_anatomies
    margins = noise_margin, _TEMPLATE_ERROR_MARGIN if is_template else None

    def typical(errors: np.ndarray) -> float:
        return float(gmean(errors)) / model.lam_max

    def wanted_alpha(errors: np.ndarray) -> float:
        return threshold * typical(_with_margin(errors, white, *margins))

    white = problem.peers.gather([s.recording.weights.max() for s in problem.subjects])
    errors = _held_out_errors(model, model.estimate(model.lam_max))
    model.trials.append({"alpha": 1.0, "gcv": gmean(errors) ** 2})
    if is_like_noise(problem, model, float(gmean(errors))):
        excess = [
            np.linalg.norm(data, 2) / noise_edge((n_times, data.shape[1]))
            for data, n_times in zip(model.data, problem.n_independent, strict=True)
        ]
        limit = _EXCESS if problem.is_white else _FILTERED_EXCESS
        if problem.is_window or np.median(problem.peers.gather(excess)) < limit:
            return 1.0, None
        # One subject's sensors are too few to tell: sources can explain most patterns.
        if len(errors) >= _MIN_WITNESSES:
            model.convergence.doubts.append(
                "The data stand out of the noise, but sources explain them hardly "
                "better than they would explain noise. Check the forwards and the "
                "order of the channels before you trust the estimate."
            )

    # The error changes slowly with the penalty, so the plain iteration converges fast.
    # Starting high and limiting each step finds the sparsest fixed point.
    low, high, sketch = _MIN_ALPHA, 1.0, None
    alpha = float(np.clip(wanted_alpha(errors) / 2, low, 0.5))
    for _ in range(_MAX_STEPS):
        sketch = model.sketch(alpha * model.lam_max, sketch)
        errors = _held_out_errors(model, sketch)
        wanted = wanted_alpha(errors)
        model.trials.append({"alpha": alpha, "gcv": gmean(errors) ** 2})
        logger.info("    alpha = %.3g: held-out error %.3g", alpha, gmean(errors))
        low, high = (alpha, high) if wanted > alpha else (low, alpha)
        previous, alpha = alpha, max(wanted, alpha / 4, _MIN_ALPHA)
        if not low <= alpha <= high:
            alpha = (low * high) ** 0.5
        if abs(np.log(alpha / previous)) < 0.1:
            break
    return _round(min(alpha, _MAX_WINDOW_ALPHA) if problem.is_window else alpha), sketch


def _held_out_errors(model: SparseModel, estimate: Estimate) -> np.ndarray:
    """Estimate the whole group's RMS errors, by generalised cross-validation."""
    errors = list(map(Refit.held_out_error, estimate.refits, model.data))
    return np.maximum(model.peers.gather(errors), NOISE_FLOOR)


def _with_margin(
    errors: np.ndarray,
    white: np.ndarray,
    noise_margin: float,
    excess_margin: float | None,
) -> np.ndarray:
    """Weigh the three layers of the squared errors, each by its own margin.

    Up to ``white`` they are the sensors' noise. From there to 1, the covariance's
    level, they are filtered noise: mostly the brain's, which passes for sources as well
    as errors of the head model do. Those are the excess over 1.
    """
    variances = (
        noise_margin**2 * white
        + _MODEL_ERROR_MARGIN**2 * (np.clip(errors**2, white, 1) - white)
        + (excess_margin or _MODEL_ERROR_MARGIN) ** 2 * np.maximum(errors**2 - 1, 0)
    )
    # Errors far below 1 show that the covariance is wrong, and then it is no guide.
    return np.minimum(
        np.sqrt(variances), np.where(errors < 1, _MODEL_ERROR_MARGIN * errors, np.inf)
    )


def _match_count(model: SparseModel, n_sources: float) -> tuple[float, Estimate]:
    """Search for a number of sources, which does not fall steadily with alpha."""
    low, high, alpha = 0.0, 1.0, 0.3
    nearest = np.inf
    for _ in range(_MAX_STEPS):
        estimate = model.estimate(alpha * model.lam_max)
        count = model.count_sources(estimate)
        logger.info("    alpha = %.3g: %.1f sources", alpha, count)
        model.trials.append({"alpha": alpha, "n_sources": count})
        miss = abs(count - n_sources)
        if miss < abs(nearest - n_sources):
            nearest, best, gap = count, (alpha, estimate), model.convergence.gap
        low, high = (alpha, high) if count > n_sources else (low, alpha)
        if miss <= max(0.25, 0.05 * n_sources) or high <= max(1.03 * low, _MIN_ALPHA):
            break
        alpha = _round((low * high) ** 0.5 if low else max(high / 3, _MIN_ALPHA))
    model.convergence.gap = gap
    if abs(nearest - n_sources) > max(1, 0.25 * n_sources):
        model.convergence.doubts.append(
            f"No alpha was found that gives {n_sources:g} sources per subject. The "
            f"nearest, alpha={best[0]:g}, gives {nearest:.1f}."
        )
    return best


def _round(alpha: float) -> float:
    return float(f"{alpha:.3g}")
