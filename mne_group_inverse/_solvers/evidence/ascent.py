"""Maximising the evidence plus a prior, by steps that never lower it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._backends._job import stop_if_cancelled

_MAX_ITER = 1000
_STEPS_PER_SET = 6  # before the weights that move are chosen again
_MAX_STRIDE, _MIN_STRIDE, _MAX_LOG_STEP = 4.0, 1e-3, 3.0


class Slopes(NamedTuple):
    """A value, whose derivative in each weight's logarithm is ``(up - down) / 2``."""

    value: float
    up: np.ndarray
    down: np.ndarray


#: The log likelihood of the weights. Outside a mask, if one is given, they are as in
#: the last call without one, and their slopes are not needed.
Likelihood = Callable[[np.ndarray, np.ndarray | None], Slopes]


@dataclass
class LogNormalPrior:
    """ReML's prior, without its normalising constant."""

    mean: float
    variance: float

    def __call__(self, weights: np.ndarray) -> Slopes:
        """Evaluate it. What is added to both slopes makes its own step Newton's."""
        excess = np.log(weights) - self.mean
        value = -float(excess @ excess) / (2 * self.variance)
        up, down = 1 + np.maximum(-excess, 0), 1 + np.maximum(excess, 0)
        return Slopes(value, 2 * up / self.variance, 2 * down / self.variance)


@dataclass
class GammaPrior:
    """What Gamma-distributed precisions add to the variational free energy.

    Precision ``k`` has the prior mean ``1 / scale`` and that shape, and governs
    ``count`` numbers. Its variational posterior is the Gamma distribution with the mean
    ``1 / weight`` and the shape ``shape + count / 2``.
    """

    scale: np.ndarray
    shape: np.ndarray
    count: np.ndarray

    def __post_init__(self) -> None:
        prior, posterior = self.shape, self.shape + self.count / 2
        constants = prior * np.log(prior) - gammaln(prior)
        constants += gammaln(posterior) + posterior * (1 - np.log(posterior))
        self._constant = constants.sum()

    def __call__(self, weights: np.ndarray) -> Slopes:
        """Evaluate it."""
        ratio = self.scale / weights
        value = float(self._constant + self.shape @ (np.log(ratio) - ratio))
        return Slopes(value, 2 * self.shape * ratio, 2 * self.shape)


@dataclass
class Optimum:
    """The best weights, and the objective at the start and after each step."""

    weights: np.ndarray
    trace: np.ndarray
    converged: bool


def maximise(
    likelihood: Likelihood,
    prior: Callable[[np.ndarray], Slopes],
    start: np.ndarray,
    floor: np.ndarray,
    tol: float,
) -> Optimum:
    """Climb until a step on all weights is predicted to gain less than ``tol``.

    MacKay's step multiplies each weight by ``up / down``. That points uphill, so some
    power of it, the stride, always gains. Weights stay above their floor.
    """

    def evaluate(weights: np.ndarray, moving: np.ndarray | None) -> Slopes:
        stop_if_cancelled()
        fit, penalty = likelihood(weights, moving), prior(weights)
        if not np.isfinite(fit.value + penalty.value):
            raise FloatingPointError("The evidence overflowed; check the data's units.")
        return Slopes(
            fit.value + penalty.value, fit.up + penalty.up, fit.down + penalty.down
        )

    def direction(slopes: Slopes) -> np.ndarray:
        logs = np.log(slopes.up / slopes.down)
        return np.maximum(logs, np.log(floor / weights))

    weights, stride = np.maximum(start, floor), 1.0
    here = evaluate(weights, None)
    trace = [here.value]
    while len(trace) < _MAX_ITER:
        predicted_gain = (here.up - here.down) * direction(here) / 2
        if predicted_gain.sum() < tol:
            return Optimum(weights, np.array(trace), True)
        moving = _choose(predicted_gain, here.down - prior(weights).down)
        for _ in range(1 if moving is None else _STEPS_PER_SET):
            logs = direction(here) * (1 if moving is None else moving)
            while True:
                step = np.exp(np.clip(stride * logs, -_MAX_LOG_STEP, _MAX_LOG_STEP))
                trial = np.maximum(weights * step, floor)
                if (there := evaluate(trial, moving)).value >= here.value:
                    break
                if (stride := stride / 3) < _MIN_STRIDE:  # rounding hides any gain
                    return Optimum(
                        weights, np.array(trace), predicted_gain.sum() < 100 * tol
                    )
            gained, stride = there.value - here.value, min(1.3 * stride, _MAX_STRIDE)
            weights, here = trial, there
            trace.append(here.value)
            if gained < tol / 10:
                break
        if moving is not None:
            here = evaluate(weights, None)
    return Optimum(weights, np.array(trace), False)


def _choose(predicted_gain: np.ndarray, dof: np.ndarray) -> np.ndarray | None:
    """Pick the weights that fit something or would gain, if that spares most others."""
    order = np.argsort(predicted_gain)
    idle = order[np.cumsum(predicted_gain[order]) < 0.02 * predicted_gain.sum()]
    moving = np.ones(len(predicted_gain), bool)
    moving[idle] = dof[idle] > 0.02
    return moving if len(moving) > 20 and moving.mean() < 0.5 else None
