"""The public ways to estimate power."""

from collections.abc import Hashable, Mapping
from typing import Any

import mne
import numpy as np

from .._data.subjects import unnest
from .._operator.group_inverse import GroupInverse, metadata_of
from .._utils.arguments import check_number, check_type
from .covariances import read_covariances
from .fit import check_inputs, fit_group_inverse, make_request, solve
from .result import GroupInverseResult

Span = tuple[float, float]


@mne.verbose
def fit_group_power(
    epochs: Any,
    inv: GroupInverse,
    bands: Mapping[Hashable, Span],
    times: Mapping[Hashable, Span],
    *,
    baseline: Span | None = None,
    method: str = "champagne",
    verbose: bool | str | int | None = None,
    **options: Any,
) -> dict[Hashable, GroupInverseResult]:
    """Estimate a group's power in several bands and at several times.

    Each band is solved as by :func:`apply_group_inverse_cov`, with one filter for all
    of a subject's times and conditions. See :doc:`/power`.

    Parameters
    ----------
    epochs : list of mne.Epochs | dict
        For each subject, its trials, or several conditions in a list or a dict. They
        are filtered here, by MNE's Butterworth filter, so leave about three periods of
        the lowest frequency to either side of the times. The evoked response stays in,
        unless you call :meth:`mne.Epochs.subtract_evoked` first.
    inv : GroupInverse
        The operator.
    bands : dict
        For each name, the lowest and highest frequency in Hz.
    times : dict
        For each name, the first and last time in seconds.
    baseline : tuple | None
        The times at rest. They are pooled over the conditions.
    method : str
        The method.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.
    **options
        Further arguments of :func:`fit_group_inverse`, such as ``relative``.

    Returns
    -------
    results : dict of GroupInverseResult
        One for each band. Its conditions have the names of ``times``; or, if the trials
        have conditions too, names such as ``"left/late"``.

    Examples
    --------
    >>> bands = {"alpha": (8, 12), "beta": (14, 26)}
    >>> times = {"early": (0.0, 0.15), "late": (0.15, 0.29)}
    >>> results = mgi.fit_group_power(induced, inv, bands, times, baseline=(-0.3, 0))
    >>> list(results["beta"].stcs[0])
    ['early', 'late']
    """
    group = metadata_of(inv)
    nested = unnest(epochs, group, mne.BaseEpochs, "epochs", "Epochs")
    bands, times = _check_spans(bands, "bands", 0), _check_spans(times, "times")
    rest = None if baseline is None else _check_span(baseline, "baseline")
    prefixes = [f"{name}/" for name in nested.condition_names]
    prefixes = prefixes if len(prefixes) > 1 else [""]
    covs: dict[Hashable, list] = {band: [] for band in bands}
    rests: dict[Hashable, list] = {band: [] for band in bands}
    for index, conditions in enumerate(nested.items):
        with group.prefix_errors(index):
            for band, limits in bands.items():
                passed = [_band_pass(trials, limits) for trials in conditions]
                covs[band].append(
                    {
                        f"{prefix}{name}": _covariance([trials], span)
                        for prefix, trials in zip(prefixes, passed, strict=True)
                        for name, span in times.items()
                    }
                )
                if rest is not None:
                    rests[band].append(_covariance(passed, rest))
    restore = nested.subjects.restore
    return {
        band: fit_group_inverse(
            restore(covs[band]),
            inv,
            method,
            baseline=None if rest is None else restore(rests[band]),
            **options,
        )
        for band in bands
    }


def _check_spans(spans: Any, name: str, low: float = -np.inf) -> dict[Hashable, Span]:
    check_type(spans, Mapping, name, "a dict with a pair of numbers for each name")
    if not spans:
        raise ValueError(f"{name} is empty.")
    return {k: _check_span(span, f"{name}[{k!r}]", low) for k, span in spans.items()}


