"""A group's fit as MNE's own inverse operators."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.minimum_norm import InverseOperator
from scipy import sparse
from scipy.spatial import KDTree

from .._methods.fit import SubjectPriors, overlaps
from .._methods.gaussian import GaussianEstimator
from .._operator.for_mne import make_mne_model
from .._operator.fsaverage import is_medial_wall
from .._operator.group_inverse import GroupInverse, group_of
from .._operator.models import Sources, SubjectModel
from .._operator.sensors import match_channels
from .._operator.template import Template
from .._utils.arguments import check_number, check_type
from .._utils.findings import Finding
from .refit import nesting_of
from .result import GroupInverseResult, check_operator, list_priors

LAMBDA2 = 1 / 9
# All sources together get this share of the noise's variance, since MNE divides by each
# one's noise. It is too little to change an estimate.
_FLOOR = 1e-9
# The axes that a fit does not use get so many times the noise. The filter then ignores
# them, but MNE still predicts the fields on them, as its residuals need.
_UNUSED = 1e7


@dataclass
class GaussianModel:
    """Sources in A m and whitened noise, for an average of ``nave`` trials.

    A *row* is one of three orientations in head coordinates, or the normal one.
    """

    whitener: np.ndarray  # (axis, channel), for that average
    gain: np.ndarray  # (row, axis)
    factor: sparse.csr_array  # (row, any)
    noise: np.ndarray  # (axis,)

    @property
    def signal(self) -> np.ndarray:
        """The sources' covariance at the sensors, as (axis, axis)."""
        fields = self.factor.T @ self.gain
        return fields.T @ fields

    @property
    def estimator(self) -> GaussianEstimator:
        """The posterior, for whitened data."""
        precision = np.linalg.inv(self.signal + np.diag(self.noise))
        cross = self.factor @ (self.factor.T @ self.gain)
        return GaussianEstimator.from_precision(cross, precision)


@mne.verbose
def make_inverse_operators(
    result: GroupInverseResult,
    inv: GroupInverse,
    tmin: float | None = None,
    tmax: float | None = None,
    *,
    verbose: bool | str | int | None = None,
) -> Any:
    """Give each subject an inverse operator that carries what the group taught.

    With ``lambda2=1/9``, the functions of :mod:`mne.minimum_norm` then apply the
    group's solution to single trials, raw data, covariances and spectra.
    ``method="MNE"`` gives its currents in A m. See :doc:`/results`.

    Parameters
    ----------
    result : GroupInverseResult
        The fit of a method that is linear once fitted: any but ``"dipoles"``,
        ``"gala"``, ``"lp"``, ``"dipole_scan"``, ``"lcmv"``, Gibbs sampling and
        ``signed=True``.
    inv : GroupInverse
        The operator that it was fitted with.
    tmin, tmax : float | None
        The times, in seconds, whose sources the operators pass. None is the epoch's
        first or last. The variances of the windows in between are averaged.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    operators : list of mne.minimum_norm.InverseOperator
        One per subject; a dict if the Evokeds were given as one. They lack the sources
        that ``exclude`` left out. Their ``"src"`` has no meshes, so pass the forward's
        to functions that draw or morph.

    See Also
    --------
    apply_group_inverse_cov
    mne.minimum_norm.apply_inverse_epochs

    Examples
    --------
    >>> operators = mgi.make_inverse_operators(result, inv)
    >>> stc = mne.minimum_norm.apply_inverse(evokeds[0], operators[0], 1 / 9, "MNE")
    """
    check_type(result, GroupInverseResult, "result", "the result of fit_group_inverse")
    group, learned = group_of(inv), result._priors
    if not learned:
        raise ValueError(
            f"This fit of {result.method!r} is no minimum norm with learned variances, "
            'so no inverse operator can hold it. Use "champagne" or "mwe".'
        )
    check_operator([priors.sensitivity for priors in learned], group)
    first, last = np.min(result.windows), np.max(result.windows)
    tmin, tmax = (
        edge if time is None else check_number(time, name, -np.inf)
        for time, edge, name in ((tmin, first, "tmin"), (tmax, last, "tmax"))
    )
    nested = nesting_of(result, group)
    residuals = nested.align(result.residuals)
    operators, findings = [], []
    for index, (model, priors) in enumerate(
        zip(group.subjects, list_priors(result), strict=True)
    ):
        weights = overlaps([prior.span for prior in priors.windows], (tmin, tmax))
        if tmin > tmax or not weights.any():
            raise ValueError(
                f"{group.label(index)}: nothing was fitted from {tmin:g} to {tmax:g} "
                "s. Times are in seconds, and must lie in the result's windows."
            )
        fitted = _combine_priors(model, priors, weights / weights.sum())
        if not fitted.factor.count_nonzero():
            findings.append(Finding("empty_operator", _EMPTY, subject=index))
        info = residuals[index][0].info
        if "eeg" in model.ch_types and not _has_average_projector(info):
            findings.append(Finding("needs_projector", _NO_PROJECTOR, subject=index))
        operators.append(
            _assemble(model, _with_floor(model, fitted), priors.nave, info)
        )
        if group.has_template and group.template.head:
            add_medial_wall(operators[-1], model.sources, group.template)
    group.report(findings)
    return nested.subjects.restore(operators)


