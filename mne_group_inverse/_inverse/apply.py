"""The two public ways to solve, and the description of every method."""

from typing import Any

import mne

from .._operator import GroupInverse
from .result import GroupInverseResult
from .solve import Evokeds, solve


@mne.verbose
def apply_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "mwe",
    *,
    window: Any = "auto",
    pick_ori: str | None = None,
    return_residual: bool = False,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> Any:
    """Estimate the sources of a group's evoked responses.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, in the operator's order, an Evoked or a list of conditions.
        Sparse methods give a subject's conditions one set of sources. Epochs may
        differ between subjects in their times and sampling rate.
    inv : GroupInverse
        The operator.
    method : str
        In any letter case. ``"champagne"`` learns smooth variances that the group
        shares. The subjects' sources lie near each other for ``"mwe"``
        (minimum Wasserstein estimates) and ``"mtw"`` (the same with fixed noise
        levels), at the same vertices for ``"group_lasso"``, partly so for ``"dirty"``,
        and in the same regions for ``"roi_lasso"``. ``"dipoles"`` learns where the
        group has sources, and ``"hmne"``, ``"msp"`` and ``"gala"`` their variances.
        These do not relate the subjects: ``"lasso"``, ``"lp"``, ``"iid"``, ``"coh"``,
        ``"ebb"``, ``"cmem"``, ``"dipole_scan"``, ``"MNE"``, ``"dSPM"``, ``"sLORETA"``,
        ``"eLORETA"`` and ``"lcmv"``.
    window : "auto" | None | float | list of tuple
        The time windows, each of which gets its own sources: a length in seconds, a
        list of ``(tmin, tmax)``, or None for the whole epoch at once. ``"auto"`` splits
        epochs of over 120 ms, for the methods that this helps. Estimates fade from one
        window to the next, and are zero outside them all. See :doc:`/epochs`.
    pick_ori : None | "normal" | "vector"
        None gives signed currents for fixed orientations, and magnitudes otherwise.
        ``"normal"`` gives the signed component normal to the cortex, and ``"vector"``
        all three, in head coordinates.
    return_residual : bool
        Whether to return the residuals too.
    device : "auto" | "cpu" | "cuda"
        Where to compute. ``"auto"`` takes a GPU if one works, has the memory and suits
        the method, and otherwise logs why not.
    n_jobs : int | None
        The number of cores, as in :class:`joblib.Parallel`. None uses all, unless
        :class:`joblib.parallel_config` says otherwise; that can also send independent
        subjects, samples and chains to a cluster.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters; see Notes.

    Returns
    -------
    stcs : list
        Source estimates on each subject's own vertices, nested like ``evokeds``. They
        are in A m, except for dSPM, sLORETA, LCMV and the dipole scan, which have no
        unit.
    residuals : list
        Evokeds with what is left of the projected data, nested in the same way. Only
        returned if ``return_residual`` is True.

    See Also
    --------
    make_group_inverse
    fit_group_inverse
    average_source_estimates

    Notes
    -----
    ``"mwe"`` and ``"mtw"`` (Janati et al., 2020) take:

    ``alpha`` : "auto" | float
        The penalty, as a fraction in (0, 1] of the smallest one that silences every
        source. ``"auto"`` (default) finds it from the data. With several windows it is
        that of the strongest, and the others' penalties change in proportion.
    ``n_sources`` : float | None
        Chooses ``alpha`` to give this many active vertices per subject on average.
    ``spread`` : float
        The distance, in metres, at which moving a source towards those of the other
        subjects costs as much as creating it. The default is 0.02.
    ``q`` : 0.5 | 1
        The exponent of the penalty. 0.5 (default) is sparser; 1 is convex.
    ``signed`` : bool
        False (default) solves the whole window at once, for any orientations. True
        solves each sample alone and asks subjects to agree in polarity, as in the
        paper; it needs fixed orientations.

    ``"lasso"``, ``"group_lasso"`` and ``"dirty"`` take ``alpha``, ``n_sources`` and
    ``q`` too. Their ``q`` is 1 by default. ``"dirty"`` also takes:

    ``beta`` : "auto" | float
        The price of a source of one subject alone, as a fraction in (0, 1] of that of a
        shared one. ``"auto"`` (default) is the inverse fourth root of the group's size.

    ``"roi_lasso"`` (Lim et al., 2017) takes:

    ``labels`` : list of mne.Label | list of list of mne.Label
        The regions, on the template, or for each subject on its own surface and in the
        same order. They may overlap. There is no activity outside them.
    ``alpha`` : "auto" | float
        As above. ``"auto"`` (default) minimises the generalised cross-validation error.
    ``ridge`` : "auto" | float
        The weight of a squared norm, relative to the mean squared gain.
    ``n_components`` : int
        The number of principal components per region. The default is 5.
    ``l1_ratio`` : float
        The share of the penalty, from 0 (default) to 0.99, that makes activity sparse
        within a region. Above 0, sources take the place of the components.

    The samplers (``"dipoles"``, ``"lp"``, and ``"hmne"`` with ``inference="gibbs"``)
    take:

    ``n_chains`` : int
        The number of chains, which run in parallel: 4 for ``"dipoles"``, else 2.
    ``n_samples`` : int
        The draws kept per chain, after burn-in: 40, 1000 and 300 by default.
    ``random_state`` : int | numpy.random.Generator | None
        The seed. ``fit_group_inverse`` reports the one that was used.

    ``"hmne"`` (Nummenmaa, 2008) takes:

    ``shared`` : bool
        Whether the group shares the precisions (default), or each subject has its own.
    ``gamma0`` : float
        The shape of their Gamma prior. The default, 0.01, is sparse; large values give
        the minimum norm.
    ``alpha0`` : "auto" | float
        Their prior mean, in 1 / (A m)² per temporal component. With ``"auto"``, all
        sources at rest together add a hundredth to the noise.
    ``prior`` : source estimate | None
        A non-negative map on the template, from fMRI say. It raises the prior variance,
        up to 100 times at its peak; ``gamma0`` says how firmly.
    ``inference`` : "vb" | "gibbs"
        Variational Bayes (default), or Gibbs sampling.

    ``"msp"`` takes ``shared``, and ``n_patches`` per hemisphere (default 256).
    ``"gala"`` takes ``n_modes``, the spatial modes kept per subject (by default 1200
    over the number of subjects, and at least 20). ``"champagne"``, ``"iid"``,
    ``"coh"``, ``"ebb"``, ``"cmem"`` and ``"dipole_scan"`` take nothing.

    ``"lcmv"`` takes ``data_covs``, the covariance of single trials for each subject or
    for all, and ``reg`` (default 0.05), as in :func:`mne.beamformer.make_lcmv`. The
    other linear methods take ``lambda2`` (default 1/9), as in
    :func:`mne.minimum_norm.apply_inverse`.
    """
    result = solve(
        evokeds,
        inv,
        method,
        window,
        pick_ori,
        device,
        n_jobs,
        method_params,
        residuals=return_residual,
        details=False,
    )
    return (result.stcs, result.residuals) if return_residual else result.stcs


@mne.verbose
def fit_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "mwe",
    *,
    window: Any = "auto",
    pick_ori: str | None = None,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> GroupInverseResult:
    """Estimate a group's sources, and return diagnostics with them.

    This is the same solve as :func:`apply_group_inverse`, which describes the
    parameters in full.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, an Evoked or a list of conditions.
    inv : GroupInverse
        The operator.
    method : str
        The method.
    window : "auto" | None | float | list of tuple
        The time windows.
    pick_ori : None | "normal" | "vector"
        What to keep of the currents' orientations.
    device : "auto" | "cpu" | "cuda"
        Where to compute.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters.

    Returns
    -------
    result : GroupInverseResult
        The estimates, the group's map, the residuals, and how the solve went.
    """
    return solve(
        evokeds,
        inv,
        method,
        window,
        pick_ori,
        device,
        n_jobs,
        method_params,
        residuals=True,
        details=True,
    )
