"""Sources whose time courses correlate between subjects: "gala"."""

import numpy as np

from .._solvers.gala import Gala
from .._solvers.mesh import smoother
from .._solvers.temporal import compress, temporal_basis
from .._utils import check_count, check_memory
from .gaussian import MAX_MODES, reml_convergence
from .problem import LEAST_NOISE, Fit, Problem

# The cost is cubic in the number of stacked channels.
_ALL_MODES, _LEAST_MODES = 1200, 20


def fit_gala(problem: Problem, *, n_modes: int | None = None) -> Fit:
    """Estimate shared and individual sources, dropping the least shared in rounds."""
    problem.check_same_length('"gala" gives all subjects one temporal basis')
    models, template = problem.inv._models, problem.inv._template
    if n_modes is None:
        n_modes = max(_ALL_MODES // len(models), _LEAST_MODES)
    n_modes = check_count(n_modes, "n_modes")
    # The channels are each gain's principal axes, strongest first.
    window = np.hstack([own[:, :n_modes] for own in problem.whitened])
    size, n_rows = window.shape[1], len(template.sites) * models[0].n_orient
    check_memory(
        8 * size * (12 * size + 5 * n_rows),
        f'"gala" on {len(models)} subjects',
        "Pass a smaller n_modes.",
    )
    modes = compress([window], [min(problem.n_independent)])[0][:MAX_MODES]
    gala = Gala(
        [m.gain[:, :n_modes] * f for m, f in zip(models, problem.factors, strict=True)],
        problem.anchors,
        smoother(template.adjacency()),
        modes,
        LEAST_NOISE,
    )
    posteriors = gala.posteriors(temporal_basis(window, modes), problem.is_detailed)
    return Fit(
        subjects=(
            problem.subject_fit(s, np.arange(len(own.mean)), own)
            for s, own in enumerate(posteriors)
        ),
        params={"n_modes": n_modes},
        noise_scale=np.full(len(models), np.sqrt(gala.fits[-1].noise)),
        convergence=reml_convergence(gala.fits),
        free_energy=gala.fits[-1].free_energy,
    )
