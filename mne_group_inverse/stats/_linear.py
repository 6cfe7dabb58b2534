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
_BATCH = 200_000  # numbers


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


def step_down(
    sizes: np.ndarray, tests: np.ndarray, nulls: np.ndarray, design: Design
) -> np.ndarray:
    """Correct some statistics together, after Westfall and Young (1993).

    Each is of one of the tests in (test, relabelling), and is compared with the largest
    of its own and of those that gave less. So a strong effect hides no other.
    """
    observed, p_values = np.zeros(len(nulls)), np.ones(len(sizes))
    np.maximum.at(observed, tests, sizes)
    for row, (size, test) in enumerate(zip(sizes, tests, strict=True)):
        null = np.maximum(nulls[observed <= size].max(axis=0, initial=0), nulls[test])
        p_values[row] = count_p_values(size, null, design)
    order = np.argsort(-sizes, kind="stable")
    p_values[order] = np.maximum.accumulate(p_values[order])
    return p_values


def balance(nulls: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Join several kinds of statistics, given each one's largest in each relabelling.

    Each gets a factor that gives it the first one's 95th percentile, and so as much of
    the level as any other. This returns the factors, and the largest of all kinds.
    """
    levels = np.quantile(nulls, 0.95, axis=1, method="lower")
    levels = np.where(levels, levels, np.max(nulls, axis=1))
    levels = np.where(levels, levels, 1)
    factors = levels[0] / levels
    return factors, (factors[:, None] * nulls).max(axis=0)


def without_nuisance(
    values: np.ndarray, nuisance: np.ndarray, precisions: np.ndarray | None = None
) -> np.ndarray:
    """Keep what some regressors leave of (subject, ...).

    With precisions, the noisy subjects' errors stay out of the others' residuals.
    """
    roots = (
        np.ones((len(values), 1)) if precisions is None else precisions[:, None] ** 0.5
    )
    basis = np.linalg.qr(roots * nuisance)[0]
    fitted = np.tensordot((roots * basis).T, values, 1)
    return values - np.tensordot(basis / roots, fitted, 1)


class Statistic:
    """t, or F if several effects are tested; the subjects may differ in variance.

    Each residual counts as much as its subject does for the effect (HC2). For two
    groups that is Welch's t, and for more the numerator of his F. Contrasts share a
    variance.

    Parameters
    ----------
    matrix : ndarray, shape (..., n_subjects, n_regressors)
        The regressors, or those of several relabellings.
    n_tested : int
        How many of the last ones are tested.
    floor : float | ndarray, shape (n_cells,)
        It is added to the variance.
    """

    def __init__(
        self, matrix: np.ndarray, n_tested: int, floor: float | np.ndarray
    ) -> None:
        basis, triangle = np.linalg.qr(matrix)
        signs = np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1, 1)
        self._rows = (basis * signs[..., None, :]).swapaxes(-1, -2)
        self._n_tested, self._floor = n_tested, floor
        tested = self._rows[..., -n_tested:, :]
        free = np.maximum(1 - (basis**2).sum(axis=-1), _TIE)[..., None, None, :]
        #: (..., effect, effect, subject): from squared residuals to a covariance.
        self._weights = tested[..., None, :] * tested[..., None, :, :] / free
        self._weighted = self._weights[..., None, :] * self._rows[..., None, None, :, :]
        self._gram = self._weighted @ self._rows.swapaxes(-1, -2)[..., None, None, :, :]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Compute it for each cell of (subject, contrast, cell)."""
        flat, count = values.reshape(len(values), -1), self._n_tested
        parts = np.tensordot(self._rows, flat, 1)
        # The squared residuals are multiplied out, as there are too many to hold.
        fitted = parts[..., None, None, :, :]
        cross = self._gram @ fitted - 2 * np.tensordot(self._weighted, flat, 1)
        covariances = np.tensordot(self._weights, flat**2, 1) + (fitted * cross).sum(-2)
        covariances, effects = (
            part.reshape(*part.shape[:-1], *values.shape[1:])
            for part in (covariances, parts[..., -count:, :])
        )
        covariances = covariances.mean(axis=-2)
        if count == 1:
            variances = np.maximum(covariances[..., 0, 0, :], 0) + self._floor
            if values.shape[1] == 1:
                return effects[..., 0, 0, :] / np.sqrt(variances)
            return (effects[..., 0, :, :] ** 2).mean(axis=-2) / variances
        covariances += np.eye(count)[..., None] * self._floor
        effects = np.moveaxis(effects, -1, -3)
        solved = np.linalg.solve(np.moveaxis(covariances, -1, -3), effects)
        return np.abs((effects * solved).mean(axis=(-2, -1)))


def in_batches(relabelled: np.ndarray, n_tested: int, n_cells: int) -> list[np.ndarray]:
    """Split the relabellings, so that a ``Statistic`` of each stays in the cache."""
    size = n_tested**2 * relabelled.shape[2] * max(n_cells, relabelled.shape[1])
    count = -(-len(relabelled) * size // _BATCH)
    return np.array_split(relabelled, min(count, len(relabelled)))


def fit_slopes(
    design: Design, values: np.ndarray, scales: np.ndarray | float = 1.0
) -> np.ndarray:
    """Fit (subject, ...), each subject times its scale; get (tested regressor, ...)."""
    scales = np.reshape(scales, (-1, 1))
    fitting = np.linalg.pinv(scales * design.matrix / _sizes(design)) * scales.T
    fitting = (fitting / _sizes(design)[:, None])[-design.tested.shape[1] :]
    return np.tensordot(fitting, values, 1)


def estimate_effect(
    design: Design, values: np.ndarray, scales: np.ndarray | float = 1.0
) -> np.ndarray:
    """Find the tested slope in each cell of (subject, contrast, cell).

    If there are several, it is the range of what they fit, over subjects and
    conditions.
    """
    slopes = fit_slopes(design, values, scales)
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
