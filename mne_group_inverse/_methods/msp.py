"""Multiple sparse priors: "msp"."""

import numpy as np
from scipy import sparse

from .._solvers.evidence.ascent import LogNormalPrior, Optimum, maximise
from .._solvers.evidence.rows import RowModel
from .._solvers.mesh import bilateral_patches
from .._solvers.posterior import root_fields
from .._utils import check_count, check_flag
from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .base.subject import LEAST_NOISE
from .base.windows import WINDOW_LENGTH
from .common.gaussian import adapt_to_sharing, temporal_modes, weigh_roots

# Automatic relevance determination: a patch is off unless the data call for it.
_RELEVANCE_PRIOR = LogNormalPrior(mean=-32.0, variance=256.0)
_TOL = 0.02  # per subject


def fit_msp(problem: Problem, *, shared: bool = True, n_patches: int = 256) -> Fit:
    """Estimate a few patches, chosen by the whole group or by each subject.

    The patches are those of Friston et al. (2008) :footcite:`FristonEtAl2008`, and the
    group chooses them as in Litvak and Friston (2008) :footcite:`LitvakFriston2008`.
    See :doc:`/bayesian`.

    Parameters
    ----------
    shared : bool
        Whether the group chooses the patches, or each subject its own.
    n_patches : int
        The number of patches per hemisphere to choose from.
    """
    check_flag(shared, "shared")
    n_patches = check_count(n_patches, "n_patches")
    problem, template = problem.on_strong_axes(), problem.template
    on_template = bilateral_patches(template.smoother, template.positions, n_patches)
    patches = [on_template[sites] for sites in problem.source_sites]
    optimum = _choose_patches(problem, patches)
    deviations = sparse.diags_array(np.sqrt(optimum.weights))
    params = {"shared": bool(shared), "n_patches": n_patches}
    fit = weigh_roots(problem, [[root @ deviations] for root in patches], params)
    fit.convergence.converged &= optimum.converged
    fit.convergence.n_iter += len(optimum.trace) - 1
    return fit


def _choose_patches(problem: Problem, patches: list[sparse.csr_array]) -> Optimum:
    """Find each patch's variance, from the sum of the subjects' log evidences."""
    subjects, modes = problem.subjects, temporal_modes(problem)
    count, n_subjects = patches[0].shape[1], len(subjects)
    scales = np.array([subject.gain_scale for subject in subjects])
    fields = list(map(root_fields, patches, (subject.gain for subject in subjects)))
    owners = np.repeat(np.arange(count), problem.n_orient)
    # Weights are relative to those at which one patch would give the data's power.
    powers = np.array([max(np.mean(data**2), LEAST_NOISE) for data in modes])
    traces = sum(
        scale**2 * np.bincount(owners, (rows**2).mean(axis=1))
        for scale, rows in zip(scales, fields, strict=True)
    )
    units = powers.sum() / np.where(traces > 0, traces, np.inf)
    fields = [(f * np.sqrt(units[owners, None])).astype(np.float32) for f in fields]
    least = np.full(count, np.exp(_RELEVANCE_PRIOR.mean))
    optimum = maximise(
        RowModel(problem.backend, fields, [owners] * n_subjects, scales, modes),
        _RELEVANCE_PRIOR,
        np.r_[np.full(count, 0.5 / count), powers / 2],
        np.r_[least, np.full(n_subjects, LEAST_NOISE)],
        _TOL * n_subjects,
    )
    optimum.weights = optimum.weights[:count] * units
    return optimum


MSP = Method(
    name="msp",
    title="Multiple sparse priors",
    fit=fit_msp,
    in_common="the variances of patches",
    window_length=WINDOW_LENGTH,
    adapt=adapt_to_sharing,
)
