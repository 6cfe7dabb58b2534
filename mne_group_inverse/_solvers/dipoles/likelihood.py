"""Numba kernels: the evidence for dipoles, with their moments integrated out.

``dipoles`` is (subject, slot), with the source of each dipole or -1. ``precision`` is
(subject, channel), the inverse of the noise's variance, and zero for padding.
"""

from typing import NamedTuple

import numpy as np

from ..._backends._numba_kernels import kernel

# Sources are weighed a block at a time, in the cache. They are the last axis and the
# innermost loop, which then fills the SIMD registers however few the channels are.
_BLOCK = 96
_TILE = 8  # sources that are transposed together
# Odds are kept within exp(-_RANGE) of a subject's best, so that none underflows.
_RANGE = 600.0


class Candidates(NamedTuple):
    """Where each subject could have one more dipole.

    A weight is the evidence times the source's share of its site. A subject's weights
    and its ``absent``, the evidence with no new dipole, have a common factor.
    """

    start: np.ndarray  # (subject + 1,): where its sources begin
    sources: np.ndarray
    weights: np.ndarray
    absent: np.ndarray  # (subject,)


@kernel
def _explain(
    gain: np.ndarray,
    data: np.ndarray,
    dipoles: np.ndarray,
    precision: np.ndarray,
    variance: float,
) -> tuple[np.ndarray, float, float]:
    """Factor one subject's ``C^-1 = diag(precision) - U' U``.

    It returns U stacked on ``Y C^-1``, then ``log|C diag(precision)|``, and
    ``tr(Y C^-1 Y')``.
    """
    _, n_orient, n_channels = gain.shape
    n_rows = 0
    for source in dipoles:
        n_rows += n_orient if source >= 0 else 0
    rows = np.empty((n_rows + len(data), n_channels))
    done, log_det, misfit = 0, 0.0, 0.0
    for source in dipoles:
        for orient in range(n_orient if source >= 0 else 0):
            field = gain[source, orient]
            pivot = 1 / variance + _solve(rows, done, done, precision, field)
            log_det += np.log(variance * pivot)
            for channel in range(n_channels):
                rows[done, channel] /= np.sqrt(pivot)
            done += 1
    for time in range(len(data)):
        misfit += _solve(rows, n_rows, n_rows + time, precision, data[time])
    return rows, log_det, misfit


@kernel
def _solve(
    rows: np.ndarray, n_rows: int, target: int, precision: np.ndarray, field: np.ndarray
) -> float:
    """Write ``C^-1 field`` to a row, given U's first rows; return its energy."""
    for channel in range(len(field)):
        rows[target, channel] = precision[channel] * field[channel]
    for row in range(n_rows):
        overlap = 0.0
        for channel in range(len(field)):
            overlap += rows[row, channel] * field[channel]
        for channel in range(len(field)):
            rows[target, channel] -= overlap * rows[row, channel]
    total = 0.0
    for channel in range(len(field)):
        total += rows[target, channel] * field[channel]
    return total


@kernel
def log_evidences(
    gains: np.ndarray,
    data: np.ndarray,
    n_times: np.ndarray,
    dipoles: np.ndarray,
    precision: np.ndarray,
    variance: float,
) -> np.ndarray:
    """Compute each subject's log evidence, without the noise's normalising constant."""
    out = np.empty(len(gains))
    for s in range(len(gains)):
        _, log_det, misfit = _explain(
            gains[s], data[s, : n_times[s]], dipoles[s], precision[s], variance
        )
        out[s] = -(n_times[s] * log_det + misfit) / 2
    return out


@kernel
def _gather(gain: np.ndarray, sources: np.ndarray, block: np.ndarray) -> None:
    """Copy the fields of the first sources to ``block``, (orient, channel, source)."""
    fields, columns = gain.reshape(len(gain), -1), block.reshape(-1, _BLOCK)
    picks = np.empty(_TILE, np.uint64)  # unsigned indices need no check for wrapping
    for start in range(0, min(len(sources), _BLOCK), _TILE):
        for b in range(_TILE):
            picks[b] = sources[min(start + b, len(sources) - 1)]
        for k in range(len(columns)):
            for b in range(_TILE):
                columns[k, np.uint64(start + b)] = fields[picks[b], k]


