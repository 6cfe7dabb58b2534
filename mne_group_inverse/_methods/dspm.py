"""Dynamic statistical parametric mapping: "dSPM"."""

from .base import Fit, Method, Problem, Schedule
from .common.minimum_norm import fit_minimum_norm


def fit_dspm(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Divide the minimum-norm estimate by its noise.

    This is the map of Dale et al. (2000) :footcite:`DaleEtAl2000`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return fit_minimum_norm("dSPM", problem, lambda2)


METHOD = Method(
    name="dSPM",
    title="Dynamic statistical parametric mapping",
    fit=fit_dspm,
    schedule=Schedule.EACH_SAMPLE,
    trusts_covariance=True,
    is_unitless=True,
)
