"""What a fit has learned, apart from the data: enough to estimate other data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

#: What a root's rows are: sources whose orientations are independent and weighted by
#: ``loose``; sources along their normals; or each orientation of each source.
RootKind = Literal["loose", "normal", "rows"]


@dataclass
class WindowPrior:
    """The Gaussian model under which a subject's estimate in a window is the mean."""

    span: tuple[float, float]  # in seconds
    #: Roots F in A m. The sources' covariance is the sum of their ``F F'``.
    roots: list[tuple[RootKind, sparse.csr_array]]
    #: The noise's variance on the leading axes, over what the whitener and nave give.
    noise: np.ndarray
    widespread: np.ndarray | None = None  # the variance of each such source


@dataclass
class SubjectPriors:
    """All that a fit has learned of one subject."""

    windows: list[WindowPrior]
    nave: float
    whitener: np.ndarray | None  # if the solve did not use the operator's
    sensitivity: float  # the operator's, which tells that it is the same one
    widespread: np.ndarray | None = None  # their (source, orient, pattern), in A m


@dataclass
class GroupPrior:
    """The variances that a group shares."""

    windows: list[tuple[float, float]]  # none for covariances
    variances: np.ndarray  # (window, blob), in (A m)^2
    centres: np.ndarray  # (blob, 3): where the blobs lie on the template
    has_folds: bool  # whether the blobs hold coherent patches


def overlaps(spans: list[tuple[float, float]], span: tuple[float, float]) -> np.ndarray:
    """Find the fraction of a span that lies in each of some others."""
    starts, stops = np.array(spans).T
    margin = 1e-6  # so that a single sample has a length
    common = np.minimum(stops + margin, span[1] + margin / 2) - np.maximum(
        starts - margin, span[0] - margin / 2
    )
    fractions = np.maximum(common, 0) / (span[1] - span[0] + margin)
    fractions[fractions < 1e-3 * fractions.max()] = 0  # neighbours that only touch
    return fractions / max(fractions.sum(), 1)
