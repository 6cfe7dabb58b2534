"""An account of an analysis, in the words of a paper."""
