"""A result's contents as JSON and a list of arrays; doc/saving.rst has the format.

The tags and keys here are the file's, and never change within a format version. Reading
builds only the classes that are listed here.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._data.estimates import STC_CLASSES, Origin
from .._data.subjects import Layout, Nested, SubjectData
from .._methods.problem import GroupPrior, SubjectPriors, WindowPrior
from .._utils.findings import Finding, Step
from .._utils.hdf5 import to_keys


def _same(*names: str) -> dict[str, str]:
    return dict(zip(names, names, strict=True))


_ESTIMATE = _same("vertices", "tmin", "tstep", "subject")
#: For each tag, its class, and the argument and attribute of each key.
_RECORDS: dict[str, tuple[Any, dict[str, str]]] = {
    "window_prior": (
        WindowPrior,
        _same("span", "noise", "widespread") | {"roots": "factors"},
    ),
    "subject_priors": (
        SubjectPriors,
        _same("windows", "nave", "whitener", "sensitivity", "widespread"),
    ),
    "group_prior": (GroupPrior, _same("windows", "variances", "centres", "has_folds")),
    "subject_data": (
        SubjectData,
        _same("arrays", "nave", "times", "tsteps", "baselines", "counts", "names")
        | _same("trials", "snr", "whitener", "bads", "given_nave", "noise_scale")
        | _same("unit_factor", "outside"),
    ),
    "finding": (
        Finding,
        _same("kind", "message", "action", "channels", "is_warning", "subject"),
    ),
    "origin": (
        Origin,
        _same("solve", "method", "is_joint", "is_separable", "uses_polarity")
        | _same("nave", "checksums", "is_change", "has_widespread", "condition"),
    ),
    "layout": (Layout, _same("is_container", "keys", "given_order")),
    "nested": (
        Nested,
        _same("items", "subjects", "conditions", "subject_names", "has_keys")
        | _same("condition_names"),
    ),
    "step": (Step, _same("kind", "text", "warnings")),
    "label": (
        mne.Label,
        _same(
            "vertices", "pos", "values", "hemi", "comment", "name", "subject", "color"
        ),
    ),
    "labels": (mne.BiHemiLabel, _same("lh", "rh", "name", "color")),
} | {kind.__name__: (kind, _ESTIMATE | {"data": "data"}) for kind in STC_CLASSES}


class Encoder:
    """Turns values into what JSON holds, and collects their distinct arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._places: dict[tuple, int] = {}

    def __call__(self, value: Any) -> Any:
        """Encode a value as a plain one, or as ``[tag, content]``."""
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, os.PathLike):
            return ["path", os.fspath(value)]
        if isinstance(value, np.ndarray):
            return self._array(value)
        if sparse.issparse(value):
            rows = sparse.coo_array(value)
            return ["sparse", self([rows.data, rows.row, rows.col, rows.shape])]
        if isinstance(value, mne.Evoked):
            facts = value.tmin, value.comment, value.nave, value.baseline
            return ["evoked", self([value.data, _info_to_bytes(value.info), *facts])]
        if isinstance(value, mne.Covariance):
            projs = [dict(proj) for proj in value["projs"]]
            parts = value.data, value.ch_names, value["bads"], projs, value["nfree"]
            return ["covariance", self(parts)]
        for tag, (kind, keys) in _RECORDS.items():
            if type(value) is kind:
                return [tag, self(to_keys(value, keys))]
        if isinstance(value, dict):
            return ["dict", [[self(key), self(item)] for key, item in value.items()]]
        if isinstance(value, list | tuple):
            tag = "list" if isinstance(value, list) else "tuple"
            return [tag, list(map(self, value))]
        raise TypeError(
            f"A result that holds a {type(value).__name__} cannot be saved."
        )

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.dtype.kind not in "biuf":
            return ["list", list(map(self, array))]
        if array.size > 100 and np.count_nonzero(array) < array.size / 3:
            places = np.flatnonzero(array)
            steps = np.diff(places, prepend=0)
            steps = steps.astype(np.min_scalar_type(steps.max(initial=0)))
            return [
                "mostly_zero",
                [self._keep(array.ravel()[places]), self._keep(steps), array.shape],
            ]
        return ["array", [self._keep(array.ravel()), array.shape]]

    def _keep(self, flat: np.ndarray) -> int:
        flat = flat.astype(flat.dtype.newbyteorder("<"), copy=False)
        key = flat.dtype.str, hashlib.sha256(flat.tobytes()).digest()
        if key not in self._places:
            self._places[key] = len(self.arrays)
            self.arrays.append(flat)
        return self._places[key]


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Undo ``Encoder``."""
    if not isinstance(value, list):
        return value
    tag, content = value
    if tag == "array":
        return arrays[content[0]].reshape(content[1]).copy()
    if tag == "mostly_zero":
        array = np.zeros(content[2], arrays[content[0]].dtype)
        array.ravel()[np.cumsum(arrays[content[1]], dtype=int)] = arrays[content[0]]
        return array
    if tag in ("list", "tuple", "per_subject"):
        items = [decode(item, arrays) for item in content]
        return tuple(items) if tag == "tuple" else items
    if tag == "dict":
        return {decode(key, arrays): decode(item, arrays) for key, item in content}
    if tag == "path":
        return Path(content)
    if tag == "provenance":  # this tag, and per_subject, are of version 2
        return decode(content, arrays)
    if tag in _RECORDS:
        kind, keys = _RECORDS[tag]
        stored = decode(content, arrays)  # older versions lack keys that have defaults
        return kind(
            **{name: stored[key] for key, name in keys.items() if key in stored}
        )
    return _BUILDERS[tag](*decode(content, arrays))


def _info_to_bytes(info: mne.Info) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(path := Path(folder) / "one-info.fif", info)
        return np.fromfile(path, np.uint8)


def _build_evoked(
    data: np.ndarray,
    fif: np.ndarray,
    tmin: float,
    comment: str,
    nave: float,
    baseline: Any,
) -> mne.Evoked:
    with tempfile.TemporaryDirectory() as folder:
        fif.tofile(path := Path(folder) / "one-info.fif")
        info = mne.io.read_info(path, verbose=False)
    evoked = mne.EvokedArray(data, info, tmin, comment, verbose=False)
    evoked.shift_time(tmin, relative=False)  # it need not be a whole number of samples
    evoked.data, evoked.nave, evoked.baseline = data, nave, baseline
    return evoked


def _build_covariance(
    data: np.ndarray, names: list[str], bads: list[str], projs: list[dict], nfree: int
) -> mne.Covariance:
    projections = [mne.Projection(**proj) for proj in projs]
    return mne.Covariance(data, names, bads, projections, nfree)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "sparse": lambda data, row, col, shape: sparse.csr_array((data, (row, col)), shape),
    "evoked": _build_evoked,
    "covariance": _build_covariance,
}
