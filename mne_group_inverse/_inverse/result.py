"""A solve's result, and how it is made from the subjects' fits."""

from __future__ import annotations

import hashlib
import json
import platform
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial, reduce
from importlib import import_module
from itertools import chain
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from scipy import sparse

from .._backends.cpu import NumbaBackend
from .._checks.group import (
    Disagreement,
    amplitude_map,
    find_outliers,
    is_in_other_units,
    with_given_noise,
)
from .._data.estimates import (
    CURRENT,
    DECIBELS,
    OTHER_UNITS,
    POWER,
    STC_CLASSES,
    Origin,
    Stc,
    TimeAxis,
    common_axis,
    fill_stc,
    is_sparse,
    magnitudes_of,
    make_stc,
    origin_of,
    record_unit,
    sum_samples,
    whole_window,
)
from .._data.subjects import GroupData, Nested, SubjectData, axes_of, flatten
from .._methods import METHODS
from .._methods.champagne.method import SubjectPosterior
from .._methods.evidence import estimate_free_energy
from .._methods.method import Method, Request
from .._methods.problem import (
    Fit,
    GroupPrior,
    Problem,
    SourceCovariance,
    SubjectFit,
    SubjectPriors,
)
from .._methods.windows import is_listed
from .._operator.models import Group, Sources
from .._utils.arguments import check_option, check_type, open_container, read_comment
from .._utils.findings import Finding, Step
from .._utils.hdf5 import FileFormat, from_keys
from .._utils.parallel import check_memory, count_cores
from .._version import __version__
from .codec import Decoder, Encoder, Posteriors, TemplateRows

if TYPE_CHECKING:
    import pandas as pd

RESULT_FILE = FileFormat(
    title="mne_group_inverse_result",
    version=4,
    what="a group inverse result",
    writer="GroupInverseResult.save",
    remedy="Copy it again, or solve again with fit_group_inverse.",
)
# The file's keys. Public attributes keep their names anyway.
_PUBLIC = (
    "method stcs group_stc residuals explained_variance noise_scale params converged "
    "gap n_iter label_time_courses tuning_curve posterior_std free_energy probability "
    "diagnostics windows head"
)
_KEYS = {key: key for key in _PUBLIC.split()} | {
    "priors": "_priors",
    "group_prior": "_group_prior",
    "findings": "_findings",
    "subject_titles": "_titles",
    "nested": "_nested",
    "data": "_data",
    "has_baseline": "_has_baseline",
    "sensitivities": "_sensitivities",
    "asked": "_asked",
    "provenance": "_provenance",
    "steps": "_steps",
    "posteriors": "_posteriors",
    "computed": "_computed",
}


#: A fit keeps the estimates that it has made anyway, while they are this small.
_KEPT_BYTES = 256e6


