"""What the methods that run Markov chains have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from zlib import crc32

import numpy as np
from mne.utils import ProgressBar

from ..._solvers.posterior import Posterior
from ..._solvers.samplers.record import DenseChain, pool_posteriors
from ..._solvers.temporal import temporal_basis
from ..._utils import check_count, check_seed
from ..base.fit import Convergence, Fit, SubjectFit
from ..base.method import Params
from ..base.problem import Problem
from ..base.subject import Subject
from .gaussian import temporal_modes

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
