"""Sparse Bayesian learning for a group, with variances that are smooth in space.

The model and the symbols used here are in doc/champagne.rst.
"""

from .blobs import BLOB_RADIUS, Blobs, SourcePrior, make_blobs
from .group import GroupFit, fit_group, fit_scales
from .subject import SubjectVariances, SubjectWindows, second_moment_roots

__all__ = [
    "BLOB_RADIUS",
    "Blobs",
    "GroupFit",
    "SourcePrior",
    "SubjectVariances",
    "SubjectWindows",
    "fit_group",
    "fit_scales",
    "make_blobs",
    "second_moment_roots",
]
