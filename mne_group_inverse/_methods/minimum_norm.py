"""Minimum-norm estimate: "MNE"."""

from .base import Fit, Method, Problem, Schedule
from .common.minimum_norm import fit_minimum_norm


def fit_mne(problem: Problem, *, lambda2: float = 1 / 9) -> Fit:
    """Find the currents of least power that explain the data.

    This is the estimate of Hämäläinen and Ilmoniemi (1994)
    :footcite:`HamalainenIlmoniemi1994`.
    %(computed_by_mne)s

    Parameters
    ----------
    %(lambda2)s
    """
    return fit_minimum_norm("MNE", problem, lambda2)


METHOD = Method(
    name="MNE",
    title="Minimum-norm estimate",
    fit=fit_mne,
    schedule=Schedule.EACH_SAMPLE,
    trusts_covariance=True,
)
