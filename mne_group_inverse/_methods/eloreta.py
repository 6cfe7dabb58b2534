"""Exact low-resolution electromagnetic tomography: "eLORETA"."""

from .base import Fit, Method, Problem, Schedule
from .common.minimum_norm import fit_minimum_norm


def fit_eloreta(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Weight the minimum-norm estimate, so that one source peaks in its place.

    This is the estimate of Pascual-Marqui et al. (2011)
    :footcite:`PascualMarquiEtAl2011`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return fit_minimum_norm("eLORETA", problem, lambda2)


METHOD = Method(
    name="eLORETA",
    title="Exact low-resolution electromagnetic tomography",
    fit=fit_eloreta,
    schedule=Schedule.EACH_SAMPLE,
    trusts_covariance=True,
)
