"""Sparse Bayesian learning for a group, with variances that are smooth in space.

The model and the symbols used here are in doc/champagne.rst.
"""

from .blobs import REACH, Blobs, SourcePrior, make_blobs
from .group import GroupFit, fit_group
from .subject import Subject, SubjectVariances, second_moment_roots

__all__ = [
    "REACH",
    "Blobs",
    "GroupFit",
    "SourcePrior",
    "Subject",
    "SubjectVariances",
    "fit_group",
    "make_blobs",
    "second_moment_roots",
]
