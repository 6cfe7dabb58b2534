"""What a test compares, its statistic, and its relabellings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from math import factorial, prod
from typing import Any

import numpy as np
from scipy.linalg import helmert, orth

from .._utils.arguments import check_number, find_condition, open_container
from ._variables import Subjects, code_confounds, code_levels, code_numbers


@dataclass
class Design:
    """Each subject's contrasts are fitted by ``nuisance`` and ``tested`` together."""

    description: str
    contrasts: np.ndarray  # (contrast, condition); orthonormal if there are several
    nuisance: np.ndarray  # (subject, any)
    tested: np.ndarray  # (subject, effect)
    is_within: bool = False  # the mean is tested, by flipping signs
    labels: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of groups
    n_symmetries: int = 1  # relabellings that only rename groups of equal sizes
    #: Each subject's, if its noise goes with what is tested, so that none can be
    #: shuffled.
    precisions: np.ndarray | None = None

    @property
    def has_unequal_noise(self) -> bool:
        """Whether signs must be flipped, where labels would be permuted."""
        return self.precisions is not None

    @property
    def matrix(self) -> np.ndarray:
        """All regressors, the tested ones last."""
        return np.hstack([self.nuisance, self.tested])

    @property
    def n_effects(self) -> int:
        """The tested degrees of freedom. With one, the statistic is t; or else F."""
        return len(self.contrasts) * self.tested.shape[1]

    @property
    def n_free(self) -> int:
        """The residual degrees of freedom of each contrast."""
        return len(self.tested) - self.matrix.shape[1]

    @property
    def conditions(self) -> np.ndarray:
        """The places of those that take part."""
        return np.flatnonzero(np.abs(self.contrasts).max(axis=0) > 1e-12)

    @property
    def compares_conditions(self) -> bool:
        """Whether what the conditions have in common cancels."""
        sums = self.contrasts.sum(axis=1)
        return bool(np.abs(sums).max() < 1e-6 * np.abs(self.contrasts).max())

    @property
    def is_against_zero(self) -> bool:
        """Whether the response itself is tested, not a difference."""
        return self.is_within and not self.compares_conditions

    @property
    def row_kinds(self) -> np.ndarray:
        """A number that subjects with the same regressors share."""
        return np.unique(self.matrix, axis=0, return_inverse=True)[1].ravel()

    @property
    def n_orders(self) -> int:
        """The number of ways to deal the regressors, or the signs, to the subjects."""
        if self.is_within:  # flipping all changes nothing
            return 2 ** (len(self.tested) - 1)
        repeats = map(factorial, np.bincount(self.row_kinds).tolist())
        return factorial(len(self.tested)) // prod(repeats)

    @property
    def n_relabellings(self) -> int:
        """The number of those that can give different statistics."""
        return self.n_orders // self.n_symmetries

    def describe_relabelling(self, count: int) -> str:
        """Say what the null distribution is drawn from, for the methods text."""
        if self.has_unequal_noise and not self.is_within:
            return f"{count} sign flips of the residuals [@WinklerEtAl2014]"
        kind = "sign flips" if self.is_within else "permutations"
        if self.nuisance.shape[1] > (0 if self.is_within else 1):
            return f"{count} {kind} of the residuals [@FreedmanLane1983]"
        return f"{count} {kind} of the subjects"


def make_design(
    subjects: Subjects,
    names: list[Hashable],
    conditions: Any,
    groups: Any,
    covariate: Any,
    confounds: Any,
) -> Design:
    """Read the user's design, given the names of the conditions."""
    what, contrasts = _read_contrasts(names, conditions)
    ones = np.ones((len(subjects.names), 1))
    if groups is not None and covariate is not None:
        raise ValueError(
            "Pass groups or covariate, not both. To test one in the presence of the "
            "other, pass the other as confounds."
        )
    if groups is not None:
        design = _compare_groups(what, contrasts, subjects.read(groups, "groups"))
    elif covariate is not None:
        table = subjects.read(covariate, "covariate")
        values = code_numbers(table, "covariate")
        by = "a covariate" if values.shape[1] == 1 else f"{values.shape[1]} covariates"
        design = Design(
            f"{what}, by {_name_columns(table) or by}", contrasts, ones, values
        )
    else:
        design = Design(what, contrasts, ones[:, :0], ones, is_within=True)
        if not design.compares_conditions:
            design.description += " against zero"
    if confounds is not None:
        table = subjects.read(confounds, "confounds")
        design.nuisance = np.hstack([design.nuisance, *code_confounds(table)])
        design.description += f", adjusted for {_name_columns(table) or 'confounds'}"
        design.n_symmetries = 1
    if design.n_free < 1:
        raise ValueError(f"{len(ones)} subjects are too few for this test.")
    norms = np.linalg.norm(design.matrix, axis=0)
    if np.linalg.matrix_rank(design.matrix / norms, 1e-8) < len(norms):
        raise ValueError(
            "One of the groups, covariates and confounds follows from the others, so "
            "their effects cannot be told apart. Leave it out."
        )
    return design


