"""From a group's estimates to a paper's coordinates and p-values."""

from ._clusters import ClusterTest
from ._peaks import find_peaks
from ._permutation import permutation_test

__all__ = ["ClusterTest", "find_peaks", "permutation_test"]
