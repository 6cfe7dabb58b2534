"""What an estimate remembers of its solve, for tests to check."""

from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from ..convert.estimates import Stc

_ORIGIN = "_group_inverse_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """An estimate's copies keep it, but MNE's files do not."""

    solve: str  # the same for the estimates of one call
    method: str
    is_joint: bool
    is_separable: bool  # whether it would be the same with its conditions solved apart
    uses_polarity: bool
    nave: float  # as its noise was measured
    checksums: np.ndarray | None = None  # of each sample, as it left the solve
    is_change: bool = False  # of power from a baseline, so that it may be negative
    has_widespread: bool = False  # so that negating a subject changes the others
    condition: str = ""
    tmin: float = 0.0

    def describes(self, stc: Stc) -> bool:
        """Tell whether an estimate is as the solve left it, or a crop of that."""
        start = round((stc.tmin - self.tmin) / stc.tstep)
        if self.checksums is None or start < 0:
            return False
        expected = self.checksums[start : start + len(stc.times)]
        tolerance = 1e-9 * np.abs(self.checksums).max()
        return len(expected) == len(stc.times) and np.allclose(
            sum_samples(stc), expected, 0, tolerance
        )

    def mark(self, stc: Stc) -> None:
        """Note it as a plain tuple, so that a pickled estimate needs only MNE."""
        setattr(stc, _ORIGIN, astuple(replace(self, tmin=stc.tmin)))


def origin_of(stc: Stc) -> Origin | None:
    """Read an estimate's mark, if it has one."""
    mark = getattr(stc, _ORIGIN, ())
    return Origin(*mark) if len(mark) == len(fields(Origin)) else None


def sum_samples(stc: Stc) -> np.ndarray:
    """Give each sample a checksum."""
    rows = stc.data.reshape(-1, len(stc.times))
    return np.cos(np.arange(len(rows))) @ rows
