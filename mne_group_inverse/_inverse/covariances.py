"""The path of covariances: reading them, fitting them, and their sources' power."""

from __future__ import annotations

import os
from typing import Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity
from scipy import sparse
from scipy.linalg import null_space

from .._data.estimates import fill_stc, is_sparse, sum_samples
from .._data.subjects import GroupData, Nested, SubjectData, axes_of, unnest
from .._methods.fit import SubjectFit
from .._methods.method import Request
from .._methods.power import even_axes, matrix_power
from .._methods.windows import is_listed
from .._operator.models import Group, SubjectModel
from .._utils.arguments import check_option
from .convert import Solved, SubjectOutput

KINDS = (mne.Covariance, CrossSpectralDensity)
_WHAT = "a Covariance or a CrossSpectralDensity"


def read_covariances(
    covs: Any, baseline: Any, group: Group
) -> tuple[Nested, GroupData]:
    """Check that there is a fitting one for each subject and condition."""
    nested = unnest(covs, group, KINDS, "covs", _WHAT, _read_matrix)
    items = [list(conditions) for conditions in nested.items]
    if baseline is not None:
        references = unnest(baseline, group, KINDS, "baseline", _WHAT, _read_matrix)
        if references.n_conditions > 1:
            raise ValueError("baseline must have one item for each subject.")
        items = [a + b for a, b in zip(items, references.items, strict=True)]
    subjects = []
    for index, (model, given) in enumerate(zip(group.subjects, items, strict=True)):
        with group.prefix_errors(index):
            if len({isinstance(item, mne.Covariance) for item in given}) > 1:
                raise ValueError(
                    "covariances and cross-spectral densities have different units. "
                    "Pass only one kind."
                )
            factors = [_factor(model, _to_matrix(item, model)) for item in given]
        counts = list(map(_count_samples, given))
        subjects.append(SubjectData(factors, [1.0] * len(factors), counts=counts))
    return nested, GroupData(group, subjects, baseline is not None)


def _count_samples(item: Any) -> float:
    """Count a covariance's samples. A cross-spectral density knows only its length."""
    if isinstance(item, mne.Covariance):
        return max(float(item["nfree"]), 1.0)
    return max(float(item.n_fft or 1), 1.0)


def _factor(model: SubjectModel, matrix: np.ndarray) -> np.ndarray:
    """Find columns whose mean outer product is a (channel, channel)."""
    scale = model.noise_deviations  # types of channels differ hugely in size
    factor = matrix_power(matrix / np.outer(scale, scale), 0.5)
    return scale[:, None] * factor * np.sqrt(len(factor))


def _read_matrix(entry: Any) -> Any:
    if not isinstance(entry, str | os.PathLike):
        return entry
    is_csd = str(entry).endswith((".h5", ".hdf5"))
    return mne.time_frequency.read_csd(entry) if is_csd else mne.read_cov(entry)


def _to_matrix(item: Any, model: SubjectModel) -> np.ndarray:
    if isinstance(item, CrossSpectralDensity):
        # Sources reach the sensors without delay, so the imaginary part holds no power.
        bands = [item.get_data(index=k).real for k in range(len(item.frequencies))]
        mean = np.average(bands, axis=0, weights=list(map(np.size, item.frequencies)))
        item = mne.Covariance(mean, item.ch_names, [], item.projs, 1)
    matrix = model.read_covariance(item, "the covariance")
    if not model.has_projections(item["projs"]):
        raise ValueError(
            "the covariance has projectors that the operator lacks. Call "
            "make_group_inverse again with the info of these data."
        )
    whitened = model.whitener @ matrix @ model.whitener.T
    powers = np.linalg.eigvalsh(whitened)
    is_even = np.allclose(whitened, whitened.T, rtol=0, atol=1e-4 * abs(powers[-1]))
    if not (is_even and powers[-1] > 0 and powers[0] > -1e-4 * powers[-1]):
        raise ValueError(
            "the covariance is zero, or not symmetric and positive semi-definite. For "
            "a difference, pass the other covariance as baseline."
        )
    return matrix


# Power, from the estimates of a covariance's columns.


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


def convert_power(solved: Solved, fit: SubjectFit) -> SubjectOutput:
    """Turn a subject's (source, orient, column) into each covariance's power."""
    data, values = solved.data, fit.values
    sources, subject = solved.stored.sources, data.subjects[0]
    if solved.request.pick_ori == "normal" and values.shape[1] == 3:
        values = sources.normals[fit.sources, None] @ values
    powers = [(part**2).sum(axis=1).mean(axis=1) for part in subject.split(values)]
    maps, axis = data.contrast(powers), axes_of(subject)[0]
    if solved.request.relative:
        maps = change_in_decibels(powers, fit.background_power)
    left, total = power_misfit(solved.stored, data, 0, fit)
    stcs = [fill_stc(sources, fit.sources, one[:, None], axis) for one in maps]
    output = SubjectOutput(
        stcs=stcs,
        checksums=list(map(sum_samples, stcs)),
        explained=1 - left / total,
        power=total,
        n_active=len(fit.sources),
        is_empty=not values.any(),
        noise_scale=solved.noise_scale,
    )
    if solved.request.is_detailed and data.group.has_template:  # falls stay negative
        is_dense = not is_sparse(len(fit.sources), sources)
        matrix = sources.morph_matrix(data.group.template, is_dense)
        output.on_template = [sparse.csr_array(matrix @ stc.data) for stc in stcs]
    return output


def change_in_decibels(
    powers: list[np.ndarray], floor: np.ndarray | float
) -> np.ndarray:
    """Compare each covariance's power with the last's, with a floor added to both."""
    levels = 10 * np.log10(np.maximum(np.array(powers) + floor, 1e-300))
    return levels[:-1] - levels[-1]


def power_misfit(
    model: SubjectModel,
    data: GroupData,
    index: int,
    fit: SubjectFit,
    kept: np.ndarray | None = None,
) -> tuple[float, float]:
    """Sum the squares of the error and of the covariances, less any baseline's.

    What lies along the (axis, channel) of ``kept`` does not count.
    """
    axes, subject = even_axes(model), data.subjects[index]
    if kept is not None:
        axes = null_space(kept * model.noise_deviations**2 @ axes.T).T @ axes
    predicted, observed = (
        data.contrast([x @ x.T / x.shape[1] for x in subject.split(axes @ fields)])
        for fields in (
            model.predict(fit.sources, fit.currents),
            np.hstack(subject.arrays),
        )
    )
    return ((observed - predicted) ** 2).sum(), max((observed**2).sum(), 1e-300)
