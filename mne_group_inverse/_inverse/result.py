"""A solve's result: what it holds, what it computes on demand, and its file."""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from itertools import chain
from os import PathLike
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._backends.cpu import NumbaBackend
from .._data.estimates import (
    CURRENT,
    DECIBELS,
    OTHER_UNITS,
    POWER,
    STC_CLASSES,
    Origin,
    Stc,
    TimeAxis,
    origin_of,
    record_unit,
    sum_samples,
)
from .._data.subjects import Nested, SubjectData, axes_of, flatten
from .._methods import METHODS
from .._methods.fit import GroupPrior, SubjectPriors
from .._methods.method import Method
from .._operator.models import Group
from .._utils.arguments import check_type, open_container, read_comment
from .._utils.findings import Finding, Step
from .._utils.hdf5 import FileFormat, from_keys
from .._utils.parallel import check_memory, count_cores
from .codec import Decoder, Encoder, Posteriors
from .convert import map_group, orient, to_deviations, to_stcs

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
            oriented = orient(fit.currents, normals, kept.pick_ori)
            stcs = to_stcs(sources, fit.sources, oriented, data)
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
        return to_deviations(sources, *parts, result._data[index])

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
    maps = map_group(parts, result._data, kept.template, False)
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