class _OnDemand:
    """A result's field that is computed from its posteriors when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            return None
        if vars(result)[self.name] is None and result._posteriors is not None:
            vars(result)[self.name] = value = _COMPUTE[self.name](result)
            result._digests[self.name] = _digest(value)
        return vars(result)[self.name]

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self.name] = value


@dataclass(repr=False, eq=False, kw_only=True)
class GroupInverseResult:
    """What :func:`fit_group_inverse` returns.

    For ``"champagne"``, ``stcs``, ``posterior_std`` and ``group_stc`` are computed when
    they are first read, and only then take their memory.

    Attributes
    ----------
    method : str
        The method's name.
    stcs : list
        The estimates that :func:`apply_group_inverse` returns.
    group_stc : source estimate | list | None
        The group's map on the template, or one per condition. For ``"mwe"`` and
        ``"mtw"`` it is the barycenter: each subject's currents, moved along the
        optimal transport plan and averaged. For ``"dipoles"`` it has one sample:
        the expected share of the subjects that have a dipole at each vertex. For other
        methods it is the mean magnitude, or power. Currents are signed only with
        ``signed=True``. If the subjects' times differ, it has one sample, from the RMS
        over each epoch. It is None if the operator has no template.
    residuals : list
        What is left of the projected data on the channels that were used, as Evokeds
        nested like ``stcs``. It is None for covariances.
    explained_variance : ndarray, shape (n_subjects,)
        The fraction of each subject's whitened data that is explained, from 0 to 1; for
        covariances, of their squared entries, less the baseline's.
    noise_scale : ndarray, shape (n_subjects,)
        Each subject's noise level, as a multiple of the standard deviation that the
        covariance and ``nave`` give. It is 1 for methods that do not estimate it,
        unless the data clearly contradict that.
    params : dict
        The method's parameters, as chosen. Passing them back repeats the solve.
    converged : bool
        Whether every solve reached its tolerance. If not, there was a warning.
    gap : float | None
        The relative duality gap of the last convex solve (the largest, if there are
        several independent ones), or None if there was none.
    n_iter : int
        The number of iterations, tuning included.
    label_time_courses : list | None
        For ``"roi_lasso"``, arrays of shape (n_labels, n_times) nested like ``stcs``:
        the mean current normal to the cortex in each region, in A m. Where regions
        overlap, each has only its own share.
    tuning_curve : dict | None
        If ``alpha`` was chosen for you, the ``"alpha"`` values that were tried. With
        them comes ``"gcv"``, the generalised cross-validation error in units of the
        noise variance (of the temporal components, except for ``"roi_lasso"``), or
        ``"n_sources"`` if that was given.
    posterior_std : list | None
        For Bayesian methods, the posterior standard deviation of the currents, in A m,
        as estimates nested like ``stcs``. For magnitudes it is the square root of the
        sum of the three axes' variances. Only samplers include the uncertainty of the
        prior itself.
    free_energy : float | None
        For Bayesian methods, the group's free energy in nats; for samplers, that of
        their estimate. It compares runs of one method on the same data. To compare
        methods, use :func:`metrics.free_energy`.
    probability : list | None
        For ``"dipoles"``, an estimate with one sample per subject: the posterior
        probability of a dipole at each vertex. Its sum over a region is the expected
        number of dipoles there.
    diagnostics : dict
        With a template and several subjects, ``"subject_disagreement"``: the share of
        each one's amplitude that lies far from the others' sources (:doc:`/mishaps`).
        For samplers, ``"r_hat"``. For ``"dipoles"``, also each subject's mean
        ``"n_dipoles"``, and ``"disagreement"``: how far the chains differ, at worst, in
        the share of subjects that have a dipole within 15 mm of a place;
        ``"window_disagreement"``, the same in each window; and each window's
        ``"modes"``, with their weights (:doc:`/bayesian`). For ``"lp"``,
        the draws of ``"p"``, as (n_subjects, n_draws). For variational ``"hmne"``, the
        ``"free_energies"`` after each step. For ``"champagne"``, each window's
        ``"evidence"`` for a response, in nats.
    windows : list of tuple
        The ``(tmin, tmax)`` of each time window that was solved, in seconds.
    head : dict | None
        If the forwards are those of :func:`make_template_forward`, their
        ``"surfaces"``, ``"conductivity"``, ``"spacing"`` and ``"subjects_dir"``.

    Notes
    -----
    Methods other than ``"champagne"`` solve one window at a time. ``params`` and
    ``tuning_curve`` are then the strongest window's, and the others' penalties follow
    its ``alpha`` in proportion. ``noise_scale`` is the RMS over windows,
    ``free_energy`` the sum, and ``probability`` the largest.
    """

    method: str
    stcs: _OnDemand = _OnDemand()
    group_stc: _OnDemand = _OnDemand()
    residuals: list[Any]
    explained_variance: np.ndarray
    noise_scale: np.ndarray
    params: dict[str, Any]
    converged: bool
    gap: float | None
    n_iter: int
    label_time_courses: list[Any] | None
    tuning_curve: dict[str, np.ndarray] | None
    posterior_std: _OnDemand = _OnDemand()
    free_energy: float | None
    probability: list[Any] | None
    diagnostics: dict[str, Any]
    windows: list[tuple[float, float]] = field(default_factory=list)
    _priors: list[SubjectPriors] = field(default_factory=list)
    _group_prior: GroupPrior | None = None
    _findings: list[Finding] = field(default_factory=list)
    _titles: list[str] = field(default_factory=list)  # of the subjects
    # What it was fitted to, as corrected, for the table and the waveforms.
    _nested: Nested | None = None  # without its items
    _data: list[SubjectData] = field(default_factory=list)
    _has_baseline: bool = False
    _sensitivities: list[float] = field(default_factory=list)  # mark the operator
    _asked: dict[str, Any] = field(default_factory=dict)  # the user's parameters
    head: dict[str, Any] | None = None
    #: The software's versions and the method's remarks, as they were at the solve.
    _provenance: dict[str, Any] = field(default_factory=dict)
    _steps: list[Step] = field(default_factory=list)  # that a file of version 2 holds
    _computed: dict[Any, Any] = field(default_factory=dict)  # see ``remember``
    _posteriors: Posteriors | None = None
    #: Of the fields that were computed from those, to tell if a user changes them.
    _digests: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        held = vars(self)
        record_unit([held["stcs"], held["posterior_std"]], self.unit)
        for subject in self._in_other_units if held["stcs"] is not None else ():
            record_unit(flatten(self.stcs)[self._find_entry(subject)], OTHER_UNITS)
        has_dipoles = self.probability is not None
        record_unit(self.probability, "probability")
        unit = "share of subjects" if has_dipoles else self.unit
        record_unit(held["group_stc"], unit)

    @property
    def _in_other_units(self) -> list[Any]:
        return [one.subject for one in self._findings if one.kind == "subject_units"]

    def _find_entry(self, subject: Any) -> int:
        """Find a subject of the operator in ``stcs``, which may be a dict."""
        keys = list(map(str, (open_container(self.stcs) or (None,))[0] or ()))
        title = self._titles[subject]
        return keys.index(title) if title in keys else subject

    @property
    def unit(self) -> str:
        """The unit of the estimates: "A m", "(A m)^2", "dB", or a statistic's name."""
        if self.params.get("relative"):
            return DECIBELS
        if METHODS[self.method].is_unitless:
            return self.method
        return POWER if self._data and self._data[0].times is None else CURRENT

    @property
    def findings(self) -> pd.DataFrame:
        """What was found in the data and in the fit, and what was done about it.

        A row has the ``subject`` (``"all"`` if it is about the group), the ``kind`` of
        finding, a tuple of the ``channels`` concerned, the ``action`` that was taken
        (``"none"`` if nothing was changed), and a ``message``. Clean data give no rows.
        See :doc:`/mishaps`.
        """
        import pandas as pd

        columns = ["subject", "kind", "channels", "action", "message"]
        rows = [
            asdict(finding)
            | {
                "subject": "all"
                if finding.subject is None
                else self._titles[finding.subject]
            }
            for finding in self._findings
        ]
        return pd.DataFrame(rows, columns=columns)

    @mne.verbose
    def save(
        self,
        fname: str | PathLike,
        overwrite: bool = False,
        *,
        verbose: bool | str | int | None = None,
    ) -> None:
        """Write the whole result to an HDF5 file.

        A save that fails or is interrupted leaves an existing file as it was. The file
        holds the data, and their measurement info, with any personal data in it.

        Parameters
        ----------
        fname : path-like
            The file name, which by convention ends in ``-result.h5``.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            The logging level, as in :func:`mne.verbose`.

        See Also
        --------
        read_group_result
        """
        encode = Encoder()
        stored = {key: vars(self)[name] for key, name in _KEYS.items()}
        for name, digest in self._digests.items():
            if _digest(stored[name]) == digest:
                stored[name] = None
        estimates = [] if stored["stcs"] is None else flatten(stored["stcs"])
        origins = [list(map(origin_of, stcs)) for stcs in estimates]
        content = json.dumps(encode(stored | {"origins": origins}))
        RESULT_FILE.write(
            fname, {"content": content, "arrays": encode.arrays}, overwrite
        )

    def __repr__(self) -> str:
        return (
            f"<GroupInverseResult | {self.method}, {len(self.noise_scale)} subjects | "
            f"{np.median(self.explained_variance):.0%} explained (median)"
            f"{'' if self.converged else ' | not converged'}>"
        )


