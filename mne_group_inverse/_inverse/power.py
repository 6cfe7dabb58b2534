"""Localising power, from covariances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._methods import Convergence, Fit, Problem, Recording, Schedule, make_recording
from .._operator import GroupInverse, SubjectModel, group_of
from .._solvers.contrast import (
    common_part,
    count_samples,
    matrix_power,
    whiten_background,
)
from .._utils import check_option, warn
from .covariances import GroupCovariances, read_covariances
from .estimates import TimeAxis, make_stc
from .filters import SubjectPriors, combine_priors
from .nesting import flatten
from .origin import mark_origin
from .request import Request

_MAX_AXES = 64
# Beyond so many samples the errors of a head model matter more than those of sampling.
_LEAST_SAMPLES, _MOST_SAMPLES = 2.0, 1000.0
_COPIES = 1e9
_CLEAR_CHANGE = (
    5.0  # standard errors: the best of some hundred places rarely gets there
)


@dataclass
class SubjectPower:
    """A subject's (source, orient, column) for a root of each covariance."""

    sources: np.ndarray
    roots: list[np.ndarray]  # (channel, column)
    currents: list[np.ndarray]
    values: list[np.ndarray]  # the currents, or the method's statistics
    n_samples: float = np.inf  # independent ones, in each covariance

    @property
    def largest_change(self) -> float:
        """The most that a source's power departs from the last, in standard errors."""
        powers = np.array([(x**2).sum(axis=(1, 2)) for x in self.currents])
        logs = np.log(powers[:, powers.all(axis=0)])
        return np.abs(logs[:-1] - logs[-1]).max(initial=1e-9) * self.n_samples**0.5 / 2


