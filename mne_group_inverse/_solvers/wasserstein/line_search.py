"""Minimising the full dual along a line."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._backends._interface import Array
from ..design import dot_blocks
from .dual import Penalty, Potentials

_MAX_TRIALS = 40
_GOOD_ENOUGH = 1.0  # what may be left to gain, relative to what was gained
_NEGLIGIBLE_LOG_MASS = -25.0
_LEAST_GAIN = 1e-13  # of the value; below it, rounding would decide whether to step


@dataclass
class Trial:
    """A point on the line, and the dual's value there."""

    step: float
    value: float
    potentials: Potentials


class Line:
    """The dual at ``Theta + step * direction``, with no product by the gains.

    Parameters
    ----------
    penalty : Penalty
        The transport term.
    quadratic : array-like, shape (3,)
        The other terms, as a polynomial in the step, highest power first.
    start, change : array, shape (subject, source, orient, time)
        ``L' Theta`` (None for zero) and ``L' direction``.
    """

    def __init__(
        self,
        penalty: Penalty,
        quadratic: list[float],
        start: Array | None,
        change: Array,
    ) -> None:
        self.penalty, self.quadratic, self.xp = penalty, quadratic, penalty.xp
        # What Penalty.strength takes is a polynomial in the step, too.
        if penalty.signed:
            self._terms = [
                change[..., 0, 0],
                0.0 if start is None else start[..., 0, 0],
            ]
            return
        dot = partial(dot_blocks, penalty.transport.backend.xp)
        self._terms = [dot(change, change), 0.0, 0.0]
        if start is not None:
            self._terms[1:] = 2 * dot(change, start), dot(start, start)

    def at(self, step: float) -> Trial | None:
        """Evaluate the dual, or return None outside its domain."""
        correlation = self._terms[0]
        for term in self._terms[1:]:
            correlation = correlation * step + term
        potentials = self.penalty.potentials(self.penalty.strength(correlation))
        if potentials is None:
            return None
        transport = self.penalty.value(potentials.log_barycenter.ravel())
        value = float(np.polyval(self.quadratic, step)) + float(transport)
        return Trial(step, value, potentials)

    def minimise(self, origin: Trial, step: float, slope: float = -np.inf) -> Trial:
        """Find a nearly lowest point. It is ``origin`` if there is no lower one.

        The transport term is a sum of steep exponentials whose exponents are nearly
        linear, so each trial minimises their secants through the last two points.
        ``slope``, the derivative at the origin, spares that near the optimum.
        """
        best = previous = origin
        low, high = origin.step, np.inf
        for _ in range(_MAX_TRIALS):
            trial = self.at(step)
            if trial is None:
                high, step = step, (best.step + step) / 2
                continue
            better, worse = (trial, best) if trial.value < best.value else (best, trial)
            if worse.step > better.step:
                high = worse.step
            else:
                low = worse.step
            best = better
            gained = origin.value - best.value
            if best is trial and 0.4 < gained / (-slope * step) < 0.55:
                break  # a parabola gives 0.5 at its minimum
            step, predicted = self._minimise_secants(
                previous, trial, low, min(high, 4 * best.step or high)
            )
            previous = best if best is not origin else trial
            if gained > 0 and best.value - predicted < _GOOD_ENOUGH * gained:
                break
            if best is origin:
                step = min(max(step, 0.02 * high), 0.5 * high)
                previous = origin
                if -slope * step < _LEAST_GAIN * abs(origin.value):
                    break
        return best

    def find_silence(
        self, step: float, known: tuple[float, float]
    ) -> tuple[float, float]:
        """Find the step at which the peak of ``H / tau`` is zero, and its slope there.

        ``known`` is another step, with that peak. The peak is convex and nearly linear
        in the step, so secants converge fast.
        """
        ceiling, last = np.inf, known
        for _ in range(10 * _MAX_TRIALS):
            if (trial := self.at(step)) is None:
                ceiling, step = step, (last[0] + step) / 2
                continue
            known, last = last, (step, float(trial.potentials.log_barycenter.max()))
            slope = (last[1] - known[1]) / (last[0] - known[0])
            step -= last[1] / slope
            if abs(last[1]) < 0.05:
                return step, slope
            if not 0 < step < ceiling:
                step = (last[0] + min(ceiling, 3 * last[0])) / 2
        raise FloatingPointError("No penalty was found that silences every source.")

    def _minimise_secants(
        self, one: Trial, other: Trial, low: float, high: float
    ) -> tuple[float, float]:
        xp = self.xp
        first = one.potentials.log_barycenter.ravel()
        second = other.potentials.log_barycenter.ravel()
        highest = xp.maximum(first, second)
        matter = highest > min(_NEGLIGIBLE_LOG_MASS, float(highest.max()) - 5)
        first, second = first[matter], second[matter]
        for _ in range(2):
            steps = np.linspace(low, high, 11)
            along = xp.asarray((steps[1:-1] - one.step) / (other.step - one.step))
            transport = self.penalty.value(first + along[:, None] * (second - first))
            values = self.penalty.transport.backend.to_host(transport)
            values = values + np.polyval(self.quadratic, steps[1:-1])
            lowest = int(np.argmin(values))
            low, high = steps[lowest], steps[lowest + 2]
        return float(steps[lowest + 1]), float(values[lowest])