_EMPTY = "there is no source at these times, so its operator gives next to nothing."
_NO_PROJECTOR = (
    "MNE applies an operator only to EEG that has an average reference as a projector. "
    "Call set_eeg_reference(projection=True) on the data first. It changes no result."
)


def _has_average_projector(info: mne.Info) -> bool:
    kinds = [proj["kind"] for proj in info["projs"]]
    return FIFF.FIFFV_PROJ_ITEM_EEG_AVREF in kinds and not info["custom_ref_applied"]


def _with_floor(model: SubjectModel, fitted: GaussianModel) -> GaussianModel:
    floor = model.factor_on_rows(
        "loose", sparse.diags_array(model.depth_weights).tocsr()
    )
    power = ((floor.T @ fitted.gain) ** 2 / fitted.noise).sum()
    return replace(
        fitted,
        factor=sparse.hstack([fitted.factor, np.sqrt(_FLOOR / power) * floor], "csr"),
    )


def _assemble(
    model: SubjectModel,
    fitted: GaussianModel,
    nave: float,
    recorded: mne.Info,
) -> InverseOperator:
    """Write the filter as MNE does: ``R^1/2 V diag(s / (s^2 + lambda2)) U' W``.

    W whitens one trial's noise, with the background that the fit found.
    """
    mne_model = make_mne_model(model)
    is_free, n_axes = model.n_orient == 3, len(fitted.noise)
    forward = mne.convert_forward_solution(
        mne_model.forward, surf_ori=True, force_fixed=not is_free, use_cps=False
    )
    found = match_channels(model.ch_names, recorded.ch_names)
    names = [recorded.ch_names[found[name]] for name in model.ch_names]
    whitener = fitted.whitener / np.sqrt(nave * fitted.noise)[:, None]
    # MNE keeps a whitener as eigenvectors and eigenvalues, the null ones first.
    turn, singular, eigenvectors = np.linalg.svd(whitener)
    n_null = len(names) - len(whitener)
    eigenvalues = np.r_[np.zeros(n_null), singular**-2.0]
    eigenvectors = np.roll(eigenvectors, n_null, axis=0)
    noise_cov = mne.Covariance(
        eigenvectors.T * eigenvalues @ eigenvectors,
        names,
        [],
        [],
        1,
        eigenvalues,
        eigenvectors,
    )
    scales = np.sqrt(fitted.noise)
    ratios, patterns = np.linalg.eigh(fitted.signal / np.outer(scales, scales))
    ratios, patterns = np.maximum(ratios[::-1], _FLOOR**2), patterns[:, ::-1]
    sing = np.sqrt(LAMBDA2 * ratios)
    leads = fitted.estimator.filters * scales @ patterns * np.sqrt(nave)
    leads *= (sing**2 + LAMBDA2) / sing
    factor, kept = fitted.factor, np.repeat(mne_model.audible, model.n_orient)
    leads, factor = leads[kept], factor[np.flatnonzero(kept)]
    if is_free:  # MNE's third orientation is the normal
        frames = forward["source_nn"].reshape(-1, 3, 3)
        to_local = sparse.bsr_array(
            (frames, np.arange(len(frames)), np.arange(len(frames) + 1))
        )
        leads, factor = to_local @ leads, to_local.tocsr() @ factor
    variances = LAMBDA2 * nave * (factor**2).sum(axis=1)
    variances = np.maximum(variances, 1e-30 * variances.max())
    leads /= np.sqrt(variances)[:, None]
    padding = ((0, len(names) - n_axes), (0, 0))
    fields = np.pad(patterns.T @ turn, (padding[0], (n_null, 0)))
    loose = np.repeat(model.loose[mne_model.audible], 3)
    loose[2::3] = 1
    kinds = {"eeg" if ch_type == "eeg" else "meg" for ch_type in model.ch_types}
    methods = {"meg": FIFF.FIFFV_MNE_MEG, "eeg": FIFF.FIFFV_MNE_EEG}
    return InverseOperator(
        info=_forward_info(recorded, names, forward["mri_head_t"]),
        projs=deepcopy(recorded["projs"]),
        methods=FIFF.FIFFV_MNE_MEG_EEG if len(kinds) > 1 else methods[kinds.pop()],
        src=_without_grids(forward["src"]),
        source_ori=forward["source_ori"],
        source_nn=forward["source_nn"],
        nsource=forward["nsource"],
        coord_frame=forward["coord_frame"],
        mri_head_t=forward["mri_head_t"],
        units="Am",
        nave=1.0,
        noise_cov=noise_cov,
        source_cov=_diagonal(variances, FIFF.FIFFV_MNE_SOURCE_COV),
        orient_prior=_diagonal(loose, FIFF.FIFFV_MNE_ORIENT_PRIOR_COV)
        if is_free
        else None,
        depth_prior=None,
        fmri_prior=None,
        sing=np.pad(sing, padding[0]),
        eigen_fields=_named_matrix(fields, names),
        eigen_leads=_named_matrix(np.pad(leads, padding[::-1]), []),
        eigen_leads_weighted=False,
    )


