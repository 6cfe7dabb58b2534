"""The operator's file format, which doc/formats.rst describes.

The keys here are the file's, and never change within a format version. Each table says
which attribute a key is read into, so attributes can be renamed freely.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
from mne.utils import logger
from scipy import sparse

from .._dask import active_client
from .._utils.findings import Finding
from .._utils.hdf5 import FileFormat, Snapshot, from_keys, to_keys
from .head import TemplateHead
from .models import Group, LeadField, Sources, SubjectModel
from .sensors import Sensors
from .shards import Shards, fill_gains, split_subjects
from .template import Space, Template

OPERATOR_FILE = FileFormat(
    title="mne_group_inverse",
    version=5,
    what="a group inverse operator",
    writer="GroupInverse.save",
    remedy="Copy it again, or make the operator again with make_group_inverse.",
    first_typed_version=2,
)

_SOURCES = {
    "subject": "subject",
    "kinds": "kinds",
    "vertices": "vertices",
    "rows": "indices",
    "positions": "positions",
    "normals": "normals",
    "anchors": "template_indices",
    "donors": "nearest_sources",
}
_SENSORS = {
    "compensation_grade": "compensation_grade",
    "projections": "projections",
    "noise_projections": "noise_projections",
    "noise_cov": "noise_cov",
    "rank": "rank",
}
_MODEL = {
    "whitener": "whitener",
    "gain": "known_gain",
    "axis_powers": "axis_powers",
    "sensitivity": "sensitivity",
    "depth_weights": "depth_weights",
    "loose": "loose",
}
_SPACE = {"kind": "kind", "vertices": "vertices", "positions": "positions"}
_TEMPLATE = {"subject": "subject", "sites": "sites"}
_GROUP = {"identities": "identities", "loose": "loose", "depth": "depth"}


def encode_group(group: Group) -> dict[str, Any]:
    """Reduce a group to arrays, numbers and text. What subjects share is kept once."""
    models, leads = _number_parts(group)
    return to_keys(group, _GROUP) | {
        "subject_keys": json.dumps(group.keys),
        "lead_fields": [_encode_lead_field(lead) for lead in leads],
        "models": [
            to_keys(model, _MODEL)
            | {
                "sensors": _encode_sensors(model.sensors),
                "lead_field": leads[model.lead_field],
            }
            for model in models
        ],
        "model_of_subject": np.array([models[m] for m in group.subjects]),
        "template": _encode_template(group.template) if group.has_template else None,
    }


def decode_group(stored: dict[str, Any]) -> Group:
    """Undo ``encode_group``. Older files lack the keys that are read with ``get``."""
    leads = [_decode_lead_field(lead) for lead in stored["lead_fields"]]
    models = [
        SubjectModel(
            sensors=_decode_sensors(model["sensors"]),
            lead_field=leads[model["lead_field"]],
            **from_keys(_with_powers(model), _MODEL),
        )
        for model in stored["models"]
    ]
    return Group(
        subjects=[models[index] for index in stored["model_of_subject"]],
        optional_template=stored["template"] and _decode_template(stored["template"]),
        keys=json.loads(stored.get("subject_keys", "null")),
        **from_keys(stored, _GROUP),
    )


def _with_powers(model: dict[str, Any]) -> dict[str, Any]:
    """Before version 5, a file has the gain on all axes, and not its powers."""
    if "axis_powers" in model:
        return model
    return model | {"axis_powers": np.square(model["gain"], dtype=float).sum(axis=0)}


def name_gains(group: Group) -> list[tuple[str, str]]:
    """Name the datasets of each subject's gain, and of its lead field's."""
    models, leads = _number_parts(group)
    return [
        (
            f"key_models/idx_{models[model]}/key_gain",
            f"key_lead_fields/idx_{leads[model.lead_field]}/key_gain",
        )
        for model in group.subjects
    ]


def check_models(models: Iterable[SubjectModel]) -> None:
    """Check the arrays' types and shapes, which version 1's checksum misses."""
    if not all(map(_is_consistent, models)):
        raise ValueError(
            f"The file's arrays do not fit together. {OPERATOR_FILE.remedy}"
        )


def _number_parts(group: Group) -> tuple[dict[SubjectModel, int], dict[LeadField, int]]:
    models = dict.fromkeys(group.subjects)
    leads = dict.fromkeys(model.lead_field for model in models)
    model_numbers = {model: number for number, model in enumerate(models)}
    return model_numbers, {lead: number for number, lead in enumerate(leads)}


def _is_consistent(model: SubjectModel) -> bool:
    lead, n_sources = model.lead_field, len(model.sources)
    arrays = model.known_gain, model.whitener, lead.gain, model.depth_weights
    return (
        all(array.dtype.kind == "f" for array in arrays)
        and model.whitener.shape == (len(model.axis_powers), len(model.ch_names))
        and model.known_gain.shape[-1] <= len(model.whitener)
        and model.known_gain.shape[:-1] in ((n_sources,), (3 * n_sources,))
        and lead.gain.shape[:2] == (len(lead.ch_names), n_sources)
        and model.sources.positions.shape
        == model.sources.normals.shape
        == (n_sources, 3)
    )


# Lists of channels are JSON text: a dataset for each would be slow to write and read.


def _encode_lead_field(lead: LeadField) -> dict[str, Any]:
    return to_keys(lead.sources, _SOURCES) | {
        "ch_names": json.dumps(lead.ch_names),
        "gain": lead.gain,
        "dev_head_t": lead.head_pose,
        "mri_head_t": lead.mri_to_head,
    }


def _decode_lead_field(stored: dict[str, Any]) -> LeadField:
    sources = Sources(**from_keys(stored, _SOURCES))
    names = json.loads(stored["ch_names"])
    matrices = map(stored.get, ("dev_head_t", "mri_head_t"))
    return LeadField(sources, names, stored["gain"], *matrices)


def _encode_sensors(sensors: Sensors) -> dict[str, Any]:
    return to_keys(sensors, _SENSORS) | {
        "ch_names": json.dumps(sensors.ch_names),
        "ch_types": json.dumps(sensors.ch_types),
        "coil_types": sensors.coils,
        "outside_fields": sensors.outside,
        "noise_origin": json.dumps(sensors.noise_origin),
        "findings": json.dumps([astuple(finding) for finding in sensors.findings]),
    }


def _decode_sensors(stored: dict[str, Any]) -> Sensors:
    return Sensors(
        ch_names=json.loads(stored["ch_names"]),
        ch_types=json.loads(stored["ch_types"]),
        coils=stored.get("coil_types"),
        outside=stored.get("outside_fields", {}),
        noise_origin=tuple(json.loads(stored.get("noise_origin", '["", 0]'))),
        findings=[
            Finding(kind, message, action, tuple(channels), *rest)
            for kind, message, action, channels, *rest in json.loads(
                stored.get("findings", "[]")
            )
        ],
        **from_keys(stored, _SENSORS),
    )


def _encode_template(template: Template) -> dict[str, Any]:
    spaces = []
    for space in template.spaces:
        graph = space.graph
        arrays = None if graph is None else [graph.data, graph.indices, graph.indptr]
        spaces.append(to_keys(space, _SPACE) | {"graph": arrays})
    head = template.head and template.head.to_dict()
    return to_keys(template, _TEMPLATE) | {"spaces": spaces, "head": json.dumps(head)}


def _decode_template(stored: dict[str, Any]) -> Template:
    spaces = []
    for space in stored["spaces"]:
        if (graph := space["graph"]) is not None:
            n_nodes = len(graph[2]) - 1
            graph = sparse.csr_array(tuple(graph), (n_nodes, n_nodes))
        spaces.append(Space(graph=graph, **from_keys(space, _SPACE)))
    head = json.loads(stored.get("head", "null"))
    return Template(
        spaces=spaces,
        head=head and TemplateHead.from_dict(head),
        **from_keys(stored, _TEMPLATE),
    )


# Writing and reading an operator, with its gains here or on a cluster.


def write_group(
    fname: str | os.PathLike, group: Group, shards: Shards | None, overwrite: bool
) -> None:
    """Write a group. Gains that are on a cluster are fetched one at a time."""

    def gains() -> Iterator[tuple[str, np.ndarray]]:
        names, written = name_gains(group), set()
        for subject, *arrays in shards.gains() if shards else ():
            for name, array in zip(names[subject], arrays, strict=True):
                if name not in written:  # subjects may share them
                    written.add(name)
                    yield name, array

    OPERATOR_FILE.write(fname, encode_group(group), overwrite, gains())


def read_group(fname: str | os.PathLike) -> tuple[Group, Shards | None]:
    """Read a group; with empty gains, if a cluster's workers can read those."""
    snapshot = OPERATOR_FILE.check(fname)
    if snapshot.version > 4 and (client := active_client()) is not None:
        group = decode_group(snapshot.read(_empty_gain_shape))
        pairs = list(zip(group.subjects, name_gains(group), strict=True))
        members = split_subjects(len(group), client)
        recipes = [
            partial(_read_models, snapshot, pairs[shard.start : shard.stop])
            for shard in members
        ]
        shards = Shards(client, members, list(recipes))
        try:
            shards.build()
        except FileNotFoundError:
            logger.info("The cluster's workers do not see the file")
        else:
            return group, shards
    group = decode_group(snapshot.read_all())
    check_models(group.subjects)
    return group, None


def _empty_gain_shape(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    if not name.endswith("key_gain"):
        return shape
    return (*shape[:-1], 0) if name.startswith("key_models") else (0, *shape[1:])


def _read_models(
    snapshot: Snapshot, pairs: list[tuple[SubjectModel, tuple[str, str]]]
) -> list[SubjectModel]:
    """Fill some empty models, given the names of their two gains in the file."""
    names = dict(pairs)
    arrays = snapshot.read_arrays({name for pair in names.values() for name in pair})
    gains = ((model, arrays[gain], arrays[raw]) for model, (gain, raw) in names.items())
    models = fill_gains([model for model, _ in pairs], gains)
    check_models(dict.fromkeys(models))
    return models
