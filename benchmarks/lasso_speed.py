"""The coordinate-descent methods' time, and the lasso's against celer's and MNE's."""

import time
from functools import partial

import numpy as np
from celer import Lasso
from mne.inverse_sparse.mxne_optim import mixed_norm_solver
from roi_lasso import make_labels
from speed import seconds
from studies import Case, parse_arguments

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods.convex import Design
from mne_group_inverse._methods.lasso.solver import CoordinateSolver, individual_groups
from mne_group_inverse._operator.group_inverse import group_of

ALPHA, GAP = 0.05, 1e-6


def compare(case: Case, rival: str, n_subjects: int) -> None:
    """Solve the same arrays to the same gap, relative to the optimum, with both."""
    models = group_of(case.make_inverse()).subjects[:n_subjects]
    gains = [model.gain for model in models]
    data = []
    for model, evoked in zip(models, case.evokeds, strict=False):
        own = (model.whitener @ model.read_evoked(evoked)).T
        data.append(own / (ALPHA * np.linalg.norm(model.gain @ own.T, axis=1).max()))

    def ours(n_threads: int | None) -> object:
        with NumbaBackend(n_threads) as backend:
            design = Design(backend, gains, 1)
            groups = individual_groups(np.ones(len(gains)), design.n_sources)
            solver = CoordinateSolver(design, groups)
            return solver.solve(design.pad_fields(data), np.ones(len(gains)), tol=GAP)

    solution = ours(None)
    objectives = (solution.residual**2).sum(axis=(1, 2)) / 2 + solution.masses.sum(
        axis=1
    )
    matrices = [np.asfortranarray(gain.T, float) for gain in gains]

    def theirs() -> float:
        total = 0.0
        for matrix, own, objective in zip(matrices, data, objectives, strict=True):
            gap = GAP * objective
            if rival == "celer":  # its tolerance is relative to |y|^2
                tol = gap / (own**2).sum()
                lasso = Lasso(1 / own.size, tol=tol, fit_intercept=False, max_iter=1000)
                x = lasso.fit(matrix, own[0]).coef_[:, None]
            else:  # what mixed_norm calls, without its preparation of the forward
                rows, active, _ = mixed_norm_solver(
                    own.T, matrix, 1.0, maxit=10**5, tol=gap, debias=False
                )
                x = np.zeros((len(active), len(own)))
                x[active] = rows
            total += ((own.T - matrix @ x) ** 2).sum() / 2 + np.linalg.norm(
                x, axis=1
            ).sum()
        return total

    times = []
    for _ in range(3):
        start = time.perf_counter()
        assert abs(theirs() / solution.objective - 1) < 2 * GAP
        times.append(time.perf_counter() - start)
        if times[-1] > 5:
            break
    print(
        f"{n_subjects} subjects, {len(data[0])} samples: "
        f"{rival} {np.median(times):.2f} s, ours {seconds(partial(ours, None)):.2f} s "
        f"({seconds(partial(ours, 1)):.2f} s on one thread)",
        flush=True,
    )


def main() -> None:
    """Print a line per figure."""
    parse_arguments(__doc__)
    compare(Case(0), "celer", 16)
    compare(Case(0, n_times=100), "MNE", 2)  # MNE is slow

    case = Case(0, 20, 100, whole_cortex=True)
    labels = make_labels(case.src, front=np.inf, per_hemisphere=34)
    methods = {
        "lasso": {},
        "group_lasso": {},
        "dirty": {},
        "roi_lasso": {"labels": labels},
    }
    for loose in (0, "auto"):
        inv = case.make_inverse(loose)
        for method, params in methods.items():
            solve = partial(
                mgi.apply_group_inverse, case.evokeds, inv, method, **params
            )
            print(
                f"{method}, 20 subjects, loose={loose}: {seconds(solve):.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
