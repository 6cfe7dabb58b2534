"""What each hand-written routine saves over the library's, within real solves."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from realistic import make_study
from scipy.sparse.csgraph import dijkstra
from studies import parse_arguments
from tables import format_table
from threadpoolctl import threadpool_limits

import mne_group_inverse as mgi
from mne_group_inverse._backends import cpu
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._operator import template


def _outers(_, weights, fields: np.ndarray, order, out) -> None:
    rows, columns = np.tril_indices(fields.shape[2])
    weights @ (fields.swapaxes(1, 2) @ fields)[:, rows, columns]


def _projections(rows, fields, variances, starts, times, solved, out) -> None:
    total = np.zeros(out.shape)
    for window, of_rows in enumerate(variances[rows].T):
        active, part = np.flatnonzero(of_rows), slice(*starts[window : window + 2])
        chosen = fields[rows[active]] * of_rows[active, None, None]
        products = chosen.reshape(-1, fields.shape[2]) @ solved[part].T
        cells = np.ix_(active, range(fields.shape[1]), times[part])
        total[cells] += products.reshape(*chosen.shape[:2], len(times[part]))


def _slopes(_, packed: np.ndarray, roots: np.ndarray) -> None:
    rows, columns = np.tril_indices(roots.shape[2])
    full = np.empty((len(packed), roots.shape[2], roots.shape[2]))
    full[:, rows, columns] = full[:, columns, rows] = packed
    np.linalg.cholesky(full)
    solved = roots @ np.linalg.inv(full)
    (solved.swapaxes(1, 2) @ solved)[:, rows, columns]


#: The title, the routine's owner and name, and the same with NumPy or SciPy.
ROUTINES: list[tuple[str, object, str, Callable]] = [
    (
        "Shortest paths",
        template,
        "paths_from_neighbors",
        lambda graph, origins, limit, _: dijkstra(graph, indices=origins, limit=limit),
    ),
    ("Blobs' covariances", NumbaBackend, "add_outers", _outers),
    ("Posterior means", cpu, "add_projections", _projections),
    (
        "Sums of components",
        NumbaBackend,
        "combine_rows",
        lambda _, weights, rows: weights.astype(rows.dtype) @ rows,
    ),
    (
        "Slopes of components",
        NumbaBackend,
        "dot_rows",
        lambda _, pairs, rows, __: cpu.dot_all_rows(pairs, rows),
    ),
    ("Gaussians", NumbaBackend, "gaussian_slopes", _slopes),
    ("Small inverses", NumbaBackend, "invert_positive", lambda _, a: np.linalg.inv(a)),
    ("Gain times few fields", cpu, "mixed_dots", lambda a, b, _: a @ b.T),
]


def seconds(function: Callable, *arguments: object) -> tuple[float, object]:
    """Time a call."""
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def compare_routines(
    study: mgi.simulation.Study, method: str, **params: object
) -> list[list[str]]:
    """Give each call of a routine to the library too, and add up both times."""
    totals = defaultdict(lambda: np.zeros(2))

    def both(title: str, ours: Callable, theirs: Callable) -> Callable:
        def call(*arguments: object) -> object:
            elapsed, result = seconds(ours, *arguments)
            totals[title] += elapsed, seconds(theirs, *arguments)[0]
            return result

        return call

    def solve() -> None:
        inputs = study.infos, study.forwards, study.noise_covs, study.src
        inv = mgi.make_group_inverse(*inputs, n_jobs=1)
        mgi.apply_group_inverse(study.evokeds, inv, method, n_jobs=1, **params)

    solve()  # compiles
    with ExitStack() as stack:
        for title, owner, name, theirs in ROUTINES:
            wrapped = both(title, getattr(owner, name), theirs)
            stack.enter_context(patch.object(owner, name, wrapped))
        whole = seconds(solve)[0] - sum(pair[1] for pair in totals.values())
    task = f'"{method}"{" in one window" if params else ""}, {whole:.0f} s'
    return [[task, title, *(f"{x:.2f} s" for x in totals[title])] for title in totals]


def main() -> None:
    """Print the table, for the MEG study on one core."""
    study = make_study("MEG", parse_arguments(__doc__).seeds[0])
    threadpool_limits(1)
    rows = compare_routines(study, "champagne") + compare_routines(study, "mwe")
    rows += compare_routines(study, "group_lasso", window=None)
    print(format_table([["Task", "Routine", "Ours", "The library's"], *rows]))


if __name__ == "__main__":
    main()
