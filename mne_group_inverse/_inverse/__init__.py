"""From Evokeds to source estimates, and from those to the template."""

from .apply import apply_group_inverse, fit_group_inverse
from .average import average_source_estimates
from .compare import compare_methods
from .comparison import MethodComparison
from .describe import describe_method
from .morph import morph_to_template
from .result import GroupInverseResult

__all__ = [
    "GroupInverseResult",
    "MethodComparison",
    "apply_group_inverse",
    "average_source_estimates",
    "compare_methods",
    "describe_method",
    "fit_group_inverse",
    "morph_to_template",
]
