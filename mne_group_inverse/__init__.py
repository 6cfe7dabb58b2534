"""Joint MEG and EEG source imaging for groups of subjects, with MNE-Python."""

from . import datasets, metrics, simulation
from ._inverse import (
    GroupInverseResult,
    apply_group_inverse,
    average_source_estimates,
    fit_group_inverse,
    morph_to_template,
)
from ._operator import GroupInverse, make_group_inverse, read_group_inverse

__version__ = "0.1.0"

__all__ = [
    "GroupInverse",
    "GroupInverseResult",
    "apply_group_inverse",
    "average_source_estimates",
    "datasets",
    "fit_group_inverse",
    "make_group_inverse",
    "metrics",
    "morph_to_template",
    "read_group_inverse",
    "simulation",
]