def check_operator(sensitivities: list[float], group: Group) -> None:
    """Make sure that a result's marks of its operator are those of this one."""
    marks = [model.sensitivity for model in group.subjects]
    if len(marks) != len(sensitivities) or not np.allclose(
        marks, sensitivities, 1e-6, 0
    ):
        raise ValueError("result was fitted with another operator than inv.")


def check_result(result: Any, group: Group) -> None:
    """Make sure that this is a result, and that it is of this operator."""
    check_type(result, GroupInverseResult, "result", "the result of fit_group_inverse")
    if result._sensitivities:
        check_operator(result._sensitivities, group)


@mne.verbose
def read_group_result(
    fname: str | PathLike, *, verbose: bool | str | int | None = None
) -> GroupInverseResult:
    """Read a result.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`GroupInverseResult.save`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    result : GroupInverseResult
        The result.

    Examples
    --------
    >>> result.save("group-result.h5")
    >>> mgi.read_group_result("group-result.h5").method
    'champagne'
    """
    stored = RESULT_FILE.check(fname).read_all()
    content = Decoder(stored["arrays"])(json.loads(stored["content"]))
    if "findings" not in content:
        content |= _complete_version_1(content)
    if "nested" not in content:
        content |= _complete_version_2(content)
    content = {"posteriors": None, "computed": {}} | content
    estimates = [] if content["stcs"] is None else flatten(content["stcs"])
    for pair in zip(estimates, content["origins"], strict=True):
        for stc, origin in zip(*pair, strict=True):
            if origin is not None:
                origin.mark(stc)
    return GroupInverseResult(**from_keys(content, _KEYS))


