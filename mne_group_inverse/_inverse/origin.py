"""What an estimate remembers of its solve, so that a test can tell if it is valid."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._methods import Method
from .estimates import Stc

_ATTRIBUTE = "_group_inverse_origin"


class Origin(NamedTuple):
    """Copies of an estimate keep this; MNE's files do not."""

    solve: str  # the same for the estimates of one call
    method: str
    is_joint: bool
    is_separable: bool  # whether it would be the same with its conditions solved apart
    uses_polarity: bool
    nave: float


def mark_origin(
    stcs: Sequence[Sequence[Stc]],
    method: Method,
    naves: Sequence[Sequence[float]] | None = None,
) -> None:
    """Mark each subject's conditions. The method's traits suit its parameters."""
    sums = np.array([stc.data.sum() for conditions in stcs for stc in conditions])
    solve = hashlib.sha256(sums.tobytes()).hexdigest()[:16]
    is_joint = bool(method.shares) and not method.is_separate and len(stcs) > 1
    traits = method.name, is_joint, method.trusts_covariance, method.uses_polarity
    for subject, conditions in enumerate(stcs):
        for index, stc in enumerate(conditions):
            nave = float(naves[subject][index]) if naves else 1.0
            # A plain tuple, so that a pickled estimate needs only MNE.
            setattr(stc, _ATTRIBUTE, (solve, *traits, nave))


def origin_of(stc: Stc) -> Origin | None:
    """Read an estimate's mark, if it has one."""
    mark = getattr(stc, _ATTRIBUTE, None)
    return mark and Origin(*mark)
