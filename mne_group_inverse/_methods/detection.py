"""Telling whether data hold anything that sources explain better than noise."""

import numpy as np

from .problem import Problem
from .sparse import SparseModel

_N_NOISE_DRAWS, _N_SHUFFLES = 6, 4
# Recorded noise looks up to this much more like sources than drawn noise does, since
# its covariance is an estimate, and an epoch has many windows for that to show in.
_SLACK, _SHUFFLED_SLACK = 1.15, 1.2
# Correcting a baseline can make the noise after it so many times as large.
_MOST_NOISE = 2.0


def noise_threshold(problem: Problem, model: SparseModel) -> tuple[float, float]:
    """Find the mean and deviation of the penalty that silences unit white noise."""

    def draw() -> tuple[float, float]:
        design, rng = model.design, np.random.default_rng(0)
        thresholds = []
        for _ in range(_N_NOISE_DRAWS):
            noise = [np.empty(0)] * len(model.data)
            for subject in _draw_order(problem, model):
                values = rng.standard_normal(model.data[subject].shape)
                noise[subject] = values / np.sqrt(np.mean(values**2))
            fields, variances = design.pad_fields(noise), design.xp.ones(len(noise))
            thresholds.append(model.solver.silencing_penalty(fields, variances))
        mean = float(np.mean(thresholds))
        return mean, max(float(np.std(thresholds, ddof=1)), 0.05 * mean)

    return problem.once(("threshold", *map(len, model.data)), draw)


def is_like_noise(problem: Problem, model: SparseModel, level: float) -> bool:
    """Compare the penalty that silences the data with that of noise of their size."""
    threshold, scatter = noise_threshold(problem, model)
    if not problem.is_window and all(own.is_white for own in problem.recordings):
        return model.lam_max < (threshold + 3 * scatter) * level
    if model.lam_max < (_SLACK * threshold + 3 * scatter) * level:
        return True
    return level < _MOST_NOISE and model.lam_max < _SHUFFLED_SLACK * _shuffled(
        problem, model
    )


def _shuffled(problem: Problem, model: SparseModel) -> float:
    """Find the penalty that silences the data once their axes have random signs.

    That keeps the power on each axis, which is uneven if the brain's noise is larger
    than the covariance says, but leaves no field of any one source.
    """
    design, rng, thresholds = model.design, np.random.default_rng(0), []
    variances = design.xp.asarray(model.null_variances)
    for _ in range(_N_SHUFFLES):
        data = list(model.data)
        for subject in _draw_order(problem, model):
            data[subject] = data[subject] * rng.choice([-1, 1], data[subject].shape[1])
        fields = design.pad_fields(data)
        thresholds.append(model.solver.silencing_penalty(fields, variances))
    return float(np.mean(thresholds))


def _draw_order(problem: Problem, model: SparseModel) -> np.ndarray:
    """Order the subjects by their data's size, which no reordering or sign changes."""
    sizes = [float(np.linalg.norm(own)) for own in model.data]
    if problem.is_window:  # all windows must agree, whichever comes first
        sizes = [own.size for own in problem.recordings]
    return np.lexsort((np.array(sizes), model.design.channel_counts))
