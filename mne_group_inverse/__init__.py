"""Joint MEG and EEG source imaging for groups of subjects, with MNE-Python."""

from . import datasets, metrics, simulation, stats, viz
from ._account.analysis import AnalysisDescription, describe_analysis
from ._inverse.apply import apply_group_inverse, fit_group_inverse
from ._inverse.bands import apply_group_inverse_cov, fit_group_power
from ._inverse.join.result import GroupInverseResult, read_group_result
from ._inverse.use.average import average_source_estimates
from ._inverse.use.compare import compare_methods
from ._inverse.use.comparison import MethodComparison
from ._inverse.use.describe import describe_method
from ._inverse.use.export import make_inverse_operators
from ._inverse.use.morph import morph_to_template
from ._operator.group_inverse import GroupInverse, read_group_inverse
from ._operator.make import make_group_inverse
from ._prepare.baseline import compute_baseline_covariances
from ._prepare.bids import BidsStudy, read_bids_derivatives
from ._prepare.template_forward import make_template_forward
from ._version import __version__ as __version__
from ._waveforms.extract import extract_waveforms
from ._waveforms.waveforms import Waveforms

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
