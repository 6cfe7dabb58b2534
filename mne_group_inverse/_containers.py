"""Reading what users hold their subjects and conditions in."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import mne

from ._utils import list_names

#: MNE's own objects that happen to be dicts or lists, or to be iterable.
_SINGLE = (
    str,
    bytes,
    os.PathLike,
    mne.Info,
    mne.Forward,
    mne.Covariance,
    mne.SourceSpaces,
    mne.BaseEpochs,
)


def read_averages(fname: str | os.PathLike) -> list[mne.Evoked]:
    """Read a file's Evokeds, without the standard errors that may lie beside them."""
    stored = mne.read_evokeds(fname, verbose=False)
    if averages := [evoked for evoked in stored if evoked.kind != "standard_error"]:
        return averages
    raise ValueError(f"{fname} holds no average, only standard errors.")


def open_container(value: Any) -> tuple[list[Hashable] | None, list[Any]] | None:
    """Get a container's keys, if it has any, and its items; None if it is one item."""
    if isinstance(value, _SINGLE) or not isinstance(value, Iterable):
        return None
    if isinstance(value, Mapping):
        return list(value), list(value.values())
    return None, list(value)


def find_order(
    keys: Sequence[Hashable], expected: Sequence[Any], name: str, whose: str
) -> list[int]:
    """Find each expected key among a dict's. Keys are compared as text."""
    given, wanted = list(map(str, keys)), list(map(str, expected))
    if sorted(given) != sorted(wanted):
        raise ValueError(
            f"{name} must have the same keys as {whose}, but these are not in both: "
            f"{list_names(set(given) ^ set(wanted))}."
        )
    return list(map(given.index, wanted))


def find_condition(conditions: Sequence[Hashable], condition: Any, name: str) -> int:
    """Get the place of a condition that is given by its name or by its place."""
    if condition in conditions:
        return conditions.index(condition)
    if isinstance(condition, Integral) and 0 <= int(condition) < len(conditions):
        return int(condition)
    raise ValueError(
        f"{name} must be among {conditions}, or a place in that list; got "
        f"{condition!r}."
    )


def per_subject(
    keys: Sequence[Hashable] | None, **arguments: Any
) -> tuple[Sequence[Hashable] | None, list[dict[str, Any]]]:
    """Give each subject its own item of the containers, and other arguments whole.

    Dicts are put in the order of ``keys``, or else of the first one's, which are
    returned too.
    """
    lists, whose = {}, "the operator's subjects"
    for name, value in arguments.items():
        if (opened := open_container(value)) is None:
            continue
        given, lists[name] = opened
        if given is not None and keys is None:
            keys, whose = given, name
        elif given is not None and keys is not None:
            lists[name] = [lists[name][k] for k in find_order(given, keys, name, whose)]
    lengths = {name: len(items) for name, items in lists.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        counts = ", ".join(f"{length} in {name}" for name, length in lengths.items())
        raise ValueError(
            f"The lists must have the same length, at least 1, but there are {counts}. "
            "Give one item per subject, or a single item, not in a list, for all."
        )
    return keys, [
        arguments | {name: items[index] for name, items in lists.items()}
        for index in range(max(lengths.values(), default=1))
    ]