@kernel
def _factorise(
    block: np.ndarray,
    overlaps: np.ndarray,
    n_rows: int,
    precision: np.ndarray,
    variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Get Cholesky's factor of each source's ``I / variance + L C^-1 L'``.

    Its diagonal is inverted. The determinants are of ``I + variance L C^-1 L'``.
    """
    n_orient, n_channels, _ = block.shape
    factor, determinant = np.empty((n_orient, n_orient, _BLOCK)), np.ones(_BLOCK)
    total = np.empty(_BLOCK, np.float32)
    for i in range(n_orient):
        for j in range(i + 1):
            total[:] = 0
            for k in range(n_channels):
                weight = precision[k]
                for b in range(_BLOCK):
                    total[b] += block[i, k, b] * block[j, k, b] * weight
            for k in range(n_rows):
                for b in range(_BLOCK):
                    total[b] -= overlaps[i, k, b] * overlaps[j, k, b]
            rest = factor[i, j]
            for b in range(_BLOCK):
                rest[b] = total[b]
            for k in range(j):
                for b in range(_BLOCK):
                    rest[b] -= factor[i, k, b] * factor[j, k, b]
            if j < i:
                for b in range(_BLOCK):
                    rest[b] *= factor[j, j, b]
            else:
                for b in range(_BLOCK):
                    pivot = max(rest[b], 0) + 1 / variance
                    rest[b] = 1 / np.sqrt(pivot)
                    determinant[b] *= variance * pivot
    return factor, determinant


@kernel
def _log_ratios(
    gain: np.ndarray,
    sources: np.ndarray,
    rows: np.ndarray,
    n_times: int,
    precision: np.ndarray,
    variance: float,
    out: np.ndarray,
) -> None:
    """Write what one more dipole, at each of some sources, adds to the log evidence."""
    _, n_orient, n_channels = gain.shape
    n_rows = len(rows) - n_times
    block = np.zeros((n_orient, n_channels, _BLOCK), np.float32)
    overlaps = np.empty((n_orient, len(rows), _BLOCK), np.float32)
    solved, explained = np.empty((n_orient, _BLOCK)), np.empty(_BLOCK)
    for start in range(0, len(sources), _BLOCK):
        _gather(gain, sources[start:], block)
        for i in range(n_orient):
            np.dot(rows, block[i], overlaps[i])
        factor, determinant = _factorise(block, overlaps, n_rows, precision, variance)
        explained[:] = 0
        for time in range(n_rows, len(rows)):
            for i in range(n_orient):
                for b in range(_BLOCK):
                    solved[i, b] = overlaps[i, time, b]
                for k in range(i):
                    for b in range(_BLOCK):
                        solved[i, b] -= factor[i, k, b] * solved[k, b]
                for b in range(_BLOCK):
                    solved[i, b] *= factor[i, i, b]
                    explained[b] += solved[i, b] ** 2
        for b in range(min(_BLOCK, len(sources) - start)):
            out[start + b] = (explained[b] - n_times * np.log(determinant[b])) / 2


@kernel
def weigh_sources(
    gains: np.ndarray,
    data: np.ndarray,
    n_times: np.ndarray,
    dipoles: np.ndarray,
    precision: np.ndarray,
    variance: float,
    sites: np.ndarray,
    site_weights: np.ndarray,
    site_mask: np.ndarray,
    subject_mask: np.ndarray,
) -> Candidates:
    """Weigh one more dipole at each source within the masks, against none."""
    start, sources = np.zeros(len(sites) + 1, np.int64), np.empty(sites.size, np.int64)
    count = 0
    for s in range(len(sites)):
        for source in range(sites.shape[1] if subject_mask[s] else 0):
            sources[count] = source
            count += sites[s, source] >= 0 and site_mask[sites[s, source]]
        start[s + 1] = count
    weights, absent = np.empty(count), np.ones(len(sites))
    for s in range(len(sites)):
        own, logs = sources[start[s] : start[s + 1]], weights[start[s] : start[s + 1]]
        if len(own) == 0:
            continue
        unpadded = data[s, : n_times[s]]
        rows = _explain(gains[s], unpadded, dipoles[s], precision[s], variance)[0]
        _log_ratios(
            gains[s],
            own,
            rows.astype(np.float32),
            n_times[s],
            precision[s].astype(np.float32),
            variance,
            logs,
        )
        peak = 0.0
        for k in range(len(own)):
            peak = max(peak, logs[k])
        absent[s] = np.exp(max(-peak, -_RANGE))
        for k in range(len(own)):
            relative = np.exp(max(logs[k] - peak, -_RANGE))
            weights[start[s] + k] = site_weights[s, own[k]] * relative
    return Candidates(start, sources[:count], weights, absent)