def _name_columns(table: Any) -> str:
    return " and ".join(title for title in table.columns if isinstance(title, str))


def _compare_groups(what: str, contrasts: np.ndarray, table: Any) -> Design:
    """Test one factor; or the interaction of several, beside their simpler effects."""
    levels, codes = zip(*(code_levels(col) for _, col in table.items()), strict=True)
    labels = np.unique(np.hstack(codes), axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(labels)
    if min(map(len, levels)) < 2 or sizes.min() < 2:
        raise ValueError(
            "groups must name at least two groups, each of at least two subjects. For "
            "a number such as age, use covariate."
        )
    if len(sizes) < prod(map(len, levels)):
        raise ValueError("groups must have subjects in every combination of levels.")
    terms = []
    for count in range(len(codes) + 1):
        for factors in combinations(codes, count):
            term = np.ones((len(table), 1))
            for code in factors:
                term = (term[:, :, None] * code[:, None]).reshape(len(table), -1)
            terms.append(term)
    texts = [
        (" minus " if len(names) == 2 else ", ").join(
            f"{title if isinstance(title, str) else 'group'} {name}" for name in names
        )
        for title, names in zip(table.columns, levels, strict=True)
    ]
    text = texts[0] if len(texts) == 1 else " by ".join(f"({t})" for t in texts)
    design = Design(f"{what}: {text}", contrasts, np.hstack(terms[:-1]), terms[-1])
    design.labels = labels
    if len(codes) == 1:
        design.n_symmetries = prod(map(factorial, Counter(sizes.tolist()).values()))
    return design


def _read_contrasts(names: list[Hashable], conditions: Any) -> tuple[str, np.ndarray]:
    """Describe what is compared, and weigh the conditions."""
    if isinstance(conditions, Mapping):
        conditions = [conditions]
    if conditions is None and len(names) > 2:
        raise ValueError(
            f"Choose one of the conditions {names}, or two to subtract, with "
            "conditions=(first, second). List more for an F test, or pass weights."
        )
    given = names if conditions is None else conditions
    items = (open_container(given) or (None, [given]))[1]
    if items and all(isinstance(item, Mapping) for item in items):
        texts, rows = zip(*(_read_weights(names, item) for item in items), strict=True)
        several = np.array(rows) if len(rows) == 1 else orth(np.transpose(rows)).T
        return " and ".join(texts), several
    chosen = [_select(names, item) for item in items]
    levels = np.array([weights for _, weights in chosen])
    if not chosen or ((levels > 0).sum(axis=0) > 1).any():
        raise ValueError(
            f"Choose one of the conditions {names}, or several different ones to "
            "compare, with conditions=(first, second)."
        )
    texts = tuple(f"condition {text}" for text, _ in chosen)
    if len(levels) <= 2:
        return " minus ".join(texts), levels[:1] - levels[1:].sum(axis=0)
    return ", ".join(texts), orth((helmert(len(levels)) @ levels).T).T


def _read_weights(names: list[Hashable], weights: Mapping) -> tuple[str, np.ndarray]:
    texts, row = [], np.zeros(len(names))
    for key, weight in weights.items():
        weight = check_number(weight, "each weight of conditions", -np.inf)
        text, selected = _select(names, key)
        texts.append(f"{weight:+g} {text}")
        row += weight * selected
    if not row.any():
        raise ValueError("The weights of conditions are all zero.")
    return f"conditions {' '.join(texts)}", row


def _select(names: list[Hashable], key: Any) -> tuple[str, np.ndarray]:
    """Weigh one condition; or average those with some tags, as in MNE's Epochs."""
    if isinstance(key, str) and key not in names:
        has_tags = [{*key.split("/")} <= {*str(name).split("/")} for name in names]
        if any(has_tags):
            return key, np.array(has_tags) / sum(has_tags)
    index = find_condition(names, key, "conditions")
    return str(names[index]), np.eye(len(names))[index]


# The statistic of a design, and its relabellings.
#
# This is the scheme of Freedman and Lane (1983): the nuisance is fitted, and what it
# leaves is shuffled against the regressors. Moving the regressors comes to the same.
# Where groups differ in noise, signs are flipped instead, which keeps each subject's
# variance in its place (Winkler et al., 2014).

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
    scales = (
        np.ones((len(values), 1)) if precisions is None else precisions[:, None] ** 0.5
    )
    basis = np.linalg.qr(scales * nuisance)[0]
    fitted = np.tensordot((scales * basis).T, values, 1)
    return values - np.tensordot(basis / scales, fitted, 1)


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
