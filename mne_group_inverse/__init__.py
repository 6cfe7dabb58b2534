"""Joint MEG and EEG source imaging for groups of subjects, with MNE-Python."""

from . import datasets, metrics, simulation, stats, viz
from ._account import AnalysisDescription, describe_analysis
from ._inverse import (
    GroupInverseResult,
    MethodComparison,
    apply_group_inverse,
    apply_group_inverse_cov,
    average_source_estimates,
    compare_methods,
    describe_method,
    fit_group_inverse,
    fit_group_power,
    make_inverse_operators,
    morph_to_template,
    read_group_result,
)
from ._operator import GroupInverse, make_group_inverse, read_group_inverse
from ._prepare import (
    BidsStudy,
    compute_baseline_covariances,
    make_template_forward,
    read_bids_derivatives,
)
from ._version import __version__ as __version__
from ._waveforms import Waveforms, extract_waveforms

__all__ = [
    "AnalysisDescription",
    "BidsStudy",
    "GroupInverse",
    "GroupInverseResult",
    "MethodComparison",
    "Waveforms",
    "apply_group_inverse",
    "apply_group_inverse_cov",
    "average_source_estimates",
    "compare_methods",
    "compute_baseline_covariances",
    "datasets",
    "describe_analysis",
    "describe_method",
    "extract_waveforms",
    "fit_group_inverse",
    "fit_group_power",
    "make_group_inverse",
    "make_inverse_operators",
    "make_template_forward",
    "metrics",
    "morph_to_template",
    "read_bids_derivatives",
    "read_group_inverse",
    "read_group_result",
    "simulation",
    "stats",
    "viz",
]
