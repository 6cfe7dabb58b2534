"""Lists with an item, or a list of conditions, for each subject."""

from dataclasses import dataclass
from typing import Any

from .._operator import GroupInverse
from .._operator.group_inverse import blame
from .._utils import check_type


@dataclass
class Nested:
    """A user's list, with every subject's entry as a list of conditions."""

    items: list[list[Any]]
    is_list: list[bool]

    def restore(self, items: list[list[Any]]) -> list[Any]:
        """Nest other items as the user did."""
        return [
            own if is_list else own[0]
            for own, is_list in zip(items, self.is_list, strict=True)
        ]

    @property
    def n_conditions(self) -> int:
        """The number of conditions, which is the same for all subjects."""
        return len(self.items[0])

    def restore_group(self, conditions: list[Any]) -> Any:
        """Nest one item per condition as the user nested each subject's."""
        return conditions if any(self.is_list) else conditions[0]


def unnest(
    entries: Any, inv: GroupInverse, kind: type | tuple[type, ...], name: str, what: str
) -> Nested:
    """Check that there is an item of some kind for each subject and condition."""
    check_type(inv, GroupInverse, "inv", "the result of make_group_inverse")
    if isinstance(entries, kind):
        entries = [entries]
    check_type(entries, (list, tuple), name, f"a list with, for each subject, {what}")
    if len(entries) != len(inv):
        raise ValueError(
            f"The operator has {len(inv)} subjects, but the length of {name} is "
            f"{len(entries)}. Give one entry per subject, in the operator's order, "
            "with a subject's conditions in a list of their own."
        )
    is_list = [isinstance(entry, list | tuple) for entry in entries]
    items = [
        list(entry) if nested else [entry]
        for entry, nested in zip(entries, is_list, strict=True)
    ]
    for index, (own, subject) in enumerate(zip(items, inv.subjects, strict=True)):
        with blame(index, subject):
            if not own or len(own) != len(items[0]):
                raise ValueError(
                    f"there are {len(own)} conditions. Give every subject the same "
                    "number of conditions, and at least one."
                )
            for item in own:
                check_type(item, kind, f"each item of {name}", what)
    return Nested(items, is_list)
