"""An item, or several conditions, for each subject; in lists, dicts or files."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from statistics import multimode
from typing import Any

import mne

from ..._containers import check_n_conditions, find_order, open_container, read_comment
from ..._operator.group import Group
from ..._utils import check_type
from ..join.origin import origin_of


@dataclass
class Layout:
    """How a user held some items: alone, in a list, or in a dict."""

    is_container: bool
    keys: list[Hashable] | None = None  # in the order that the items are kept in
    given_order: list[int] | None = None  # where each was in the user's container

    def restore(self, items: list[Any]) -> Any:
        """Hold other items in the same way."""
        if not self.is_container:
            return items[0]
        order = self.given_order or range(len(items))
        places = sorted(range(len(items)), key=order.__getitem__)
        if self.keys is None:
            return [items[k] for k in places]
        return {self.keys[k]: items[k] for k in places}

    def arrange(self, held: Any) -> list[Any]:
        """Undo ``restore``."""
        items = _open(held)[1]
        return [items[k] for k in self.given_order or range(len(items))]


@dataclass
class Nested:
    """A user's items, as a list of conditions for each subject of the operator."""

    items: list[list[Any]]
    subjects: Layout
    conditions: list[Layout]
    subject_names: list[str]  # the user's keys, or else the operator's names
    has_keys: bool  # whether the user named the subjects, here or in the operator
    #: Their keys; or the comments, if all subjects agree; or their places.
    condition_names: list[Hashable] = field(default_factory=list)

    @property
    def n_conditions(self) -> int:
        """The number of conditions, which is the same for all subjects."""
        return len(self.condition_names)

    def align(self, entries: Any) -> list[list[Any]]:
        """List what is nested as the user's items were, in the order of ``items``."""
        subjects = self.subjects.arrange(entries)
        return list(map(Layout.arrange, self.conditions, subjects))

    def restore(self, items: list[list[Any]]) -> Any:
        """Nest other items as the user did."""
        return self.subjects.restore(list(map(Layout.restore, self.conditions, items)))

    def restore_group(self, conditions: list[Any]) -> Any:
        """Nest one item per condition as the user nested each subject's."""
        layout = max(
            self.conditions, key=lambda c: (c.keys is not None, c.is_container)
        )
        return (layout if layout.keys else Layout(layout.is_container)).restore(
            conditions
        )


def unnest(
    entries: Any,
    group: Group,
    kind: type | tuple[type, ...],
    name: str,
    what: str,
    read: Callable[[Any], Any] = lambda entry: entry,
) -> Nested:
    """Check that there is an item of some kind for each subject and condition.

    ``read`` may turn an entry, such as a file's name, into an item or a list of them.
    """
    subjects, entries = _open(entries)
    if not subjects.is_container and len(group) > 1:
        check_type(entries[0], kind, name, f"a list with, for each subject, {what}")
    subjects.is_container = True
    if len(entries) != len(group):
        raise ValueError(
            f"The operator has {len(group)} subjects, but the length of {name} is "
            f"{len(entries)}. Give one entry per subject, in the operator's order, "
            "with a subject's conditions in one list."
        )
    if subjects.keys is not None:
        known = group.keys_for(subjects.keys)
        subjects, entries = _open(
            subjects.restore(entries), known, name, "the operator's subjects"
        )
    opened = []
    for index, entry in enumerate(entries):
        with group.blame(index):
            opened.append(_open(read(entry)))
            check_n_conditions(len(opened[-1][1]))
    # It is the odd subject that is at fault, even if it comes first.
    count = max(multimode(len(items) for _, items in opened))
    keys = [layout.keys for layout, _ in opened if layout.keys]
    usual = max(multimode(frozenset(map(str, own)) for own in keys), key=len, default=0)
    expected = next((own for own in keys if {*map(str, own)} == usual), None)
    names = list(map(str, subjects.keys or group.distinct_titles))
    nested = Nested([], subjects, [], names, bool(subjects.keys or group.keys))
    for index, (layout, items) in enumerate(opened):
        with group.blame(index):
            given = layout.restore(items)
            layout, items = _open(given, expected, "its conditions", "the others'")
            if not items or len(items) != count:
                raise ValueError(
                    f"there are {len(items)} conditions, and most subjects have "
                    f"{count}. Give every subject the same number of conditions, and "
                    "at least one."
                )
            nested.conditions.append(layout)
            nested.items.append(list(map(read, items)))
            for item in nested.items[-1]:
                check_type(item, kind, f"each item of {name}", what)
    if expected is None:
        _match_by_name(nested, group)
    nested.condition_names = _name_conditions(nested)
    return nested


def name_of(item: Any) -> str:
    """Get the condition's name that an Evoked has, or its estimate."""
    if isinstance(item, mne.Evoked):
        return read_comment(item)
    origin = origin_of(item)
    return origin.condition if origin else ""


def _name_conditions(nested: Nested) -> list[Hashable]:
    if keys := next((layout.keys for layout in nested.conditions if layout.keys), None):
        return keys
    count = len(nested.items[0])
    comments = {tuple(map(name_of, conditions)) for conditions in nested.items}
    names: list[Any] = list(comments.pop()) if len(comments) == 1 else []
    return names if all(names) and len(set(names)) == count else list(range(count))


def _match_by_name(nested: Nested, group: Group) -> None:
    """Put lists of conditions in the order that most subjects have."""
    names = [
        tuple(name_of(item).strip().casefold() for item in own) for own in nested.items
    ]
    usual = multimode(names)[0]
    for index, given in enumerate(names):
        pairs = zip(given, usual, strict=True)
        if not any(name != other and name in usual for name, other in pairs if name):
            continue
        if sorted(given) != sorted(usual) or len(set(given)) < len(given):
            raise ValueError(
                f"{group.label(index)}: its conditions are {list(given)}, and most "
                f"subjects' are {list(usual)}. Put them in one order, or pass each "
                "subject's conditions as a dict."
            )
        order = nested.conditions[index].given_order = list(map(given.index, usual))
        nested.items[index] = [nested.items[index][k] for k in order]


def flatten(entries: Any) -> list[list[Any]]:
    """List each subject's conditions, in the order that they are held in."""
    return [_open(entry)[1] for entry in _open(entries)[1]]


def _open(
    value: Any, expected: Any = None, name: str = "", whose: str = ""
) -> tuple[Layout, list[Any]]:
    """List a container's items; a dict's in the order of the expected keys, if any."""
    if (opened := open_container(value)) is None:
        return Layout(False), [value]
    keys, items = opened
    if keys is None or expected is None:
        return Layout(True, keys), items
    order = find_order(keys, expected, name, whose)
    return Layout(True, [keys[k] for k in order], order), [items[k] for k in order]
