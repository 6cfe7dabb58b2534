"""Standardised low-resolution electromagnetic tomography: "sLORETA"."""

from .base import Fit, Method, Problem, Schedule
from .common.minimum_norm import fit_minimum_norm


def fit_sloreta(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Standardise the minimum-norm estimate, so that one source peaks in its place.

    This is the map of Pascual-Marqui (2002) :footcite:`PascualMarqui2002`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return fit_minimum_norm("sLORETA", problem, lambda2)


METHOD = Method(
    name="sLORETA",
    title="Standardised low-resolution electromagnetic tomography",
    fit=fit_sloreta,
    schedule=Schedule.EACH_SAMPLE,
    trusts_covariance=True,
    is_unitless=True,
)