@mne.verbose
def apply_group_inverse_cov(
    covs: Any,
    inv: GroupInverse,
    method: str = "champagne",
    *,
    baseline: Any = None,
    pick_ori: str | None = None,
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
    pick_ori : None | "normal"
        None adds up the power of all orientations.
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
    request = Request.of(method, method_params, device=device, n_jobs=n_jobs)
    check_option(pick_ori, (None, "normal"), "pick_ori")
    data = read_covariances(covs, baseline, group_of(inv))
    if pick_ori == "normal" and "volume" in data.group.loose:
        raise ValueError("Volume sources have no normal. Use pick_ori=None.")
    logger.info("Computing %s power for %d subjects", request.method.name, len(inv))
    subjects, convergence = solve_power(data, request)
    if not convergence.converged:
        warn(f"The solver did not converge. {convergence.advice}")
    if empty := [s for s, power in enumerate(subjects) if not len(power.sources)]:
        warn(f"{data.group.label_all(empty)}: no source stands out of the noise.")
    elif data.has_baseline and (
        np.median([power.largest_change for power in subjects]) < _CLEAR_CHANGE
    ):
        warn(
            "In most subjects, no change in power exceeds the sampling error, so their "
            "maps may show noise alone. Test them, or use more trials."
        )
    powers = to_estimates(data, subjects, pick_ori)
    mark_origin(flatten(powers), request.method.with_params(request.params))
    return powers


def to_estimates(
    data: GroupCovariances, subjects: list[SubjectPower], pick_ori: str | None
) -> Any:
    """Square the estimates, take off the baseline's, and nest them like the input."""
    stcs = []
    for index, power in enumerate(subjects):
        sources = data.group.subjects[index].sources
        maps = np.zeros((len(power.values), sources.n_rows, 1))
        for total, values in zip(maps, power.values, strict=True):
            if pick_ori == "normal" and values.shape[1] == 3:
                values = sources.normals[power.sources, None] @ values
            total[sources.rows[power.sources], 0] = (values**2).sum(axis=(1, 2))
        if not np.isfinite(maps).all():
            raise FloatingPointError(
                f"{data.group.label(index)}: the power overflowed."
            )
        maps = maps[:-1] - maps[-1] if data.has_baseline else maps
        stcs.append([make_stc(one, sources, TimeAxis(0.0, 1.0, 1)) for one in maps])
    return data.nested.restore(stcs)


def solve_power(
    data: GroupCovariances, request: Request
) -> tuple[list[SubjectPower], Convergence]:
    """Run a method on roots of the covariances, as if their columns were samples."""
    method = request.method
    is_learned = method.schedule is Schedule.ALL_WINDOWS
    if not (is_learned or method.trusts_covariance):
        raise ValueError(
            f'Method {method.name!r} needs Evokeds. For covariances, use "champagne".'
        )
    models, recordings, roots, counts = [], [], [], []
    for model, matrices, factor in zip(
        data.group.subjects, data.matrices, data.unit_factors, strict=True
    ):
        count = 1.0
        if is_learned:
            whitener, count = _whiten(model, matrices)
            counts.append(count)
            count = float(np.clip(count, _LEAST_SAMPLES, _MOST_SAMPLES))
            model = data.group.rewhiten(model, whitener)
        roots.append([_root(model, matrix) for matrix in matrices])
        models.append(model)
        recordings.append(
            replace(record_roots(model, roots[-1], count), unit_factor=factor)
        )

    def collect(
        _: Problem, fits: Iterator[Fit]
    ) -> tuple[list[SubjectPower], Convergence]:
        fit, subjects = next(fits), []
        for model, columns, estimate in zip(models, roots, fit.subjects, strict=True):
            if is_learned:
                priors = SubjectPriors(estimate.priors, 1.0, None, 0.0)
                subjects.append(_apply_common_filter(model, priors, columns))
                subjects[-1].n_samples = counts[len(subjects) - 1]
                continue
            shown = (
                estimate.currents
                if estimate.statistics is None
                else estimate.statistics
            )
            currents, values = (
                np.split(x / np.sqrt(columns[0].shape[1]), len(columns), axis=2)
                for x in (estimate.currents, shown)
            )
            subjects.append(SubjectPower(estimate.sources, columns, currents, values))
        return subjects, fit.convergence

    windows = [(k, k + 0.5) for k in range(len(data.matrices[0]))]
    request = replace(request, window=windows, is_detailed=is_learned)
    return request.run(replace(data.group, subjects=models), recordings, collect)


def even_axes(model: SubjectModel, axes: np.ndarray) -> np.ndarray:
    """Span the same (axis, channel), with equal weights for the channels of a type."""
    scale = model.noise_deviations
    return np.linalg.svd(axes * scale, full_matrices=False)[2] / scale


def _whiten(
    model: SubjectModel, matrices: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """Whiten what is no source, and count the independent samples.

    The operator's whitener is not used: a noise covariance from a baseline holds the
    very rhythms that are sought.
    """
    axes = even_axes(model, model.whitener)
    gain = model.plain_gain(axes)
    spectrum, rotation = np.linalg.eigh(gain.T @ gain)
    # Fewer axes need fewer samples, and the strong ones hold the sources.
    spectrum, axes = spectrum[::-1][:_MAX_AXES], (rotation.T @ axes)[::-1][:_MAX_AXES]
    reduced = [axes @ matrix @ axes.T for matrix in matrices]
    common, count = common_part(reduced) if len(reduced) > 1 else (reduced[0], np.inf)
    if count > _COPIES:  # no scatter between matrices tells the count
        weak = model.whitener[len(model.whitener) // 2 :][:_MAX_AXES]
        count = count_samples(weak @ matrices[0] @ weak.T)
    return whiten_background(common, spectrum) @ axes, count


def _root(model: SubjectModel, matrix: np.ndarray) -> np.ndarray:
    """Factor a (channel, channel), whose types of channels differ hugely in size."""
    scale = model.noise_deviations
    return scale[:, None] * matrix_power(matrix / np.outer(scale, scale), 0.5)


def record_roots(
    model: SubjectModel, roots: list[np.ndarray], count: float
) -> Recording:
    """Lay the roots out in time, a second apart."""
    length, n_roots = roots[0].shape[1], len(roots)
    times = [k + np.linspace(0, 0.5, length) for k in range(n_roots)]
    samples = [root * np.sqrt(length) for root in roots]
    steps = [0.5 / length] * n_roots
    recording = make_recording(samples, [1.0] * n_roots, times, steps, model.whitener)
    return replace(recording, autocorrelation=np.ones(1), worth=count / length)


def _apply_common_filter(
    model: SubjectModel, priors: SubjectPriors, roots: list[np.ndarray]
) -> SubjectPower:
    fitted = combine_priors(model, priors, np.full(len(roots), 1 / len(roots)))
    filters = fitted.estimator.filters.reshape(len(model.sources), model.n_orient, -1)
    sources = np.flatnonzero(filters.any(axis=(1, 2)))
    currents = [filters[sources] @ (fitted.whitener @ root) for root in roots]
    return SubjectPower(sources, roots, currents, currents)
