"""The statistic of a design, and its relabellings.

This is the scheme of Freedman and Lane (1983): the nuisance is fitted, and what it
leaves is shuffled against the regressors. Moving the regressors comes to the same.
Where groups differ in noise, signs are flipped instead, which keeps each subject's
variance in its place (Winkler et al., 2014).
"""

from itertools import combinations

import numpy as np

from ._designs import Design

_TIE = 1e-9  # statistics that differ by less than this share differ by rounding


def relabel(design: Design, n_permutations: int, seed: int) -> np.ndarray:
    """Make the regressors of each relabelling, as (relabelling, subject, regressor).

    These are all that exist if they are few; or else the true one and random ones.
    """
    matrix, rng = design.matrix, np.random.default_rng(seed)
    shape = n_permutations, len(matrix)
    if design.is_within or design.has_unequal_noise:
        if (n_flips := 2 ** (len(matrix) - 1)) <= n_permutations:
            flips = np.arange(n_flips)[:, None] >> np.arange(len(matrix)) & 1
        else:
            flips = rng.integers(2, size=shape)
            flips[0] = 0
        return (1 - 2 * flips[..., None]) * matrix
    if design.n_orders <= min(design.n_symmetries, 2) * n_permutations:
        return matrix[_all_orders(design.row_kinds)]
    orders = np.broadcast_to(np.arange(len(matrix)), shape).copy()
    orders[1:] = rng.permuted(orders[1:], axis=1)
    return matrix[orders]


def _all_orders(kinds: np.ndarray) -> np.ndarray:
    """List the orders of some rows that differ, if rows of one kind are alike."""
    orders = [np.full(len(kinds), -1)]
    for kind in np.unique(kinds):
        rows, longer = np.flatnonzero(kinds == kind), []
        for order in orders:
            for places in combinations(np.flatnonzero(order < 0), len(rows)):
                longer.append(order.copy())
                longer[-1][list(places)] = rows
        orders = longer
    return np.array(orders)


def count_p_values(
    observed: np.ndarray, null: np.ndarray, design: Design
) -> np.ndarray:
    """Find the share of the relabellings that reach each value, ties included."""
    below = np.searchsorted(np.sort(null), np.abs(observed) * (1 - _TIE))
    least = 1 / min(design.n_relabellings, len(null))
    return np.maximum((len(null) - below) / len(null), least)


def without_nuisance(values: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    """Keep what some regressors leave of (subject, ...)."""
    basis = np.linalg.qr(nuisance)[0]
    return values - np.tensordot(basis, np.tensordot(basis.T, values, 1), 1)


class Statistic:
    """t, or F if several effects are tested.

    Parameters
    ----------
    matrix : ndarray, shape (..., n_subjects, n_regressors)
        The regressors, or those of several relabellings.
    n_tested : int
        How many of the last ones are tested.
    is_robust : bool
        Whether subjects may differ in variance. Each residual then counts as much as
        its subject does for the effect (HC2); for two groups, that is Welch's t.
    floor : float
        It is added to the variance.
    """

    def __init__(
        self, matrix: np.ndarray, n_tested: int, is_robust: bool, floor: float
    ) -> None:
        basis, triangle = np.linalg.qr(matrix)
        signs = np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1, 1)
        self.basis = basis * signs[..., None, :]
        self.n_tested, self.floor, self.weights = n_tested, floor, None
        if is_robust:
            free = np.maximum(1 - (basis**2).sum(axis=-1), _TIE)
            self.weights = (basis[..., -n_tested:] ** 2).mean(axis=-1) / free

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Compute it for each cell of (subject, contrast, cell)."""
        flat, (n_subjects, n_regressors) = (
            values.reshape(len(values), -1),
            self.basis.shape[-2:],
        )
        parts = self.basis.swapaxes(-1, -2) @ flat
        if self.weights is None:
            left = np.einsum("sc,sc->c", flat, flat) - (parts**2).sum(axis=-2)
            variances = np.maximum(left, 0) / (n_subjects - n_regressors)
        else:
            squares = (flat - self.basis @ parts) ** 2
            variances = (self.weights[..., None, :] @ squares)[..., 0, :]
        batch = self.basis.shape[:-2]
        variances = variances.reshape(*batch, *values.shape[1:]).mean(axis=-2)
        effects = parts[..., -self.n_tested :, :].reshape(*batch, -1, values.shape[2])
        if effects.shape[-2] == 1:
            return effects[..., 0, :] / np.sqrt(variances + self.floor)
        return (effects**2).mean(axis=-2) / (variances + self.floor)


def estimate_effect(
    design: Design, values: np.ndarray, scales: np.ndarray | float = 1.0
) -> np.ndarray:
    """Fit (subject, contrast, cell), each subject times its scale.

    The effect is the tested slope. If there are several, it is the range of what they
    fit, over subjects and conditions.
    """
    scales = np.reshape(scales, (-1, 1))
    fitting = np.linalg.pinv(scales * design.matrix / _sizes(design)) * scales.T
    fitting = (fitting / _sizes(design)[:, None])[-design.tested.shape[1] :]
    slopes = np.tensordot(fitting, values, 1)
    if design.n_effects == 1:
        return slopes[0, 0]
    if len(design.contrasts) > 1:
        slopes = design.contrasts[:, design.conditions].T @ slopes
    return np.ptp(
        np.tensordot(np.unique(design.tested, axis=0), slopes, 1), axis=(0, 1)
    )


def _sizes(design: Design) -> np.ndarray:
    """Measure the regressors, whose units may differ by many orders."""
    return np.linalg.norm(design.matrix, axis=0)
