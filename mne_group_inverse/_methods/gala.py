"""Sources whose time courses correlate between subjects: "gala"."""

import numpy as np

from .._resources import check_memory
from .._solvers.gala import Gala
from .._solvers.temporal import compress, temporal_basis
from .._utils import check_count
from .base.fit import Fit
from .base.method import Method
from .base.problem import Problem
from .base.subject import LEAST_NOISE, Subject
from .common.gaussian import MAX_MODES, reml_convergence

# The cost is cubic in the number of stacked channels.
_ALL_MODES, _LEAST_MODES = 1200, 20


def fit_gala(problem: Problem, *, n_modes: int | None = None) -> Fit:
    """Estimate shared and individual sources, dropping the least shared in rounds.

    This follows Kozunov and Ossadtchi (2015) :footcite:`KozunovOssadtchi2015`. It
    assumes that time courses and polarities agree between subjects, and needs epochs of
    one length. See :doc:`/bayesian`.

    Parameters
    ----------
    n_modes : int | None
        The spatial modes that are kept of each subject. None is 1200 over the number of
        subjects, and at least 20.
    """
    problem.check_same_length('"gala" gives all subjects one temporal basis')
    subjects, template = problem.subjects, problem.template
    if n_modes is None:
        n_modes = max(_ALL_MODES // len(subjects), _LEAST_MODES)
    n_modes = check_count(n_modes, "n_modes")
    window = np.hstack([subject.data[:, :n_modes] for subject in subjects])
    size, n_rows = window.shape[1], len(template.sites) * problem.n_orient
    check_memory(
        8 * size * (12 * size + 5 * n_rows),
        f'"gala" on {len(subjects)} subjects',
        "Pass a smaller n_modes.",
    )
    modes = compress([window], [min(problem.n_independent)])[0][:MAX_MODES]
    gains = [subject.gain[:, :n_modes] * subject.gain_scale for subject in subjects]
    gala = Gala(gains, problem.source_sites, template.smoother, modes, LEAST_NOISE)
    posteriors = gala.posteriors(temporal_basis(window, modes), problem.is_detailed)
    return Fit(
        subjects=map(Subject.to_fit, subjects, posteriors),
        params={"n_modes": n_modes},
        noise_scale=np.full(len(subjects), np.sqrt(gala.fits[-1].noise)),
        convergence=reml_convergence(gala.fits),
        free_energy=gala.fits[-1].free_energy,
    )


GALA = Method(
    name="gala",
    title="Group analysis leads to accuracy",
    fit=fit_gala,
    in_common="places and time courses",
    uses_polarity=True,
)
