"""How near the costliest products of a solve come to what one core can do."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from realistic import simulate
from results import write_table
from studies import parse_arguments
from threadpoolctl import threadpool_limits

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._backends.interface import Tiles
from mne_group_inverse._operator import models

Work = tuple[float, float]  # operations in double precision, and bytes read


def _whiten(
    raw: np.ndarray, _: object, whitener: np.ndarray, out: object, dtype: type
) -> Work:
    return raw.size * len(whitener) * np.dtype(dtype).itemsize / 4, raw.nbytes


def _correlate(_: object, gains: list, fields: np.ndarray, n_rows: int) -> Work:
    size = sum(gain.size for gain in gains)
    return 2 * size * fields.shape[1], 4 * size


def _predict(
    _: object, gains: list, currents: np.ndarray, scales: np.ndarray, n_channels: int
) -> Work:
    widths = [gain.shape[1] * currents.shape[2] for gain in gains]
    size = np.count_nonzero(scales, axis=1) @ widths
    return 2 * size * currents.shape[3], 4 * size


def _convolve(_: object, tiles: Tiles, maps: np.ndarray) -> Work:
    return 2 * tiles.values.size * len(maps), tiles.values.nbytes


def _combine(_: object, weights: np.ndarray, rows: np.ndarray) -> Work:
    used = weights.any(axis=0).sum() * rows.shape[1]
    return 2 * np.count_nonzero(weights) * rows.shape[1], 8 * used


def _dot(_: object, pairs: object, rows: np.ndarray, weights: np.ndarray) -> Work:
    operations, size = _combine(None, weights, rows)
    return 2 * operations, size


PRODUCTS = [
    ("Whitening the gains", models, "_whiten", _whiten),
    ("Products with the gains", NumbaBackend, "correlate", _correlate),
    ("Products with the gains", NumbaBackend, "predict", _predict),
    ("Transport", NumbaBackend, "convolve", _convolve),
    ("Covariances and their slopes", NumbaBackend, "combine_rows", _combine),
    ("Covariances and their slopes", NumbaBackend, "dot_rows", _dot),
]


def peak_rates() -> np.ndarray:
    """Measure operations per second in BLAS, and bytes per second from memory."""
    matrix, vector, best = np.ones((2000, 2000)), np.ones(10**8), np.zeros(2)
    for _ in range(3):
        for k, (array, work) in enumerate([(matrix, 16e9), (vector, 8e8)]):
            start = time.perf_counter()
            array @ array
            best[k] = max(best[k], work / (time.perf_counter() - start))
    return best


def profile(study: mgi.simulation.Study, method: str) -> dict[str, np.ndarray]:
    """Find each product's share of both calls' time, and its two rates."""
    totals = defaultdict(lambda: np.zeros(3))

    def timed(title: str, function: Callable, count: Callable) -> Callable:
        def call(*arguments: object) -> object:
            start = time.perf_counter()
            result = function(*arguments)
            totals[title] += time.perf_counter() - start, *count(*arguments)
            return result

        return call

    with ExitStack() as stack:
        for title, owner, name, count in PRODUCTS:
            wrapped = timed(title, getattr(owner, name), count)
            stack.enter_context(patch.object(owner, name, wrapped))
        inputs = study.infos, study.forwards, study.noise_covs, study.src
        start = time.perf_counter()
        inv = mgi.make_group_inverse(*inputs, n_jobs=1)
        mgi.apply_group_inverse(study.evokeds, inv, method, n_jobs=1)
        seconds = time.perf_counter() - start
    return {key: own / [seconds, own[0], own[0]] for key, own in totals.items()}


def main() -> None:
    """Write the table, from the second run of each method on the MEG study."""
    study, rows = simulate("MEG", parse_arguments(__doc__).seeds[0])[0], []
    threadpool_limits(1)
    peaks = peak_rates()
    for method in ("champagne", "mwe"):
        profile(study, method)
        for title, own in profile(study, method).items():
            rows.append([method, title, *(f"{x:.0%}" for x in own / [1, *peaks])])
    rates = f"Of {peaks[0] / 1e9:.0f} GFLOP/s", f"Of {peaks[1] / 1e9:.0f} GB/s"
    write_table("throughput", ["Method", "Product", "Of the time", *rates], rows)


if __name__ == "__main__":
    main()
