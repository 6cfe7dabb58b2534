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
from .shards import Shards, fill_gains, split_subjects
from .subject import SubjectModel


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
    if (client := active_client()) is not None:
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
