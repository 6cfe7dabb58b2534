"""The public ways to solve."""

from typing import Any

import mne

from .._operator.group_inverse import GroupInverse, metadata_of
from .join.result import GroupInverseResult
from .read.covariances import read_data
from .read.inputs import Evokeds, read_evokeds
from .request import make_request
from .solve import check_inputs, solve


@mne.verbose
def apply_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "champagne",
    *,
    window: Any = "auto",
    pick_ori: str | None = None,
    return_residual: bool = False,
    correct: bool = True,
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
        One of :doc:`/methods`, in any letter case. The default, ``"champagne"``, is the
        most accurate on whole epochs.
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
    correct : bool
        Whether to correct the faults that the checks find, such as noisy channels or a
        lost number of trials. They are reported either way. See :doc:`/mishaps`.
    device : "auto" | "cpu" | "cuda"
        Where to compute. ``"auto"`` takes a GPU if one works, has the memory and suits
        the method, and otherwise logs why not.
    n_jobs : int | None
        The number of cores, as in :class:`joblib.Parallel`. None uses all, unless
        :class:`joblib.parallel_config` says otherwise; that can also send independent
        subjects, samples and chains to a cluster, or spread a joint solve over it
        (:doc:`/hardware`).
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **method_params
        The method's parameters. :func:`describe_method` lists them.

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
    describe_method

    Examples
    --------
    Whole epochs, at the defaults:

    >>> stcs = mgi.apply_group_inverse(evokeds, inv)
    >>> len(stcs), stcs[0].subject
    (3, 'sub-01')

    Two conditions of each subject, with the currents normal to the cortex:

    >>> pairs = [[evoked, evoked.copy().crop(0.002)] for evoked in evokeds]
    >>> stcs = mgi.apply_group_inverse(pairs, inv, pick_ori="normal")
    >>> first, second = stcs[0]
    """
    request = make_request(
        method,
        method_params,
        window=window,
        pick_ori=pick_ori,
        correct=correct,
        device=device,
        n_jobs=n_jobs,
        wants_residuals=return_residual,
    )
    inputs = check_inputs(*read_evokeds(evokeds, metadata_of(inv)), inv, request)
    result = solve(inputs, inv, request)
    return (result.stcs, result.residuals) if return_residual else result.stcs


@mne.verbose
def fit_group_inverse(
    evokeds: Evokeds,
    inv: GroupInverse,
    method: str = "champagne",
    *,
    baseline: Any = None,
    relative: bool = False,
    window: Any = "auto",
    pick_ori: str | None = None,
    correct: bool = True,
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
        For each subject, an Evoked or a list of conditions. Covariances are solved as
        by :func:`apply_group_inverse_cov`.
    inv : GroupInverse
        The operator.
    method : str
        The method.
    baseline : list | None
        For covariances, each subject's at rest.
    relative : bool
        Whether to give the change from that in decibels.
    window : "auto" | None | float | list of tuple
        The time windows.
    pick_ori : None | "normal" | "vector"
        What to keep of the currents' orientations.
    correct : bool
        Whether to correct the faults that ``result.findings`` lists.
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

    Examples
    --------
    >>> result = mgi.fit_group_inverse(evokeds, inv)
    >>> result.converged
    True
    >>> again = mgi.apply_group_inverse(evokeds, inv, **result.params)
    """
    request = make_request(
        method,
        method_params,
        window=window,
        pick_ori=pick_ori,
        correct=correct,
        device=device,
        n_jobs=n_jobs,
        wants_residuals=True,
        is_detailed=True,
        relative=relative,
    )
    nested, data = read_data(evokeds, baseline, metadata_of(inv))
    return solve(check_inputs(nested, data, inv, request), inv, request)
