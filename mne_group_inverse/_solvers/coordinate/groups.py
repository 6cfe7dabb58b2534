"""Which sources are switched on and off together."""

from typing import NamedTuple

import numpy as np

from ..._backends._interface import Array


class Groups(NamedTuple):
    """The penalty ``sum_g weight_g |Z_g| + sum_e l1_e |Z_e| + ridge / 2 |Z|^2``.

    An *entry* ``e`` is a variable for one source of one subject, and belongs to one
    group; entries are sorted by group. A source may have entries in several groups,
    and its X is then their sum. Groups are sorted by *part*, and parts are independent
    problems: no subject has entries in two.
    """

    subject: Array  # per entry
    source: Array
    group: Array
    l1: Array
    weight: Array  # per group
    part: Array
    ridge: float = 0.0


def individual_groups(weights: np.ndarray, n_sources: int) -> Groups:
    """Make the lasso, with a weight per subject: every source is a group of its own."""
    subject, source = np.divmod(np.arange(len(weights) * n_sources), n_sources)
    group = np.arange(len(subject))
    return Groups(subject, source, group, 0.0 * group, weights[subject], subject)


def site_groups(source_sites: list[np.ndarray]) -> Groups:
    """Make the group lasso: the sources at one site of the template are a group."""
    subject = np.repeat(
        np.arange(len(source_sites)), [len(sites) for sites in source_sites]
    )
    source = np.concatenate([np.arange(len(sites)) for sites in source_sites])
    _, group, sizes = np.unique(
        np.concatenate(source_sites), return_inverse=True, return_counts=True
    )
    order = np.argsort(group, kind="stable")
    weight = np.sqrt(sizes / len(source_sites))
    return Groups(
        subject[order], source[order], group[order], 0.0 * order, weight, 0 * sizes
    )


def join_groups(first: Groups, second: Groups) -> Groups:
    """Let X be the sum of two sets of variables, each with its own penalty."""
    second = second._replace(group=second.group + len(first.weight))
    pairs = zip(first[:-1], second[:-1], strict=True)
    joined = Groups._make([*map(np.concatenate, pairs), first.ridge])
    return joined._replace(part=0 * joined.part)
