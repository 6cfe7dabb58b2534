"""Joint MEG and EEG source imaging for groups of subjects, with MNE-Python."""

from . import datasets, metrics, simulation, viz
from ._inverse import (
    GroupInverseResult,
    MethodComparison,
    apply_group_inverse,
    average_source_estimates,
    compare_methods,
    describe_method,
    fit_group_inverse,
    morph_to_template,
)
from ._operator import GroupInverse, make_group_inverse, read_group_inverse

__version__ = "0.1.0"

__all__ = [
    "GroupInverse",
    "GroupInverseResult",
    "MethodComparison",
    "apply_group_inverse",
    "average_source_estimates",
    "compare_methods",
    "datasets",
    "describe_method",
    "fit_group_inverse",
    "make_group_inverse",
    "metrics",
    "morph_to_template",
    "read_group_inverse",
    "simulation",
    "viz",
]