def make_origins(
    checksums: list[list[np.ndarray]],
    subjects: Sequence[SubjectData],
    method: Method,
    is_change: bool = False,
    has_widespread: bool = False,
) -> list[list[Origin]]:
    """Describe each subject's conditions. The traits suit the parameters."""
    solve = hashlib.sha256(np.hstack([*chain(*checksums)]).tobytes()).hexdigest()[:16]
    is_joint = method.is_joint and len(subjects) > 1
    traits = solve, method.name, is_joint, method.has_fixed_filter, method.uses_polarity
    return [
        [
            Origin(
                *traits,
                data.trials[k],
                checksum,
                is_change,
                has_widespread,
                data.names[k] if data.names else "",
            )
            for k, checksum in enumerate(sums)
        ]
        for sums, data in zip(checksums, subjects, strict=True)
    ]


def _complete_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Find its estimates' origins, and say that what was corrected is not known."""
    stcs, residuals = flatten(content["stcs"]), flatten(content["residuals"])
    subjects = [SubjectData([], [], trials=[e.nave for e in x]) for x in residuals]
    traits = METHODS[content["method"]].with_params(content["params"])
    checksums = [list(map(sum_samples, conditions)) for conditions in stcs]
    message = "The file has no record of corrections. Solve again to get one."
    return {
        "origins": make_origins(checksums, subjects, traits),
        "findings": [Finding("not_recorded", message, "unknown", is_warning=False)],
        "subject_titles": [],
        "data": [],
        "sensitivities": [],
        "steps": [],
        "asked": {},
        "provenance": {},
        "has_baseline": False,
        "head": None,
    }


def _complete_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Name its conditions. Its data are as given, so ``read_back`` checks them."""
    origins = flatten(content["origins"])
    # Such conditions were solved in the order that they were given in.
    is_mixed = any(found.kind == "condition_order" for found in content["findings"])
    if content["residuals"] is not None and not is_mixed:
        for marks, evokeds in zip(origins, flatten(content["residuals"]), strict=True):
            for k, evoked in enumerate(evokeds):
                marks[k] = replace(marks[k], condition=read_comment(evoked))
    return {"origins": origins, "nested": None}


# Turning one subject's fit into MNE's estimates and its diagnostics.

_WORKING_COPIES = 4  # as measured


class Solved(NamedTuple):
    """What the estimates of the subjects at hand are made from."""

    operator: Group  # before any correction
    problem: Problem
    fit: Fit
    request: Request


@dataclass
class SubjectOutput:
    """A subject's part of a result. Lists have an item for each condition."""

    stcs: list[Stc]  # none if they are large, and a posterior can give them
    checksums: list[np.ndarray]
    explained: float  # a fraction of the whitened data's power
    power: float  # of the whitened data, summed over the axes
    n_active: int  # its sources
    is_empty: bool
    noise_scale: float = 1.0
    residuals: list[np.ndarray] | None = None  # (channel, time)
    label_time_courses: list[np.ndarray] | None = None
    posterior_std: list[Stc] | None = None
    free_energy: float | None = None  # if the method has none
    probability: Stc | None = None
    priors: SubjectPriors | None = None
    posterior: SubjectPosterior | None = None
    amplitude_map: np.ndarray | None = None  # on the template's rows, with unit sum
    #: Its (row, time) of the group's map, unless the estimates show it.
    on_template: sparse.csr_array | None = None


def check_output(data: GroupData, request: Request) -> None:
    """Make sure that the estimates can be made, before they are computed."""
    pick_ori = request.pick_ori
    if data.is_power:
        check_power(request)
    if request.relative and not data.has_baseline:
        raise ValueError("relative=True needs covariances, and a baseline for each.")
    if pick_ori == "normal" and "volume" in data.group.loose:
        raise ValueError(
            'Volume sources have no normal. Use pick_ori=None or pick_ori="vector".'
        )
    sizes = [
        model.sources.n_vertices * sum(axis.n_times for axis in axes_of(subject))
        for model, subject in zip(data.group.subjects, data.subjects, strict=True)
    ]
    kept = sum(sizes) * (3 if pick_ori == "vector" else 1)
    if request.is_detailed and request.method.keeps_posterior:
        kept = min(kept, int(_KEPT_BYTES / 8))
    elif request.is_detailed:  # their deviations, and the group's map
        kept += kept + 2 * max(sizes)
    # A subject's currents along three axes, as they are converted; on each core.
    n_cores = min(count_cores(request.n_jobs), len(sizes))
    check_memory(
        8 * (kept + _WORKING_COPIES * 3 * max(sizes) * n_cores),
        f"Solving for {len(sizes)} subjects",
        "Crop or decimate the Evokeds.",
    )


