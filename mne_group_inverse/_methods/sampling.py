"""What the methods that run Markov chains have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne.utils import ProgressBar

from .._solvers.samplers import DenseChain, pool_posteriors
from .._solvers.temporal import temporal_basis
from .._utils import check_count, check_type
from .problem import Convergence, Fit, Problem

_MAX_R_HAT = 1.2
_N_ROUNDS = 20  # steps of the progress bar after burn-in


def check_sampling(
    n_chains: Any, n_samples: Any, random_state: Any
) -> tuple[dict[str, int], list[np.random.SeedSequence]]:
    """Check the parameters; return those that repeat the run, and each chain's seed."""
    n_chains = check_count(n_chains, "n_chains")
    n_samples = check_count(n_samples, "n_samples", 4)
    kinds = (int, np.integer, np.random.Generator, np.random.RandomState, type(None))
    check_type(random_state, kinds, "random_state", "an integer, a Generator or None")
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    elif not isinstance(random_state, int | np.integer):
        random_state = np.random.default_rng(random_state).integers(2**31)
    seed = check_count(random_state, "random_state", 0)
    params = {"n_chains": n_chains, "n_samples": n_samples, "random_state": seed}
    return params, np.random.SeedSequence(seed).spawn(n_chains)


def r_hat(traces: Sequence[np.ndarray]) -> float:
    """Compute Gelman and Rubin's statistic from the halves of each chain's trace."""
    length = len(traces[0]) // 2
    halves = np.array([own[: 2 * length] for own in traces]).reshape(-1, length)
    within = halves.var(axis=1, ddof=1).mean()
    total = within * (1 - 1 / length) + halves.mean(axis=1).var(ddof=1)
    return float(np.sqrt(total / within)) if within else 1.0


def sample_densely(
    problem: Problem,
    modes: list[np.ndarray],
    chains: list[list[Any]],
    params: dict[str, Any],
) -> Fit:
    """Run the ``DenseChain``s of each group of subjects, replacing them in the list.

    They burn in for half as many steps as are then kept.
    """
    counts = np.diff(np.linspace(0, params["n_samples"], _N_ROUNDS + 1).astype(int))
    rounds = [(count, False) for count in counts[::2]] + [
        (count, True) for count in counts
    ]
    for count, keep in ProgressBar(rounds, mesg="Sampling"):
        jobs = [(chain, count, keep) for own in chains for chain in own]
        advanced = list(problem.run_jobs(DenseChain.advance, jobs, share_inputs=True))
        for own in chains:
            own[:], advanced = advanced[: len(own)], advanced[len(own) :]
    r_hats = [
        max(
            r_hat(column)
            for name in own[0].traces
            for column in np.atleast_3d([c.traces[name] for c in own]).transpose(
                2, 0, 1
            )
        )
        for own in chains
    ]
    members = [(own, index) for own in chains for index in range(len(own[0].currents))]
    posteriors = (
        pool_posteriors(own, index, temporal_basis(window, components))
        for (own, index), window, components in zip(
            members, problem.whitened, modes, strict=True
        )
    )
    noise = [np.mean([c.traces["noise"] for c in own], axis=(0, 1)) for own in chains]
    return Fit(
        subjects=(
            problem.subject_fit(s, np.arange(len(own.mean)), own)
            for s, own in enumerate(posteriors)
        ),
        params=params,
        noise_scale=np.sqrt(np.concatenate(noise)),
        convergence=Convergence(
            max(r_hats) <= _MAX_R_HAT,
            n_iter=params["n_chains"] * params["n_samples"],
            advice=f"Its chains have an R-hat of {max(r_hats):.2f}. Raise n_samples.",
        ),
        diagnostics={"r_hat": max(r_hats)},
    )
