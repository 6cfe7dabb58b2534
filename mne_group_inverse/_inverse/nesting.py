"""Lists with an item, or a list of conditions, for each subject."""

from dataclasses import dataclass
from typing import Any

from .._operator import Group
from .._utils import check_type


@dataclass
class Nested:
    """A user's list, with every subject's entry as a list of conditions."""

    items: list[list[Any]]
    is_list: list[bool]

    def restore(self, items: list[list[Any]]) -> list[Any]:
        """Nest other items as the user did."""
        return [
            conditions if is_list else conditions[0]
            for conditions, is_list in zip(items, self.is_list, strict=True)
        ]

    @property
    def n_conditions(self) -> int:
        """The number of conditions, which is the same for all subjects."""
        return len(self.items[0])

    def restore_group(self, conditions: list[Any]) -> Any:
        """Nest one item per condition as the user nested each subject's."""
        return conditions if any(self.is_list) else conditions[0]


def unnest(
    entries: Any, group: Group, kind: type | tuple[type, ...], name: str, what: str
) -> Nested:
    """Check that there is an item of some kind for each subject and condition."""
    if isinstance(entries, kind):
        entries = [entries]
    check_type(entries, (list, tuple), name, f"a list with, for each subject, {what}")
    if len(entries) != len(group):
        raise ValueError(
            f"The operator has {len(group)} subjects, but the length of {name} is "
            f"{len(entries)}. Give one entry per subject, in the operator's order, "
            "with a subject's conditions in a list of their own."
        )
    is_list = [isinstance(entry, list | tuple) for entry in entries]
    items = [
        list(entry) if nested else [entry]
        for entry, nested in zip(entries, is_list, strict=True)
    ]
    for index, conditions in enumerate(items):
        with group.blame(index):
            if not conditions or len(conditions) != len(items[0]):
                raise ValueError(
                    f"there are {len(conditions)} conditions. Give every subject the "
                    "same number of conditions, and at least one."
                )
            for item in conditions:
                check_type(item, kind, f"each item of {name}", what)
    return Nested(items, is_list)
