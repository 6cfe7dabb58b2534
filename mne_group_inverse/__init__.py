"""Joint MEG and EEG source imaging for groups of subjects, with MNE-Python."""

from . import datasets, metrics, simulation, stats, viz
from ._bids.reader import BidsStudy, read_bids_derivatives
from ._cov import compute_baseline_covariances
from ._head.forward import make_template_forward
from ._inverse.compare import MethodComparison, compare_methods
from ._inverse.export import make_inverse_operators
from ._inverse.fit import apply_group_inverse, fit_group_inverse
from ._inverse.morph import average_source_estimates, morph_to_template
from ._inverse.power import apply_group_inverse_cov, fit_group_power
from ._inverse.result import GroupInverseResult, read_group_result
from ._operator.group_inverse import GroupInverse, read_group_inverse
from ._operator.make import make_group_inverse
from ._report.text import AnalysisDescription, describe_analysis, describe_method
from ._version import __version__ as __version__
from .stats._filters import extract_waveforms
from .stats._waveforms import Waveforms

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
