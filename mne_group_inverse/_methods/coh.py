"""Coherent sources: "coh"."""

from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .common.gaussian import weigh_roots, white_root


def fit_coh(problem: Problem) -> Fit:
    """Estimate a mixture of independent and locally coherent sources.

    Their two variances and the noise are learned by restricted maximum likelihood, as
    in Friston et al. (2008) :footcite:`FristonEtAl2008`. It smooths on the template, so
    it needs one. See :doc:`/bayesian`.
    """
    (subject,), (sites,) = problem.subjects, problem.source_sites
    roots = [white_root(subject), problem.template.smoother[sites]]
    return weigh_roots(problem, [roots], {})


COH = Method(name="coh", title="Coherent sources", fit=fit_coh, is_separate=True)
