"""What a solve leaves on record: for tests to check, and for the methods text."""

import hashlib
import platform
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from importlib import import_module
from itertools import chain

import numpy as np

from ..._methods.base.method import Method
from ..._version import __version__
from ..convert.estimates import Stc
from ..read.data import Levels

_ATTRIBUTE = "_group_inverse_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """A result keeps one for each estimate. So do their copies, but not MNE's files."""

    solve: str  # the same for the estimates of one call
    method: str
    is_joint: bool
    is_separable: bool  # whether it would be the same with its conditions solved apart
    uses_polarity: bool
    nave: float  # as its noise was measured; see ``Levels``
    checksums: np.ndarray | None = None  # of each sample, as it left the solve
    loudness: np.ndarray | None = None  # of each sample's data
    is_change: bool = False  # of power from a baseline, so that it may be negative
    has_widespread: bool = False  # so that negating a subject changes the others

    def locate(self, stc: Stc) -> slice | None:
        """Find which of the solve's samples an estimate has; None if it was changed."""
        count = len(stc.times)
        if self.checksums is None or count > len(self.checksums):
            return None
        crops = np.lib.stride_tricks.sliding_window_view(self.checksums, count)
        errors = np.abs(crops - _checksums(stc)).max(axis=1)
        if not errors.min() <= 1e-9 * np.abs(self.checksums).max():
            return None
        return slice(start := int(errors.argmin()), start + count)


@dataclass(frozen=True)
class Provenance:
    """It is kept as it was at the solve, since a later release may differ."""

    versions: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # see ``Fit``


def list_versions() -> dict[str, str]:
    """Name the software that a solve runs on."""
    packages = {
        "MNE-Python": "mne",
        "NumPy": "numpy",
        "SciPy": "scipy",
        "Numba": "numba",
    }
    versions = {
        title: import_module(name).__version__ for title, name in packages.items()
    }
    return {
        "mne-group-inverse": __version__,
        **versions,
        "Python": platform.python_version(),
    }


def make_origins(
    stcs: Sequence[Sequence[Stc]],
    method: Method,
    levels: Sequence[Sequence[Levels]],
    is_change: bool = False,
    has_widespread: bool = False,
) -> list[list[Origin]]:
    """Describe and mark each subject's conditions. The traits suit the parameters."""
    checksums = [list(map(_checksums, conditions)) for conditions in stcs]
    solve = hashlib.sha256(np.hstack([*chain(*checksums)]).tobytes()).hexdigest()[:16]
    is_joint = method.is_joint and len(stcs) > 1
    traits = method.name, is_joint, method.has_fixed_filter, method.uses_polarity
    origins = [
        [
            Origin(
                solve,
                *traits,
                level.nave,
                sums,
                level.loudness,
                is_change,
                has_widespread,
            )
            for level, sums in zip(*of_subject, strict=False)
        ]
        for of_subject in zip(levels, checksums, strict=True)
    ]
    mark_estimates(stcs, origins)
    return origins


def mark_estimates(
    stcs: Sequence[Sequence[Stc]], origins: Sequence[Sequence[Origin]]
) -> None:
    """Give estimates their origins, for when they are passed without their result."""
    for conditions, of_subject in zip(stcs, origins, strict=True):
        for stc, origin in zip(conditions, of_subject, strict=True):
            # A plain tuple, so that a pickled estimate needs only MNE.
            setattr(stc, _ATTRIBUTE, astuple(origin))


def origin_of(stc: Stc) -> Origin | None:
    """Read an estimate's mark, if it has one."""
    mark = getattr(stc, _ATTRIBUTE, None)
    return Origin(*mark) if mark else None


def _checksums(stc: Stc) -> np.ndarray:
    rows = stc.data.reshape(-1, len(stc.times))
    return np.cos(np.arange(len(rows))) @ rows
