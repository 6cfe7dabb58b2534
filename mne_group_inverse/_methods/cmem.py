"""Coherent maximum entropy on the mean: "cmem"."""

import numpy as np

from .._solvers.mem import coherent_mem
from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .base.subject import LEAST_NOISE
from .base.windows import WINDOW_LENGTH
from .common.gaussian import finish_reml, temporal_modes


def fit_cmem(problem: Problem) -> Fit:
    """Estimate smooth parcels that are each on or off, in each subject alone.

    This follows Chowdhury et al. (2013) :footcite:`ChowdhuryEtAl2013`. It grows the
    parcels on the template, so it needs one. See :doc:`/bayesian`.
    """
    problem = problem.on_strong_axes()
    (subject,), (sites,) = problem.subjects, problem.source_sites
    prior, fit = coherent_mem(
        subject.gain * np.float64(subject.gain_scale),
        temporal_modes(problem)[0],
        sites,
        problem.template.adjacency,
        problem.template.smoother,
        LEAST_NOISE,
    )
    return finish_reml(problem, [prior], [fit], {})


CMEM = Method(
    name="cmem",
    title="Coherent maximum entropy on the mean",
    fit=fit_cmem,
    is_separate=True,
    window_length=WINDOW_LENGTH,
)
