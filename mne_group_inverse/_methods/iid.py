"""Independent and identically distributed sources: "iid"."""

from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .common.gaussian import weigh_roots, white_root


def fit_iid(problem: Problem) -> Fit:
    """Estimate independent sources of one variance: a minimum norm that tunes itself.

    That variance and the noise are learned by restricted maximum likelihood, as in
    Friston et al. (2008) :footcite:`FristonEtAl2008`. See :doc:`/bayesian`.
    """
    return weigh_roots(problem, [[white_root(problem.subjects[0])]], {})


IID = Method(
    name="iid",
    title="Independent and identically distributed sources",
    fit=fit_iid,
    is_separate=True,
)