def _check_span(span: Any, name: str, low: float = -np.inf) -> Span:
    if np.shape(span) != (2,):
        raise ValueError(f"{name} must be a pair of numbers, not {span!r}.")
    start = check_number(span[0], f"The start of {name}", low, above=True)
    return start, check_number(span[1], f"The end of {name}", start, above=True)


def _band_pass(trials: mne.BaseEpochs, limits: Span) -> mne.BaseEpochs:
    with mne.use_log_level("warning"):
        trials = trials.copy().load_data()
        if not len(trials):
            raise ValueError("no epoch is left.")
        return trials.pick("data", exclude=()).filter(*limits, method="iir")


def _covariance(conditions: list[mne.BaseEpochs], span: Span) -> mne.Covariance:
    """Average the outer products of all samples in a span."""
    info, samples = conditions[0].info, []
    for trials in conditions:
        times, slack = trials.times, 0.5 / trials.info["sfreq"]
        if span[0] < times[0] - slack or span[1] > times[-1] + slack:
            raise ValueError(
                f"the epochs run from {times[0]:g} to {times[-1]:g} s, and so do not "
                f"hold the times from {span[0]:g} to {span[1]:g} s."
            )
        inside = (times > span[0] - slack) & (times <= span[1] + slack)
        samples.extend(trials.get_data(info.ch_names)[..., inside])
    data = np.hstack(samples)
    count, parts = data.shape[1], (info.ch_names, info["bads"], info["projs"])
    return mne.Covariance(data @ data.T / count, *parts, count, verbose=False)


@mne.verbose
def apply_group_inverse_cov(
    covs: Any,
    inv: GroupInverse,
    method: str = "champagne",
    *,
    baseline: Any = None,
    relative: bool = False,
    pick_ori: str | None = None,
    correct: bool = True,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **method_params: Any,
) -> Any:
    """Estimate the power of a group's induced or resting activity.

    Parameters
    ----------
    covs : list of (mne.Covariance | mne.time_frequency.CrossSpectralDensity)
        For each subject, the covariance of band-passed single trials or of raw data, or
        a list of conditions; or dicts or paths, as for :func:`apply_group_inverse`. A
        cross-spectral density is averaged over its frequencies.
    inv : GroupInverse
        The operator.
    method : str
        ``"champagne"``, or for comparison ``"MNE"``, ``"dSPM"``, ``"sLORETA"``,
        ``"eLORETA"`` or ``"lcmv"``.
    baseline : list | None
        For each subject, the same at rest. Power that rises from it and power that
        falls are both found. Without one, sources are what stands out of even activity
        all over the brain.
    relative : bool
        Whether to give the change from the baseline in decibels. Deep and shallow
        sources then look alike, but their peaks are broader. See :doc:`/power`.
    pick_ori : None | "normal"
        None adds up the power of all orientations.
    correct : bool
        Whether to correct the faults that the checks find.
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
    powers : list
        Source estimates with one sample, nested like ``covs``. They are in (A m)², per
        Hz for cross-spectral densities, except for the methods that have no unit. The
        baseline's power is taken off, so a fall is negative. One filter serves all of a
        subject's conditions and its baseline.

    See Also
    --------
    fit_group_inverse
    fit_group_power
    make_inverse_operators
    mne.minimum_norm.apply_inverse_cov

    Examples
    --------
    >>> active = [mne.compute_covariance(epochs, tmin=0.1) for epochs in induced]
    >>> rest = [mne.compute_covariance(epochs, tmax=-0.1) for epochs in induced]
    >>> changes = mgi.apply_group_inverse_cov(active, inv, baseline=rest)
    >>> changes[0].data.shape
    (324, 1)
    """
    request = make_request(
        method,
        method_params,
        pick_ori=pick_ori,
        correct=correct,
        device=device,
        n_jobs=n_jobs,
        relative=relative,
    )
    nested, data = read_covariances(covs, baseline, metadata_of(inv))
    return solve(check_inputs(nested, data, inv, request), inv, request).stcs
