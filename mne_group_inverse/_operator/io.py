"""The operator's file format, which doc/inputs.rst describes."""

import hashlib
import json
import os
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5io
import h5py
import mne
import numpy as np
from mne.utils import logger
from scipy import sparse

from .._utils import check_type
from .group_inverse import GroupInverse
from .lead_field import LeadField
from .sensors import Sensors
from .subject import SubjectModel
from .template import Space, Template

FORMAT_VERSION = 1
_TITLE = "mne_group_inverse"
# h5io can rebuild arbitrary objects; a file that asks for more than these is not ours.
_PLAIN_TYPES = {"dict", "list", "ndarray", "unicode", "int", "float", "None"}


def write_group_inverse(
    fname: str | os.PathLike, inv: GroupInverse, overwrite: bool
) -> None:
    """Write an operator; see ``GroupInverse.save``."""
    path = _to_path(fname)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    # In the same folder, since only a rename within one file system is atomic.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".saving-") as folder:
        draft = Path(folder) / "operator.h5"
        h5io.write_hdf5(draft, _to_plain(inv), title=_TITLE)
        with h5py.File(draft, "r+") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["sha256"] = _checksum(file[_TITLE])
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        draft.replace(path)
    logger.info("Wrote %s", path)


@mne.verbose
def read_group_inverse(
    fname: str | os.PathLike, *, verbose: bool | str | int | None = None
) -> GroupInverse:
    """Read a group inverse operator.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`GroupInverse.save`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    inv : GroupInverse
        The operator.
    """
    path = _to_path(fname)
    path.open("rb").close()  # a missing or forbidden file is not a damaged one
    remedy = "Copy it again, or make the operator again with make_group_inverse."
    try:
        with h5py.File(path, "r") as file:
            version = file.attrs.get("format_version") if _TITLE in file else None
            intact = version == FORMAT_VERSION and (
                file.attrs.get("sha256") == _checksum(file[_TITLE])
            )
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"{path} is truncated, or is not a group inverse operator. {remedy}"
        ) from error
    if not isinstance(version, int | np.integer):
        raise ValueError(
            f"{path} is not a group inverse operator. Pass a file written by "
            "GroupInverse.save."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mne-group-inverse."
        )
    if not intact:
        raise ValueError(f"{path} is damaged: its checksum does not match. {remedy}")
    inv = _from_plain(h5io.read_hdf5(path, title=_TITLE))
    logger.info("Read %r", inv)
    return inv


def _to_path(fname: str | os.PathLike) -> Path:
    check_type(fname, (str, os.PathLike), "fname", "a path")
    return Path(fname).expanduser().resolve()


def _checksum(root: h5py.Group) -> str:
    digest = hashlib.sha256()

    def add(name: str, node: Any) -> None:
        if node.attrs["TITLE"] not in _PLAIN_TYPES:
            raise TypeError(f"{name} is not plain data")
        digest.update(name.encode())
        if isinstance(node, h5py.Dataset):
            digest.update(np.ascontiguousarray(node[()]).tobytes())

    add("", root)
    root.visititems(add)
    return digest.hexdigest()


def _fields(instance: Any, **replaced: Any) -> dict[str, Any]:
    names = [field.name for field in fields(instance) if field.init]
    plain = {name: getattr(instance, name) for name in names} | replaced
    # One dataset per channel would make files slow to write and read.
    for name in ("ch_names", "ch_types"):
        if name in plain:
            plain[name] = json.dumps(plain[name])
    return plain


def _with_lists(plain: dict[str, Any]) -> dict[str, Any]:
    names = plain.keys() & {"ch_names", "ch_types"}
    return plain | {name: json.loads(plain[name]) for name in names}


def _to_plain(inv: GroupInverse) -> dict[str, Any]:
    models = list(dict.fromkeys(inv._models))
    leads = list(dict.fromkeys(model.lead_field for model in models))
    return {
        "lead_fields": [_fields(lead) for lead in leads],
        "models": [
            _fields(
                model,
                sensors=_fields(model.sensors),
                lead_field=leads.index(model.lead_field),
            )
            for model in models
        ],
        "model_of_subject": np.array([models.index(model) for model in inv._models]),
        "template": _template_to_plain(inv._template) if inv._has_template else None,
        "identities": inv._identities,
        "loose": inv._loose,
        "depth": inv._depth,
    }


def _from_plain(plain: dict[str, Any]) -> GroupInverse:
    leads = [LeadField(**_with_lists(lead)) for lead in plain["lead_fields"]]
    models = []
    for model in plain["models"]:
        model["sensors"] = Sensors(**_with_lists(model["sensors"]))
        model["lead_field"] = leads[model["lead_field"]]
        models.append(SubjectModel(**model))
    return GroupInverse(
        [models[index] for index in plain["model_of_subject"]],
        plain["template"] and _template_from_plain(plain["template"]),
        plain["identities"],
        plain["loose"],
        plain["depth"],
    )


def _template_to_plain(template: Template) -> dict[str, Any]:
    spaces = [_fields(space) for space in template.spaces]
    for space in spaces:
        if (graph := space["graph"]) is not None:
            space["graph"] = [graph.data, graph.indices, graph.indptr]
    return _fields(template, spaces=spaces)


def _template_from_plain(plain: dict[str, Any]) -> Template:
    for space in plain["spaces"]:
        if space["graph"] is not None:
            n_nodes = len(space["graph"][2]) - 1
            space["graph"] = sparse.csr_array(tuple(space["graph"]), (n_nodes, n_nodes))
    spaces = [Space(**space) for space in plain["spaces"]]
    return Template(plain["subject"], spaces, plain["sites"])
