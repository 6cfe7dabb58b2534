"""An account of an analysis, in the words of a paper."""

from .analysis import (
    AnalysisDescription,
    describe_analysis,
    describe_steps,
    gather_steps,
)