def check_power(request: Request) -> None:
    """Refuse what covariances cannot give."""
    check_option(request.pick_ori, (None, "normal"), "pick_ori")
    if is_listed(request.window):
        raise ValueError("Covariances have no times, so window does not apply to them.")
    if request.method.fit_power is None:
        raise ValueError(
            f"Method {request.method.name!r} needs Evokeds. For covariances, use "
            '"champagne".'
        )


def convert_evoked(solved: Solved, index: int, fit: SubjectFit) -> SubjectOutput:
    """Make a subject's estimates, residuals and diagnostics."""
    problem, request, group = solved.problem, solved.request, solved.problem.group
    model, stored = group.subjects[index], solved.operator.subjects[index]
    data, recording = problem.data.subjects[index], problem.observations[index]
    residual = recording.data - model.predict(fit.sources, fit.currents)
    if data.outside is not None:  # these fields are a part of the model too
        white = stored.whitener @ data.outside, stored.whitener @ residual
        residual -= data.outside @ np.linalg.lstsq(*white)[0]
    total, left = (
        float(((model.whitener @ fields) ** 2 * recording.nave).sum())
        for fields in (recording.data, residual)
    )
    normals = model.sources.normals[fit.sources, :, None]
    oriented = _orient(fit.values, normals, request.pick_ori)
    stcs = _to_stcs(model.sources, fit.sources, oriented, data)
    n_bytes = group.n_in_operator * sum(stc.data.nbytes for stc in stcs)
    output = SubjectOutput(
        stcs=[] if fit.posterior and n_bytes > _KEPT_BYTES else stcs,
        checksums=list(map(sum_samples, stcs)),
        posterior=fit.posterior,
        explained=1 - left / total if total else 0.0,
        power=total / residual.shape[1],
        n_active=len(fit.sources),
        is_empty=not fit.values.any(),
        noise_scale=solved.fit.noise_scale[index] * data.noise_scale,
        residuals=data.split(residual) if request.wants_residuals else None,
    )
    if fit.label_time_courses is not None:
        output.label_time_courses = data.split(fit.label_time_courses)
    if fit.priors or fit.posterior:
        whitener = None if model is stored else model.whitener
        parts = fit.priors, recording.mean_nave, whitener, stored.sensitivity
        output.priors = SubjectPriors(*parts)
    if group.has_template and group.n_in_operator > 1:
        output.amplitude_map = amplitude_map(model.sources, group.template, fit)
    if group.has_template and request.is_detailed and not fit.posterior:
        output.on_template = _put_on_template(solved, model.sources, fit)
    _add_uncertainty(output, solved, index, fit)
    return output


def _put_on_template(
    solved: Solved, sources: Sources, fit: SubjectFit
) -> sparse.csr_array | None:
    template = solved.problem.template
    if fit.on_template is not None:
        to_rows = sparse.eye_array(template.n_vertices, format="csc")[:, template.sites]
        return to_rows @ sparse.csr_array(fit.on_template())
    if solved.request.pick_ori != "normal":
        return None
    matrix = sources.morph_matrix(template, not is_sparse(len(fit.sources), sources))
    magnitudes = sparse.csr_array(np.linalg.norm(fit.values, axis=1))
    return matrix[:, sources.indices[fit.sources]] @ magnitudes


def _add_uncertainty(
    output: SubjectOutput, solved: Solved, index: int, fit: SubjectFit
) -> None:
    sources = solved.problem.group.subjects[index].sources
    data = solved.problem.data.subjects[index]
    if fit.probability is not None:
        column, axis = fit.probability[:, None], whole_window(axes_of(data))
        output.probability = fill_stc(sources, fit.sources, column, axis)
    if fit.covariance is None:
        return
    parts = sources, fit.sources, fit.covariance, solved.request.pick_ori, data
    output.posterior_std = _to_deviations(*parts)
    if solved.fit.free_energy is None:
        power = np.zeros(len(sources))
        power[fit.sources] = (fit.values**2).sum(axis=(1, 2))
        output.free_energy = estimate_free_energy(solved.problem.subjects[index], power)


def _to_deviations(
    sources: Sources,
    picks: np.ndarray,
    covariance: SourceCovariance,
    pick_ori: str | None,
    data: SubjectData,
) -> list[Stc]:
    terms, weights = covariance
    terms = _orient_variances(terms, sources.normals[picks, :, None], pick_ori)
    variances = terms.reshape(-1, terms.shape[-1]) @ weights
    deviations = np.sqrt(variances.clip(0)).reshape(*terms.shape[:-1], weights.shape[1])
    return _to_stcs(sources, picks, deviations, data)


