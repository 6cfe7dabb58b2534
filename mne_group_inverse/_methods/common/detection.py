"""Telling whether data hold anything that sources explain better than noise."""

from collections.abc import Callable

import numpy as np

from ..._solvers.convex import ConvexSolver
from ..base.problem import Problem
from . import constants
from .sparse import SparseModel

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

    lengths = problem.peers.gather(list(map(len, model.data)))
    return problem.once(("threshold", *lengths), draw)


def is_like_noise(problem: Problem, model: SparseModel, level: float) -> bool:
    """Compare the penalty that silences the data with that of noise of their size."""
    threshold, scatter = noise_threshold(problem, model)
    if not problem.is_window and problem.is_white:
        return model.lam_max < (threshold + 3 * scatter) * level
    if model.lam_max < (constants.DRAWN_NOISE_SLACK * threshold + 3 * scatter) * level:
        return True
    if level >= constants.MOST_NOISE:
        return False
    if not _is_like_shuffled(problem, model, model.solver, model.lam_max):
        return False
    if (shared := model.shared_part) is None:
        return True
    # One loud subject can set the whole penalty's limit, shuffled or not.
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
    slack = constants.SHUFFLED_NOISE_SLACK
    if problem.is_beside_response:
        slack = constants.FURTHER_NOISE_SLACK
    for _ in range(_N_SHUFFLES):
        signs = _draw_in_order(
            problem, model, lambda size: rng.choice([-1, 1], size[1])
        )
        fields = design.pad_fields(list(map(np.multiply, model.data, signs)))
        thresholds.append(solver.silencing_penalty(fields, noise_levels))
        # Shuffles differ by less than the first slack, so no more change the verdict.
        if peak > slack * constants.SHUFFLED_NOISE_SLACK * max(thresholds):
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
    gather = problem.peers.gather
    order = np.lexsort((gather(sizes), gather(model.design.channel_counts)))
    shapes = gather([data.shape for data in model.data])
    drawn = {index: draw(tuple(shapes[index])) for index in order}
    return [drawn[i] for i in range(len(order))[problem.peers.locate(len(sizes))]]
