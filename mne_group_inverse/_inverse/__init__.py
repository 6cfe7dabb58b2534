"""From data to source estimates. ``solve.py`` takes the steps, a folder for each."""

from .apply import apply_group_inverse, apply_group_inverse_cov, fit_group_inverse
from .bands import fit_group_power
from .join.result import GroupInverseResult, read_group_result
from .use.average import average_source_estimates
from .use.compare import compare_methods
from .use.comparison import MethodComparison
from .use.describe import describe_method
from .use.export import make_inverse_operators
from .use.morph import morph_to_template