def _to_stcs(
    sources: Sources, picks: np.ndarray, joined: np.ndarray, data: SubjectData
) -> list[Stc]:
    pairs = zip(data.split(joined), axes_of(data), strict=True)
    return [fill_stc(sources, picks, *pair) for pair in pairs]


def _orient(
    values: np.ndarray, normals: np.ndarray, pick_ori: str | None
) -> np.ndarray:
    if values.shape[1] == 1:
        return values * normals if pick_ori == "vector" else values[:, 0]
    if pick_ori == "normal":
        return (values * normals).sum(axis=1)
    if pick_ori == "vector":
        return values
    return np.sqrt(np.einsum("sot,sot->st", values, values))


def _orient_variances(
    covariance: np.ndarray, normals: np.ndarray, pick_ori: str | None
) -> np.ndarray:
    diagonal = np.einsum("siit->sit", covariance)
    if diagonal.shape[1] == 1:
        return _orient(diagonal, normals**2, pick_ori)
    if pick_ori == "normal":
        return np.einsum("si,sijt,sj->st", normals[..., 0], covariance, normals[..., 0])
    return diagonal if pick_ori == "vector" else diagonal.sum(axis=1)


# Collecting the subjects' outputs into a result.


def make_result(
    fit: Fit,
    subjects: list[SubjectOutput],
    nested: Nested,
    data: GroupData,
    checked: list[Finding],
    request: Request,
) -> GroupInverseResult:
    """Join the subjects' outputs. What is amiss is added to the fit's findings."""
    group, group_map, posteriors = data.group, None, None

    def each(name: str) -> list[Any]:
        values = (getattr(subject, name) for subject in subjects)
        return [value for value in values if value is not None]

    def nest(items: list[Any]) -> Any:
        return nested.restore(items) if items else None

    if maps := each("amplitude_map"):
        scores = Disagreement(group.template).score(maps)
        fit.diagnostics["subject_disagreement"] = scores
    residuals = [
        list(map(model.to_evoked, arrays, evokeds))
        for arrays, model, evokeds in zip(
            each("residuals"), group.subjects, nested.items, strict=False
        )
    ]
    energies, chances = each("free_energy"), each("probability")
    judged = fit.convergence.findings
    judged += _judge_fit(fit, subjects, request, group)
    if request.method.uses_given_noise:
        checked = with_given_noise(checked)
    facts = request.traits, data.has_baseline, fit.has_widespread
    origins = make_origins(each("checksums"), data.subjects, *facts)
    for output, marks in zip(subjects, origins, strict=True):
        for stc, origin in zip(output.stcs, marks, strict=False):
            origin.mark(stc)
    if kept := each("posterior"):
        rows = TemplateRows.of(group.template)
        posteriors = Posteriors(kept, request.pick_ori, origins, rows)
        posteriors.estimates = each("stcs")
    elif request.is_detailed and group.has_template:
        move = partial(_move_to_template, data=data, is_timeless=fit.has_timeless_map)
        moved = map(move, subjects, range(len(subjects)))
        maps = _map_group(moved, data.subjects, group.template, fit.has_timeless_map)
        group_map = nested.restore_group(maps)
    head = group.template.head if group.has_template else None
    return GroupInverseResult(
        method=request.method.name,
        stcs=None if posteriors else nest(each("stcs")),
        group_stc=group_map,
        residuals=nest(residuals),
        explained_variance=np.array(each("explained")),
        noise_scale=np.array(each("noise_scale")),
        params=fit.params | _unusual_options(request),
        converged=bool(fit.convergence.converged),
        gap=fit.convergence.gap,
        n_iter=fit.convergence.n_iter,
        label_time_courses=nest(each("label_time_courses")),
        tuning_curve=fit.tuning_curve,
        posterior_std=nest(each("posterior_std")),
        free_energy=sum(energies) if energies else fit.free_energy,
        probability=nested.subjects.restore(chances) if chances else None,
        diagnostics=fit.diagnostics,
        windows=fit.windows,
        head=head.to_dict() if head else None,
        _priors=each("priors"),
        _posteriors=posteriors,
        _group_prior=fit.group_prior,
        _findings=list(dict.fromkeys(group.findings + checked + judged)),
        _titles=group.distinct_titles,
        _nested=replace(nested, items=[]),
        _data=data.subjects,
        _has_baseline=data.has_baseline,
        _sensitivities=[model.sensitivity for model in group.subjects],
        _provenance={"versions": list_versions(), "remarks": fit.remarks},
        _asked=_keep_asked(request.params, fit.params),
    )


