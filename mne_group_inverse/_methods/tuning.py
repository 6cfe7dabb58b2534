"""Choosing the penalty of a sparse method."""

from functools import partial
from typing import Any

import numpy as np
from mne.utils import logger
from scipy.stats import gmean

from .._solvers.temporal import noise_edge
from .._utils import check_auto, check_number, check_option, warn
from .problem import NOISE_FLOOR, Problem
from .sparse import Estimate, SparseModel

_MIN_ALPHA = 0.002
_N_NOISE_DRAWS = 6
_MAX_STEPS = 12
# The penalty for errors of the head model, in units of the one that just silences white
# noise of the same size. They recur in every subject and would pile up in one place.
_MODEL_ERROR_MARGIN = 1.35
# The same in the windows of a group on one template head, whose errors are much alike.
_TEMPLATE_ERROR_MARGIN = 2.0
# Recorded noise looks this much more like sources than drawn noise does, since its
# covariance is an estimate, and an epoch has many windows for that to show in.
_COVARIANCE_SLACK = 1.15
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
    if model.lam_max == 0:
        alpha = 1.0 if isinstance(alpha, str) else alpha
    elif n_sources is not None:
        return _match_count(model, n_sources)
    elif isinstance(alpha, str):
        alpha = _match_noise(problem, model, noise_margin)
        alpha = min(alpha * problem.penalty_factor, 1)
    return float(alpha), model.estimate(alpha * model.lam_max)


def _match_noise(problem: Problem, model: SparseModel, noise_margin: float) -> float:
    """Find the penalty that suits the fit's own error on held-out sensors.

    Unlike the covariance, that error includes whatever is wrong with the head model.
    """
    threshold, scatter = problem.once(
        ("threshold", *map(len, model.data)), partial(_noise_threshold, problem, model)
    )
    is_template = problem.is_window and not problem.has_own_anatomies
    margins = noise_margin, _TEMPLATE_ERROR_MARGIN if is_template else None

    def typical(errors: np.ndarray) -> float:
        return float(gmean(errors)) / model.lam_max

    def wanted_alpha(errors: np.ndarray) -> float:
        return threshold * typical(_with_margin(errors, white, *margins))

    white = np.array([own.weights.max() for own in problem.recordings])
    errors = _held_out_errors(model, model.estimate(model.lam_max))
    model.trials.append({"alpha": 1.0, "gcv": gmean(errors) ** 2})
    is_ideal = not problem.is_window and all(own.is_white for own in problem.recordings)
    slack = 1 if is_ideal else _COVARIANCE_SLACK
    if (slack * threshold + 3 * scatter) * typical(errors) > 1:
        excess = [
            np.linalg.norm(data, 2) / noise_edge((n_times, data.shape[1]))
            for data, n_times in zip(model.data, model.n_independent, strict=True)
        ]
        if np.median(excess) < 1.5 or problem.is_window:
            return 1.0
        warn(
            "The data are larger than the noise covariance allows, but sources explain "
            "them hardly better than they would explain noise. Check the covariance, "
            "nave and the coregistration before you trust the estimate."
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
    return _round(min(alpha, _MAX_WINDOW_ALPHA) if problem.is_window else alpha)


def _held_out_errors(model: SparseModel, estimate: Estimate) -> np.ndarray:
    """Estimate each subject's RMS error, by generalised cross-validation."""
    errors = [
        own.unexplained(data) / own.freedom
        for own, data in zip(estimate.refits, model.data, strict=True)
    ]
    return np.maximum(errors, NOISE_FLOOR)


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


def _noise_threshold(problem: Problem, model: SparseModel) -> tuple[float, float]:
    """Find the mean and deviation of the penalty that silences unit white noise."""
    design, rng = model.design, np.random.default_rng(0)
    # Draws go to subjects by the size of their data, which reordering them or negating
    # the data leaves alone.
    sizes = [float(np.linalg.norm(own)) for own in model.data]
    if problem.is_window:  # all windows must agree, whichever comes first
        sizes = [own.size for own in problem.recordings]
    order = np.lexsort((sizes, design.channel_counts))
    thresholds = []
    for _ in range(_N_NOISE_DRAWS):
        noise = [np.empty(0)] * len(order)
        for subject in order:
            draw = rng.standard_normal(model.data[subject].shape)
            noise[subject] = draw / np.sqrt(np.mean(draw**2))
        thresholds.append(
            model.solver.silencing_penalty(
                design.pad_fields(noise), design.xp.ones(len(order))
            )
        )
    mean = float(np.mean(thresholds))
    return mean, max(float(np.std(thresholds, ddof=1)), 0.05 * mean)


def _match_count(model: SparseModel, n_sources: float) -> tuple[float, Estimate]:
    """Search for a number of sources, which does not fall steadily with alpha."""
    low, high, alpha = 0.0, 1.0, 0.3
    best: tuple[float, Estimate] | None = None
    for _ in range(_MAX_STEPS):
        estimate = model.estimate(alpha * model.lam_max)
        logger.info("    alpha = %.3g: %.1f sources", alpha, estimate.n_sources)
        model.trials.append({"alpha": alpha, "n_sources": estimate.n_sources})
        miss = abs(estimate.n_sources - n_sources)
        if best is None or miss < abs(best[1].n_sources - n_sources):
            best, gap = (alpha, estimate), model.convergence.gap
        low, high = (alpha, high) if estimate.n_sources > n_sources else (low, alpha)
        if miss <= max(0.25, 0.05 * n_sources) or high <= max(1.03 * low, _MIN_ALPHA):
            break
        alpha = _round((low * high) ** 0.5 if low else max(high / 3, _MIN_ALPHA))
    assert best is not None
    model.convergence.gap = gap
    if abs(best[1].n_sources - n_sources) > max(1, 0.25 * n_sources):
        warn(
            f"No alpha was found that gives {n_sources:g} sources per subject. The "
            f"nearest, alpha={best[0]:g}, gives {best[1].n_sources:.1f}."
        )
    return best


def _round(alpha: float) -> float:
    return float(f"{alpha:.3g}")
