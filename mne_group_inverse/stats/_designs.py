"""What a test compares: contrasts of conditions, in a linear model of the subjects."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from math import factorial, prod
from typing import Any

import numpy as np
from scipy.linalg import helmert, orth

from .._containers import find_condition, open_container
from .._utils import check_number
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