def _unusual_options(request: Request) -> dict[str, bool]:
    """List those beside the method's that it takes to repeat the solve."""
    options = {} if request.correct else {"correct": False}
    return options | ({"relative": True} if request.relative else {})


def _keep_asked(given: dict[str, Any], used: dict[str, Any]) -> dict[str, Any]:
    """Keep the user's parameters in a form that can be saved, and the seed."""
    kept = {name: v if np.isscalar(v) else used.get(name) for name, v in given.items()}
    return kept | {name: used[name] for name in ("random_state",) if name in used}


def _judge_fit(
    fit: Fit, subjects: list[SubjectOutput], request: Request, group: Group
) -> list[Finding]:
    """Find what is amiss with the estimates."""
    convergence, findings = fit.convergence, []
    if not convergence.converged:
        message = f"The {request.method.name} solver did not converge"
        if convergence.gap is not None:
            message += f" (the last duality gap is {convergence.gap:.1e})"
        message += f", so the estimate may be wrong. {convergence.advice}"
        findings.append(Finding("not_converged", message))
    if empty := [s for s, subject in enumerate(subjects) if subject.is_empty]:
        who = "every subject" if len(empty) == len(subjects) else f"subjects {empty}"
        message = f"The estimate is empty for {who}: no source stands out of the noise."
        message += request.method.window_tuning.advice_if_empty
        findings.append(Finding("empty_estimate", message))
    # Subjects that are solved alone disagree through their noise, too.
    scores = fit.diagnostics.get("subject_disagreement")
    if scores is not None and request.traits.is_joint:
        explained, powers = np.transpose([(s.explained, s.power) for s in subjects])
        # On one forward there is no coregistration to be wrong, and people do differ.
        have_forwards = len({model.sources for model in group.subjects}) > 1
        findings += find_outliers(
            scores, explained, powers, len(fit.windows), have_forwards
        )
    return findings


def _move_to_template(
    output: SubjectOutput, index: int, data: GroupData, is_timeless: bool
) -> list[np.ndarray]:
    """Give a subject's part of each condition's map, as (row, time)."""
    if output.on_template is not None:
        moved = output.on_template.toarray()
        if is_timeless:
            return [moved] * len(output.stcs)
        return data.subjects[index].split(moved)
    sources = data.group.subjects[index].sources
    is_dense = not is_sparse(output.n_active, sources)
    matrix = sources.morph_matrix(data.group.template, is_dense)
    size = np.asarray if data.is_power else magnitudes_of
    return [matrix @ size(stc.data) for stc in output.stcs]


def _map_group(
    parts: Iterable[list[np.ndarray]],
    subjects: list[SubjectData],
    template: Any,
    is_timeless: bool,
) -> list[Stc]:
    """Average each condition's (row, time), without the subjects in other units."""
    axes = list(zip(*map(axes_of, subjects), strict=True))
    common = [None if is_timeless else common_axis(of_one) for of_one in axes]
    totals = [np.zeros((template.n_vertices, a.n_times if a else 1)) for a in common]
    counts = np.zeros(len(axes))
    for maps, given in zip(parts, subjects, strict=True):
        for k, moved in enumerate(maps):
            if given.trials[k] and not is_in_other_units(given.unit_factor):
                if common[k] is None:
                    moved = np.sqrt(np.mean(moved**2, axis=1, keepdims=True))
                totals[k] += moved
                counts[k] += 1
    return [
        make_stc(
            totals[k] / (counts[k] or 1), template, common[k] or whole_window(axes[k])
        )
        for k in range(len(maps))
    ]


# Computing a result's dense arrays from its posteriors.


def is_on_demand(estimates: Any) -> bool:
    """Tell whether this is a result whose ``stcs`` nobody has asked for yet."""
    return isinstance(estimates, GroupInverseResult) and vars(estimates)["stcs"] is None


def list_axes(estimates: Any) -> list[TimeAxis]:
    """List the times of all of a result's estimates, or of some nested ones."""
    if is_on_demand(estimates):
        return [axis for data in estimates._data for axis in axes_of(data)]
    stcs = getattr(estimates, "stcs", estimates)
    return [TimeAxis.of(stc) for conditions in flatten(stcs) for stc in conditions]


def list_priors(result: GroupInverseResult) -> Iterator[SubjectPriors]:
    """Yield all that the fit has learned of each subject, if anything."""
    for index, priors in enumerate(result._priors):
        if result._posteriors is not None:
            posterior = result._posteriors.subjects[index]
            priors = posterior.priors(priors.whitener, priors.sensitivity)
        yield priors


