"""The table of a comparison between methods."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import mne
import numpy as np
from scipy.linalg import qr

from .._backends.cpu import NumbaBackend
from .._data.estimates import amplitude
from .._data.subjects import Evokeds, GroupData, Nested
from .._methods.evidence import estimate_free_energy
from .._methods.fit import SubjectFit
from .._methods.method import Request
from .._methods.power import even_axes
from .._methods.problem import Problem
from .._operator.group_inverse import GroupInverse, group_of
from .._operator.models import Group, SubjectModel, make_subject_model
from .._operator.sensors import Sensors
from .._utils.arguments import check_count, check_type
from .._utils.findings import html_table
from .._utils.parallel import count_cores, run_jobs
from .convert import Solved
from .covariances import power_misfit
from .fit import (
    Inputs,
    check_inputs,
    check_request,
    fit_on_gpu,
    fit_subjects,
    make_request,
    pose_corrected,
    read_data,
    solve,
)
from .morph import check_estimates

#: Each column's heading and format.
COLUMNS = {
    "free_energy": ("Free energy", "{:.1f}"),
    "held_out_error": ("Held-out error", "{:.2%}"),
    "explained_variance": ("Explained", "{:.1%}"),
    "n_sources": ("Sources", "{:.1f}"),
    "time": ("Time (s)", "{:.1f}"),
    "converged": ("Converged", "{}"),
}


@dataclass(repr=False, eq=False)
class MethodComparison:
    """What :func:`compare_methods` returns. Each array has a value per method.

    Attributes
    ----------
    methods : list of str
        The methods' names, with any numbers or text among their parameters.
    free_energy : ndarray
        The sum over subjects of :func:`metrics.free_energy`, in nats. Higher is better.
    held_out_error : ndarray
        The share of the whitened data on held-out sensors that is not predicted, on
        average over subjects. Lower is better; noise alone gives about 1.
    explained_variance : ndarray
        The share that is explained when all sensors are used, on average.
    n_sources : ndarray
        The mean number of vertices above a tenth of their subject's peak RMS.
    time : ndarray
        The seconds that the solve on all sensors took.
    converged : ndarray of bool
        Whether that solve and those of all folds converged.
    stcs : list
        Each method's estimates from all sensors.
    """

    methods: list[str]
    free_energy: np.ndarray
    held_out_error: np.ndarray
    explained_variance: np.ndarray
    n_sources: np.ndarray
    time: np.ndarray
    converged: np.ndarray
    stcs: list[Any]

    def to_data_frame(self) -> Any:
        """Export the table.

        Returns
        -------
        table : pandas.DataFrame
            A row per method.
        """
        import pandas

        columns = {name: getattr(self, name) for name in COLUMNS}
        return pandas.DataFrame(columns, pandas.Index(self.methods, name="method"))

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        )

    def _repr_html_(self) -> str:
        headings, *rows = self._cells()
        return html_table([dict(zip(headings, row, strict=True)) for row in rows])

    def _cells(self) -> list[list[str]]:
        rows = [["Method", *(heading for heading, _ in COLUMNS.values())]]
        for row, method in enumerate(self.methods):
            cells = (
                form.format(getattr(self, name)[row])
                for name, (_, form) in COLUMNS.items()
            )
            rows.append([method, *cells])
        return rows


# Comparing methods on data whose sources are unknown.

Params = dict[str, Any]
_ACTIVE = 0.1  # of a subject's peak


@mne.verbose
def compare_methods(
    evokeds: Evokeds,
    inv: GroupInverse,
    methods: Sequence[str | tuple[str, Params]] | Mapping[str, Params],
    *,
    baseline: Any = None,
    n_folds: int = 4,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> MethodComparison:
    """Solve with several methods, and score each without knowing the true sources.

    Parameters
    ----------
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        For each subject, an Evoked or a list of conditions. Covariances or
        cross-spectral densities are solved as by :func:`apply_group_inverse_cov`; the
        errors are then those of the whitened covariances.
    inv : GroupInverse
        The operator.
    methods : list of (str | tuple) | dict
        Names of methods, or pairs such as ``("mwe", {"q": 1})``, or a dict from names
        to parameters. ``"window"`` may be one of them.
    baseline : list | None
        For covariances, each subject's at rest.
    n_folds : int
        The sensors are dealt into this many folds. Each is held out in turn, and every
        method is solved and tuned again without it.
    device : "auto" | "cpu" | "cuda"
        Where to compute, as in :func:`apply_group_inverse`.
    n_jobs : int | None
        The number of cores, as in :func:`apply_group_inverse`. Folds run in parallel.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    comparison : MethodComparison
        The table.

    See Also
    --------
    metrics.free_energy
    viz.plot_comparison

    Examples
    --------
    >>> comparison = mgi.compare_methods(evokeds, inv, ["champagne", "MNE"], n_folds=2)
    >>> comparison.methods[comparison.held_out_error.argmin()]
    'champagne'
    """
    n_cores, group = count_cores(n_jobs), group_of(inv)
    options: Params = {"device": device, "n_jobs": n_cores}
    names, requests = [], []
    for name, given in _read_methods(methods):
        params = dict(given)
        window = params.pop("window", "auto")
        requests.append(make_request(name, params, window=window, **options))
        names.append(_describe(requests[-1].method.name, given))
    least = min(len(model.whitener) for model in group.subjects)
    if check_count(n_folds, "n_folds", 2) > least:
        raise ValueError(f"n_folds must be at most the least rank, {least}.")
    nested, data = read_data(evokeds, baseline, group)
    for request in requests:
        check_request(data, request)
    whole, inputs = pose_for_scores(nested, data, n_cores)
    results, seconds, known = [], [], list(inputs.findings)
    for request in requests:
        start = time.perf_counter()
        results.append(solve(inputs, GroupInverse(group), request, known))
        known += results[-1]._findings
        seconds.append(time.perf_counter() - start)
    jobs = [(whole, requests, index, n_folds) for index in range(n_folds)]
    folds = run_jobs(_try_fold, jobs, n_cores, progress="Folds", share_inputs=True)
    misfits, converged = map(np.array, zip(*folds, strict=True))
    errors, totals = misfits.sum(axis=0).T
    powers = [source_powers(result.stcs, group, data.is_power) for result in results]
    return MethodComparison(
        methods=names,
        free_energy=free_energies(powers, whole).sum(axis=1),
        held_out_error=np.mean(errors / np.maximum(totals, 1e-300), axis=0),
        explained_variance=np.array([r.explained_variance.mean() for r in results]),
        n_sources=np.array([np.mean(list(map(_count_sources, p))) for p in powers]),
        time=np.array(seconds),
        converged=np.vstack([converged, [r.converged for r in results]]).min(axis=0),
        stcs=[r.stcs for r in results],
    )


def pose_for_scores(
    nested: Nested, data: GroupData, n_jobs: int | None
) -> tuple[Problem, Inputs]:
    """Correct the data, since all methods must be scored against the same noise."""
    request = make_request("champagne", {}, n_jobs=n_jobs)
    inputs = check_inputs(nested, data, GroupInverse(data.group), request)
    with NumbaBackend(count_cores(n_jobs)) as cpu:
        return pose_corrected(inputs.data, cpu, learns=False), inputs


def source_powers(stcs: Any, group: Group, is_power: bool = False) -> list[np.ndarray]:
    """Sum the power of each subject's sources over times and conditions."""
    nested, exponent = check_estimates(stcs, group), 1 if is_power else 2
    return [
        np.sum([amplitude(stc) ** exponent for stc in stcs], 0)[model.sources.indices]
        for model, stcs in zip(group.subjects, nested.items, strict=True)
    ]