def _without_grids(src: mne.SourceSpaces) -> mne.SourceSpaces:
    """Call volumes discrete, since MNE cannot write one that lacks its grid."""
    for space in src:
        space["type"] = "discrete" if space["type"] == "vol" else space["type"]
    return src


def _forward_info(recorded: mne.Info, names: list[str], trans: Any) -> mne.Info:
    """Make the part of an info that forwards and inverse operators hold."""
    picked = mne.pick_info(recorded, list(map(recorded.ch_names.index, names)))
    pose = picked["dev_head_t"] or mne.Transform("meg", "head")
    return mne.Info(
        {key: picked[key] for key in ("chs", "ch_names", "nchan", "comps", "bads")}
        | dict.fromkeys(("meas_id", "mri_id"))
        | dict.fromkeys(("meas_file", "mri_file"), "")
        | {"dev_head_t": pose, "mri_head_t": trans, "custom_ref_applied": 0}
    )


def _diagonal(values: np.ndarray, kind: int) -> dict[str, Any]:
    lists: dict[str, list] = {"names": [], "projs": [], "bads": []}
    sizes = {"dim": len(values), "nfree": 1, "eig": None, "eigvec": None}
    return {"data": values, "kind": kind, "diag": True} | lists | sizes


def _named_matrix(data: np.ndarray, col_names: list[str]) -> dict[str, Any]:
    shape = {"nrow": data.shape[0], "ncol": data.shape[1]}
    return {"data": data, "row_names": [], "col_names": list(col_names)} | shape


def _combine_priors(
    model: SubjectModel, priors: SubjectPriors, weights: np.ndarray
) -> GaussianModel:
    """Average the covariances of some windows, with weights that sum to 1."""
    chosen = [(w, p) for w, p in zip(weights, priors.windows, strict=True) if w > 0]
    n_axes = min(len(prior.noise) for _, prior in chosen)
    whitener = model.whitener if priors.whitener is None else priors.whitener
    whitener = whitener * np.sqrt(priors.nave)
    noise = np.full(len(whitener), _UNUSED)
    noise[:n_axes] = sum(weight * prior.noise[:n_axes] for weight, prior in chosen)
    noise[n_axes:] *= noise[:n_axes].max()
    factors = [
        np.sqrt(weight) * model.factor_on_rows(kind, factor)
        for weight, prior in chosen
        for kind, factor in prior.factors
    ]
    if priors.widespread is not None:
        variances = sum(weight * prior.widespread for weight, prior in chosen)
        maps = priors.widespread.reshape(len(model.known_gain), -1)
        factors.append(sparse.csr_array(maps * np.sqrt(variances)))
    empty = sparse.csr_array((len(model.known_gain), 0))
    return GaussianModel(
        whitener,
        model.plain_gain(whitener),
        sparse.hstack([empty, *factors], format="csr"),
        noise,
    )


# Giving an exported operator the medial wall back, as sources that stay silent.
#
# Its estimates then have the vertices of the forward, and of the result.

#: Of its neighbour's variance. With none at all, dSPM would divide by zero.
_SILENT = 1e-24


def add_medial_wall(
    operator: InverseOperator, sources: Sources, template: Template
) -> None:
    """Make each of its vertices a faint copy of the nearest source."""
    copied, is_wall, start = [], [], 0
    for space, known, vertices in zip(
        operator["src"], template.spaces, sources.vertices, strict=True
    ):
        used = space["vertno"]
        shared = np.isin(known.vertices, used)
        added = np.isin(known.vertices, vertices) & ~shared & shared.any()
        added &= is_medial_wall(known.positions)
        wall, neighbors = known.vertices[added], used[:0]
        if added.any():
            nearest = KDTree(known.positions[shared]).query(known.positions[added])[1]
            neighbors = known.vertices[shared][nearest]
            points = np.column_stack([known.positions, np.ones(len(shared))])
            to_head = np.linalg.lstsq(
                points[shared], space["rr"][known.vertices[shared]]
            )
            space["rr"][wall] = points[added] @ to_head[0]
            space["nn"][wall], space["inuse"][wall] = space["nn"][neighbors], 1
        order = np.argsort(np.r_[used, wall])
        copied.append(start + np.searchsorted(used, np.r_[used, neighbors][order]))
        is_wall.append(order >= len(used))
        space.update(vertno=np.r_[used, wall][order], nuse=len(order))
        start += len(used)
    picks, n_orient = np.concatenate(copied), len(operator["source_nn"]) // start
    rows = (n_orient * picks[:, None] + np.arange(n_orient)).ravel()
    operator.update(nsource=len(picks), source_nn=operator["source_nn"][rows])
    leads = operator["eigen_leads"]
    leads.update(data=leads["data"][rows], nrow=len(rows))
    for prior in filter(None, (operator["source_cov"], operator["orient_prior"])):
        prior.update(data=prior["data"][rows], dim=len(rows))
    operator["source_cov"]["data"][np.concatenate(is_wall).repeat(n_orient)] *= _SILENT
