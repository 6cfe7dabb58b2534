"""Covariances from a few samples, helped by other subjects' and by the identity.

With ``S`` a subject's sample covariance and ``P`` the others', both for channels of
about unit variance, the estimate is ``(1 - a) ((1 - w) S + w P) + a I``.
"""

from collections.abc import Sequence

import numpy as np

BORROWINGS = np.linspace(0, 0.9, 10)  # w
# a. Held-out noise often asks for less than the first. But it does not show the errors
# of the head model, which the weakest directions of a covariance would magnify.
SHRINKAGES = np.array([0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 0.95])
MIN_SAMPLES = 4
_OWN_NOISE = 3.0  # short baselines of good channels differ by less, in variance


def scatter(segments: Sequence[np.ndarray]) -> np.ndarray:
    """Compute S from some (channel, time), each about its own mean."""
    centred = np.hstack([x - x.mean(axis=1, keepdims=True) for x in segments])
    return centred @ centred.T / (centred.shape[1] - len(segments))


def add_own_channels(sample: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Give P the noise of the subject's poor channels, which the others do not share.

    It shows in what the rest of the channels do not predict of each.
    """
    precision = np.linalg.inv(shrink(others, others, 1, SHRINKAGES[0]))
    expected = 1 / np.diag(precision)
    observed = ((precision @ sample) * precision).sum(axis=1) * expected**2
    usual = _OWN_NOISE * np.median(observed / expected) * expected
    return others + np.diag((observed - usual).clip(0))


def shrink(
    sample: np.ndarray, others: np.ndarray, borrowing: float, shrinkage: float
) -> np.ndarray:
    """Mix S, P and I."""
    mixed = (1 - borrowing) * sample + borrowing * others
    return (1 - shrinkage) * mixed + shrinkage * np.eye(len(sample))


def held_out_losses(
    segments: Sequence[np.ndarray], others: np.ndarray | None, n_null: int
) -> np.ndarray:
    """Score each (borrowing, shrinkage) by how well one half predicts the other.

    The halves are early and late, since neighbouring samples are not independent.

    Parameters
    ----------
    segments : list of ndarray, shape (n_channels, n_times)
        The subject's noise.
    others : ndarray, shape (n_channels, n_channels) | None
        P, if there are other subjects.
    n_null : int
        The number of directions that projections took out of both.

    Returns
    -------
    losses : ndarray, shape (n_borrowings, n_shrinkages)
        ``log det C + tr(C^-1 S_held_out)``, summed over the two halves.
    """
    halves = [scatter([np.array_split(x, 2, 1)[k] for x in segments]) for k in (0, 1)]
    losses = np.zeros((len(BORROWINGS), len(SHRINKAGES)))
    for fitted, held_out in (halves, halves[::-1]):
        target = fitted if others is None else add_own_channels(fitted, others)
        for row, borrowing in zip(losses, BORROWINGS, strict=True):
            powers, axes = np.linalg.eigh(shrink(fitted, target, borrowing, 0))
            observed = ((held_out @ axes) * axes).sum(axis=0)
            expected = np.outer(1 - SHRINKAGES, powers.clip(0)) + SHRINKAGES[:, None]
            row += (np.log(expected) + observed / expected).sum(axis=1)
    return losses - 2 * n_null * np.log(SHRINKAGES)
