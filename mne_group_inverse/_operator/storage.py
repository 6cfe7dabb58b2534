"""Writing and reading an operator, with its gains here or on a cluster."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np
from mne.utils import logger

from .._cluster import active_client
from .._hdf5 import Snapshot
from .group import Group
from .schema import OPERATOR_FILE, check_models, decode_group, encode_group, name_gains
from .shards import Shards, fill_outlines, split_subjects
from .subject import SubjectModel


def write_group(
    fname: str | os.PathLike, group: Group, shards: Shards | None, overwrite: bool
) -> None:
    """Write a group, or an outline with its shards' gains, one at a time."""

    def gains() -> Iterator[tuple[str, np.ndarray]]:
        names = name_gains(group)
        for subject, *arrays in shards.gains() if shards else ():
            for name, array in zip(names[subject], arrays, strict=True):
                if array is not None:
                    yield name, array

    OPERATOR_FILE.write(fname, encode_group(group), overwrite, gains())


def read_group(fname: str | os.PathLike) -> tuple[Group, Shards | None]:
    """Read a group; or its outline, if a cluster's workers can read the gains."""
    if (client := active_client()) is not None:
        snapshot = OPERATOR_FILE.check(fname)
        outline = decode_group(snapshot.read(_outline_shape))
        names, members = name_gains(outline), split_subjects(len(outline), client)
        recipes = [
            partial(
                _read_models, snapshot, [(outline.subjects[s], names[s]) for s in own]
            )
            for own in members
        ]
        shards = Shards(client, members, list(recipes))
        try:
            shards.build()
        except FileNotFoundError:
            logger.info("The cluster's workers do not see the file")
        else:
            return outline, shards
    group = decode_group(OPERATOR_FILE.read(fname))
    check_models(group.subjects)
    return group, None


def _outline_shape(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    if not name.endswith("key_gain"):
        return shape
    return (*shape[:-1], 0) if name.startswith("key_models") else (0, *shape[1:])


def _read_models(
    snapshot: Snapshot, outlines: list[tuple[SubjectModel, tuple[str, str]]]
) -> list[SubjectModel]:
    names = dict(outlines)
    arrays = snapshot.read_arrays({name for pair in names.values() for name in pair})
    gains = ((model, arrays[gain], arrays[raw]) for model, (gain, raw) in names.items())
    models = fill_outlines([model for model, _ in outlines], gains)
    check_models(dict.fromkeys(models))
    return models
