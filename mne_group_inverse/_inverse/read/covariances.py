"""Reading covariances and cross-spectral densities."""

import os
from typing import Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from ..._containers import open_container
from ..._operator.group import Group
from ..._operator.subject import SubjectModel
from ..._solvers.contrast import matrix_power
from .data import GroupData, SubjectData
from .inputs import read_evokeds
from .nesting import Nested, unnest

KINDS = (mne.Covariance, CrossSpectralDensity)
_WHAT = "a Covariance or a CrossSpectralDensity"


def read_data(inputs: Any, baseline: Any, group: Group) -> tuple[Nested, GroupData]:
    """Read either kind. The first result holds the user's objects, and their layout."""
    if baseline is not None or _holds_covariances(inputs):
        return read_covariances(inputs, baseline, group)
    return read_evokeds(inputs, group)


def _holds_covariances(entries: Any) -> bool:
    """Tell whether the first of some nested entries is one, without using them up."""
    while isinstance(entries, list | tuple | dict) and not isinstance(entries, KINDS):
        if (opened := open_container(entries)) is None or not opened[1]:
            return False
        entries = opened[1][0]
    return isinstance(entries, KINDS)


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
        with group.blame(index):
            if len({isinstance(item, mne.Covariance) for item in given}) > 1:
                raise ValueError(
                    "covariances and cross-spectral densities have different units. "
                    "Pass only one kind."
                )
            roots = [_factor(model, _to_matrix(item, model)) for item in given]
        counts = list(map(_count_samples, given))
        subjects.append(SubjectData(roots, [1.0] * len(roots), counts=counts))
    return nested, GroupData(group, subjects, baseline is not None)


def _count_samples(item: Any) -> float:
    """Count a covariance's samples. A cross-spectral density knows only its length."""
    if isinstance(item, mne.Covariance):
        return max(float(item["nfree"]), 1.0)
    return max(float(item.n_fft or 1), 1.0)


def _factor(model: SubjectModel, matrix: np.ndarray) -> np.ndarray:
    """Find columns whose mean outer product is a (channel, channel)."""
    scale = model.noise_deviations  # types of channels differ hugely in size
    root = matrix_power(matrix / np.outer(scale, scale), 0.5)
    return scale[:, None] * root * np.sqrt(len(root))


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