def free_energies(powers: list[list[np.ndarray]], problem: Problem) -> np.ndarray:
    """Compute the free energy of each (estimate, subject), from its source powers."""
    jobs = [job for maps in powers for job in zip(problem.subjects, maps, strict=True)]
    energies = list(problem.run_jobs(estimate_free_energy, jobs))
    return np.reshape(energies, (len(powers), -1))


def _count_sources(power: np.ndarray) -> int:
    return int((power > _ACTIVE**2 * power.max()).sum())


def _read_methods(methods: Any) -> list[tuple[str, Params]]:
    what = 'a list such as ["mwe", ("dSPM", {"lambda2": 1})]'
    entries = list(methods.items()) if isinstance(methods, Mapping) else methods
    check_type(entries, (list, tuple), "methods", what)
    pairs: list[Any] = [
        (entry, {}) if isinstance(entry, str) else entry for entry in entries
    ]
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], dict)
        for pair in pairs
    ):
        raise ValueError(f"methods must be {what}.")
    return pairs


def _describe(name: str, params: Params) -> str:
    shown = (f"{key}={value!r}" for key, value in params.items() if np.isscalar(value))
    return ", ".join([name, *shown])


def _try_fold(
    whole: Problem, requests: list[Request], index: int, n_folds: int
) -> tuple[np.ndarray, list[bool]]:
    """Find (method, subject, 2): the held-out error, and the held-out data's energy."""

    @cache
    def get_fold(is_evened: bool) -> Fold:
        group = whole.data.group
        if is_evened:  # or the noise covariance would whiten the virtual sensors
            rewhiten = group.weighting.rewhiten
            models = [rewhiten(model, even_axes(model)) for model in group.subjects]
            group = replace(group, subjects=models)
        return make_fold(group, index, n_folds)

    outcomes = []
    for request in requests:
        fold = get_fold(whole.data.is_power and not request.method.uses_given_noise)
        outcomes.append(_try_method(whole, request, fold))
    misfits, converged = zip(*outcomes, strict=True)
    if not np.isfinite(misfits).all():
        raise FloatingPointError("An estimate without some sensors is not finite.")
    return np.array(misfits), list(converged)