def each_estimate(result: GroupInverseResult) -> Iterator[list[Stc]]:
    """Yield each subject's conditions in the operator's order, and keep none."""
    kept = result._posteriors
    assert kept is not None

    def compute(index: int) -> list[Stc]:
        if kept.estimates and kept.estimates[index]:
            stcs = kept.estimates[index]
        else:
            sources, data = kept.subjects[index].sources, result._data[index]
            fit = kept.subjects[index].estimate(data, NumbaBackend(1))
            normals = sources.normals[fit.sources, :, None]
            oriented = _orient(fit.currents, normals, kept.pick_ori)
            stcs = _to_stcs(sources, fit.sources, oriented, data)
            for stc, origin in zip(stcs, kept.origins[index], strict=True):
                replace(origin, checksums=sum_samples(stc)).mark(stc)
        is_odd = index in result._in_other_units
        return record_unit(stcs, OTHER_UNITS if is_odd else result.unit)

    return _each_subject(result, compute)


def _each_subject(result: Any, compute: Callable[[int], Any]) -> Iterator[Any]:
    """Compute a subject on each core. No thread runs while the caller has one."""
    count, n_cores = len(result._data), count_cores(None)
    for start in range(0, count, n_cores):
        with NumbaBackend(n_cores) as cpu:
            found = list(cpu.map(compute, range(start, min(start + n_cores, count))))
        yield from found


def _check_room(result: Any, what: str) -> None:
    kept = result._posteriors
    size = sum(
        posterior.sources.n_vertices * posterior.tapers.shape[1]
        for posterior in kept.subjects
    )
    check_memory(
        8 * size * (3 if kept.pick_ori == "vector" else 1),
        f"Holding every subject's {what}",
        "Crop or decimate the Evokeds. The table and the report do not need them.",
    )


def _compute_stcs(result: Any) -> Any:
    _check_room(result, "estimates")
    stcs = result._nested.restore(list(each_estimate(result)))
    result._posteriors.estimates = []  # they are the user's now
    return stcs


def _compute_deviations(result: Any) -> Any:
    def compute(index: int) -> list[Stc]:
        posterior = result._posteriors.subjects[index]
        sources, pick_ori = posterior.sources, result._posteriors.pick_ori
        parts = np.arange(len(sources)), posterior.covariance(), pick_ori
        return _to_deviations(sources, *parts, result._data[index])

    _check_room(result, "deviations")
    deviations = list(_each_subject(result, compute))
    return result._nested.restore(record_unit(deviations, result.unit))


def _compute_group_map(result: Any) -> Any:
    kept = result._posteriors

    def compute(index: int) -> list[np.ndarray]:
        sources, data = kept.subjects[index].sources, result._data[index]
        fit = kept.subjects[index].estimate(data, NumbaBackend(1))
        matrix = sources.morph_matrix(kept.template, True)
        sizes = np.sqrt(np.einsum("sot,sot->st", fit.currents, fit.currents))
        return data.split(matrix[:, sources.indices[fit.sources]] @ sizes)

    parts = _each_subject(result, compute)
    maps = _map_group(parts, result._data, kept.template, False)
    return result._nested.restore_group(record_unit(maps, result.unit))


_COMPUTE = {
    "stcs": _compute_stcs,
    "posterior_std": _compute_deviations,
    "group_stc": _compute_group_map,
}


def _digest(estimates: Any, digest: int = 0) -> int:
    """Sum up all that a file would hold of some nested estimates."""
    if (opened := open_container(estimates)) is not None:
        digest = zlib.crc32(repr((opened[0], len(opened[1]))).encode(), digest)
        return reduce(lambda total, item: _digest(item, total), opened[1], digest)
    if not isinstance(estimates, STC_CLASSES):
        return digest
    facts = type(estimates), TimeAxis.of(estimates), estimates.subject
    digest = zlib.crc32(repr(facts).encode(), digest)
    for array in (*estimates.vertices, estimates.data):
        digest = zlib.crc32(np.ascontiguousarray(array).data, digest)
    return digest


def list_versions() -> dict[str, str]:
    """Name the software that a solve runs on."""
    packages = {
        "MNE-Python": "mne",
        "NumPy": "numpy",
        "SciPy": "scipy",
        "Numba": "numba",
    }
    versions = {
        title: import_module(name).__version__ for title, name in packages.items()
    }
    return {
        "mne-group-inverse": __version__,
        **versions,
        "Python": platform.python_version(),
    }
