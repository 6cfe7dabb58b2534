"""From Evokeds to source estimates, and from those to the template."""

from .apply import apply_group_inverse, fit_group_inverse
from .average import average_source_estimates
from .compare import compare_methods
from .comparison import MethodComparison
from .describe import describe_method
from .export import make_inverse_operators
from .morph import morph_to_template
from .power import apply_group_inverse_cov
from .result import GroupInverseResult, read_group_result

__all__ = [
    "GroupInverseResult",
    "MethodComparison",
    "apply_group_inverse",
    "apply_group_inverse_cov",
    "average_source_estimates",
    "compare_methods",
    "describe_method",
    "fit_group_inverse",
    "make_inverse_operators",
    "morph_to_template",
    "read_group_result",
]