def _try_method(
    whole: Problem, request: Request, fold: Fold
) -> tuple[list[tuple[float, float]], bool]:
    data = whole.data
    if adapt := request.method.fold:
        params = adapt(request.params, whole, fold.restrict_covariance)
        request = replace(request, params=params)
    subjects = [
        replace(
            subject,
            arrays=[kept @ array for array in subject.arrays],
            whitener=None,  # the fold's sensors have the corrections
            given_nave=None,
        )
        for kept, subject in zip(fold.kept, data.subjects, strict=True)
    ]
    rest = replace(data, group=fold.group, subjects=subjects)
    score = partial(_held_out_misfit, whole, fold)
    with NumbaBackend(request.n_jobs) as cpu:
        on_gpu = fit_on_gpu(rest, cpu, request, score)
        fit, misfits = on_gpu or fit_subjects(rest, cpu, request, score)
    return misfits, fit.convergence.converged


def _held_out_misfit(
    whole: Problem, fold: Fold, solved: Solved, fit: SubjectFit
) -> tuple[float, float]:
    index = solved.subject.number
    model, observed = whole.data.group.subjects[index], whole.observations[index]
    if whole.data.is_power:
        return power_misfit(model, whole.data, index, fit, fold.kept[index])
    residual = observed.data - model.predict(fit.sources, fit.currents)
    error, total = (
        float(((fold.held_out[index] @ fields) ** 2 * observed.nave).sum())
        for fields in (residual, observed.data)
    )
    return error, total


# Holding sensors out.
#
# Projections and correlated noise mix the sensors. So the part of the whitened data
# that some sensors can affect is held out, and the rest is given to the methods as
# virtual sensors. The two parts' noise is independent.


@dataclass
class Fold:
    """A group on virtual sensors, and each subject's (virtual, real) matrices."""

    group: Group
    kept: list[np.ndarray]
    held_out: list[np.ndarray]

    def restrict_covariance(self, subject: int, matrix: np.ndarray) -> mne.Covariance:
        """Take a (channel, channel) of the real sensors to the virtual ones."""
        kept, names = self.kept[subject], self.group.subjects[subject].ch_names
        return mne.Covariance(kept @ matrix @ kept.T, names, [], [], nfree=1)


def make_fold(group: Group, index: int, n_folds: int) -> Fold:
    """Hold out one of ``n_folds`` equal shares of each subject's rank."""
    splits = {
        model: _split(group, model, index, n_folds) for model in set(group.subjects)
    }
    models, kept, held_out = zip(*map(splits.__getitem__, group.subjects), strict=True)
    return Fold(replace(group, subjects=list(models)), list(kept), list(held_out))


def _split(
    group: Group, model: SubjectModel, index: int, n_folds: int
) -> tuple[SubjectModel, np.ndarray, np.ndarray]:
    whitener, lead = model.whitener, model.lead_field
    # At a reduced rank, most sensors follow from the others: deal out the rest.
    deviations = np.sqrt(np.diag(model.sensors.noise_cov))
    independent = np.sort(qr(whitener * deviations, pivoting=True)[2][: len(whitener)])
    channels = np.random.default_rng(0).permutation(independent)[index::n_folds]
    axes = qr((whitener * deviations)[:, channels])[0]
    held_out, kept = np.split(axes.T @ whitener, [len(channels)])
    names = [f"{number:04}" for number in range(len(kept))]
    none = np.empty((0, len(kept)))
    sensors = Sensors(
        names,
        ["grad"] * len(kept),
        0,
        none,
        none,
        np.eye(len(kept)),
        {"meg": len(kept)},
    )
    gain = np.tensordot(kept, lead.pick_gain(model.sensors.ch_names), 1)
    lead = replace(lead, ch_names=names, gain=gain.astype(np.float32))
    return make_subject_model(sensors, lead, group.loose, group.depth), kept, held_out
