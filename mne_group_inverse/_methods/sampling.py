"""What the methods that run Markov chains have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self
from zlib import crc32

import numpy as np
from mne.utils import ProgressBar

from .._utils.arguments import check_count, check_seed
from .._utils.parallel import stop_if_cancelled
from .evidence import temporal_modes
from .fit import Convergence, Fit, SubjectFit
from .gaussian import Posterior, temporal_basis
from .method import Params
from .problem import Problem, Subject

_MAX_R_HAT = 1.2
_N_ROUNDS = 20  # steps of the progress bar after burn-in


def check_sampling(n_chains: Any, n_samples: Any, random_state: Any) -> dict[str, int]:
    """Check the parameters, and return those that repeat the run."""
    return {
        "n_chains": check_count(n_chains, "n_chains"),
        "n_samples": check_count(n_samples, "n_samples", 4),
        "random_state": check_seed(random_state),
    }


def chain_seeds(
    params: dict[str, int], subject: Subject | None = None
) -> list[np.random.SeedSequence]:
    """Seed each chain of the group, or of one subject.

    Subjects must not share their random numbers, or their sampling errors would agree.
    They are told apart by their data, since their place depends on the others.
    """
    key = () if subject is None else (crc32(f"{subject.recording.size:.4e}".encode()),)
    parent = np.random.SeedSequence(params["random_state"], spawn_key=key)
    return parent.spawn(params["n_chains"])


def r_hat(traces: Sequence[np.ndarray]) -> float:
    """Compute Gelman and Rubin's statistic from the halves of each chain's trace."""
    length = len(traces[0]) // 2
    halves = np.array([trace[: 2 * length] for trace in traces]).reshape(-1, length)
    within = halves.var(axis=1, ddof=1).mean()
    total = within * (1 - 1 / length) + halves.mean(axis=1).var(ddof=1)
    return float(np.sqrt(total / within)) if within else 1.0


def sample_densely(
    problem: Problem,
    chains: list[Any],
    params: Params,
    complete: Callable[[Posterior], Posterior] | None = None,
) -> Fit:
    """Run the ``DenseChain``s of the problem's subjects, replacing them in the list.

    They burn in for half as many steps as are then kept. ``complete`` may add to the
    posterior of the components.
    """
    counts = np.diff(np.linspace(0, params["n_samples"], _N_ROUNDS + 1).astype(int))
    rounds = [(count, False) for count in counts[::2]]
    rounds += [(count, True) for count in counts]
    for count, keep in ProgressBar(rounds, mesg="Sampling"):
        jobs = [(chain, count, keep) for chain in chains]
        chains[:] = problem.run_jobs(DenseChain.advance, jobs, share_inputs=True)
    worst = max(
        r_hat(column)
        for name in chains[0].traces
        for column in np.atleast_3d([c.traces[name] for c in chains]).transpose(2, 0, 1)
    )

    def pool(index: int, subject: Subject, modes: np.ndarray) -> SubjectFit:
        posterior = pool_posteriors(chains, index, temporal_basis(subject.data, modes))
        posterior = complete(posterior) if complete else posterior
        wanted = posterior if problem.is_detailed else replace(posterior, terms=None)
        return subject.to_fit(wanted)

    indices = range(len(problem.subjects))
    return Fit(
        subjects=map(pool, indices, problem.subjects, temporal_modes(problem)),
        params=params,
        noise_scale=np.sqrt(np.mean([c.traces["noise"] for c in chains], axis=(0, 1))),
        convergence=Convergence(
            worst <= _MAX_R_HAT,
            n_iter=params["n_chains"] * params["n_samples"],
            advice=f"Its chains have an R-hat of {worst:.2f}. Raise n_samples.",
        ),
        diagnostics={"r_hat": worst},
    )


# Running a chain, and keeping its moments.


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
