"""Running a chain, and keeping its moments."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..._backends._job import stop_if_cancelled
from ..posterior import Posterior


class DenseChain(ABC):
    """A chain whose ``currents`` are (source, orient, component) for each subject."""

    def __init__(
        self, currents: list[np.ndarray], seed: np.random.SeedSequence
    ) -> None:
        self.currents, self.rng = currents, np.random.default_rng(seed)
        self.traces: dict[str, list] = defaultdict(list)
        self.n_kept = 0
        self.sums = [np.zeros(values.shape) for values in currents]
        self.products = [
            0 * values[:, :, None] * values[:, None] for values in currents
        ]

    @abstractmethod
    def step(self) -> dict[str, float | np.ndarray]:
        """Draw everything once; return what to trace, including the ``"noise"``."""

    def moments(self, subject: int) -> tuple[np.ndarray, np.ndarray]:
        """Give this step's estimate of a subject's first and second moments."""
        values = self.currents[subject]
        return values, values[:, :, None] * values[:, None]

    def advance(self, n_steps: int, keep: bool) -> Self:
        """Take some steps, and record them unless they are burn-in."""
        for _ in range(n_steps):
            stop_if_cancelled()
            traced = self.step()
            if keep:
                self.n_kept += 1
                for name, value in traced.items():
                    self.traces[name].append(value)
                for s in range(len(self.currents)):
                    first, second = self.moments(s)
                    self.sums[s] += first
                    self.products[s] += second
        return self


def pool_posteriors(
    chains: Sequence[DenseChain], subject: int, basis: np.ndarray
) -> Posterior:
    """Pool chains' moments; ``basis`` is (time, component).

    Components are correlated only through the hyperparameters, which is neglected.
    """
    count = sum(chain.n_kept for chain in chains)
    mean = np.sum([chain.sums[subject] for chain in chains], axis=0) / count
    second = np.sum([chain.products[subject] for chain in chains], axis=0) / count
    covariance = second - mean[:, :, None] * mean[:, None]
    return Posterior(mean @ basis.T, covariance, basis.T**2)
