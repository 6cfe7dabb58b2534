"""A result's contents as JSON and a list of arrays; doc/formats.rst has the format.

The tags and keys here are the file's, and never change within a format version. Reading
builds only the classes that are listed here.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
from scipy import sparse

from .._data.estimates import STC_CLASSES, Origin, Stc
from .._data.subjects import Layout, Nested, SubjectData
from .._methods.champagne.method import SharedGain, SubjectPosterior
from .._methods.champagne.solver import Blobs, SubjectVariances
from .._methods.fit import GroupPrior, SubjectPriors, WindowPrior
from .._methods.widespread import SmoothMaps, Widespread
from .._operator.models import LeadField, Sources
from .._operator.template import Template
from .._utils.findings import Finding, Step
from .._utils.hdf5 import to_keys


@dataclass
class TemplateRows:
    """What it takes to put an estimate on the template."""

    subject: str | None
    kinds: list[str]
    vertices: list[np.ndarray]
    sites: np.ndarray
    n_vertices: int

    @classmethod
    def of(cls, template: Template) -> Self:
        """Copy a template's."""
        return cls(*(getattr(template, item.name) for item in fields(cls)))


@dataclass(eq=False)
class Posteriors:
    """What a result keeps in place of its dense arrays."""

    subjects: list[SubjectPosterior]
    pick_ori: str | None
    origins: list[list[Origin]]
    template: TemplateRows
    #: Any estimates that the fit has left. They are not saved.
    estimates: list[list[Stc]] = field(default_factory=list)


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
    "posteriors": (Posteriors, _same("subjects", "pick_ori", "origins", "template")),
    "template_rows": (
        TemplateRows,
        _same("subject", "kinds", "vertices", "sites", "n_vertices"),
    ),
    "posterior": (
        SubjectPosterior,
        _same("sources", "sites", "blobs", "has_folds", "gain", "gain_scale", "loose")
        | _same("depth_weights", "whitener", "spectrum", "fitted", "widespread")
        | _same("tapers", "spans", "unit", "sample_units", "nave"),
    ),
    "sources": (
        Sources,
        _same("subject", "kinds", "vertices", "indices", "positions", "normals")
        | _same("template_indices", "nearest_sources"),
    ),
    "blobs": (
        Blobs,
        _same("centres", "shapes", "patches", "neighbors", "order", "pooling")
        | _same("incoherent_share"),
    ),
    "shared_gain": (
        SharedGain,
        _same("lead_field", "whitener", "sensitivity", "n_orient"),
    ),
    "lead_field": (
        LeadField,
        _same("sources", "ch_names", "gain", "head_pose", "mri_to_head"),
    ),
    "variances": (
        SubjectVariances,
        _same("variances", "background", "noise", "covariances", "log_likelihood"),
    ),
    "widespread": (Widespread, _same("maps", "fields")),
    "smooth_maps": (SmoothMaps, _same("basis", "patterns", "variances")),
    "step": (Step, _same("kind", "text", "warnings")),
    "label": (
        mne.Label,
        _same(
            "vertices", "pos", "values", "hemi", "comment", "name", "subject", "color"
        ),
    ),
    "labels": (mne.BiHemiLabel, _same("lh", "rh", "name", "color")),
} | {kind.__name__: (kind, _ESTIMATE | {"data": "data"}) for kind in STC_CLASSES}


#: Subjects share these. They are encoded once, and decoded once.
_SHARED = "sources", "blobs", "lead_field", "smooth_maps"


class Encoder:
    """Turns values into what JSON holds, and collects their distinct arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._places: dict[tuple, int] = {}
        self._shared: dict[Any, Any] = {}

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
            if type(value) is kind and tag in _SHARED:
                if value not in self._shared:
                    self._shared[value] = [tag, self(to_keys(value, keys))]
                return self._shared[value]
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


class Decoder:
    """Undoes ``Encoder``, given its arrays."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays = arrays
        self._shared: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        """Decode a plain value, or a ``[tag, content]``."""
        if not isinstance(value, list):
            return value
        if value[0] not in _SHARED:
            return self._build(*value)
        if (key := json.dumps(value)) not in self._shared:
            self._shared[key] = self._build(*value)
        return self._shared[key]

    def _build(self, tag: str, content: Any) -> Any:
        arrays = self._arrays
        if tag == "array":
            return arrays[content[0]].reshape(content[1]).copy()
        if tag == "mostly_zero":
            array = np.zeros(content[2], arrays[content[0]].dtype)
            array.ravel()[np.cumsum(arrays[content[1]], dtype=int)] = arrays[content[0]]
            return array
        if tag in ("list", "tuple", "per_subject"):
            return (tuple if tag == "tuple" else list)(map(self, content))
        if tag == "dict":
            return {self(key): self(item) for key, item in content}
        if tag == "path":
            return Path(content)
        if tag == "provenance":  # this tag, and per_subject, are of version 2
            return self(content)
        if tag in _RECORDS:
            kind, keys = _RECORDS[tag]
            stored = self(content)  # older versions lack keys that have defaults
            return kind(
                **{name: stored[key] for key, name in keys.items() if key in stored}
            )
        return _BUILDERS[tag](*self(content))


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
