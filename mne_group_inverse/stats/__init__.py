"""From a group's estimates to a paper's coordinates, effects and p-values."""

from ._clusters import ClusterTest
from ._effects import estimate_effects
from ._format import format_table
from ._permutation import permutation_test
from ._table import find_peaks

__all__ = [
    "ClusterTest",
    "estimate_effects",
    "find_peaks",
    "format_table",
    "permutation_test",
]
