"""Reading the subjects' groups, covariates and confounds."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._containers import open_container
from .._prepare import ID, read_participants
from .._utils import check_type, list_names

if TYPE_CHECKING:
    import pandas as pd

_MISSING = {"None", "nan", "<NA>", "n/a", ""}


@dataclass
class Subjects:
    """Who the subjects are, and the table that may hold their variables."""

    names: list[str]
    are_keys: bool  # whether the user gave these names, so that others are a mistake
    participants: Any = None

    def read(self, value: Any, name: str) -> "pd.DataFrame":
        """Get one variable or several, with a row for each subject in order."""
        table = self._as_table(value, name)
        if ID in table.columns:
            table = table.set_index(ID)
        is_labelled = isinstance(value, Mapping) or table.index.name == ID
        is_labelled |= table.index.dtype.kind not in "iu"
        is_labelled |= {*map(str, table.index)} == {*self.names}
        if is_labelled and (rows := self._find(list(map(str, table.index)), name)):
            table = table.iloc[rows]
        if len(table) != len(self.names) or not table.shape[1]:
            raise ValueError(
                f"{name} must have a value for each of the {len(self.names)} subjects, "
                f"got {len(table)}."
            )
        is_missing = table.map(lambda cell: str(cell).strip() in _MISSING)
        if who := np.array(self.names)[is_missing.any(axis=1).to_numpy()].tolist():
            raise ValueError(
                f"{name} has a missing value for {list_names(who)}. Every subject "
                "needs a label or a finite number."
            )
        return table

    def _as_table(self, value: Any, name: str) -> "pd.DataFrame":
        import pandas as pd

        if isinstance(value, pd.DataFrame | pd.Series):
            return pd.DataFrame(value)
        keys, items = open_container(value) or (None, [value])
        are_texts = keys is None and all(isinstance(item, str) for item in items)
        if isinstance(self.participants, str | os.PathLike) and are_texts:
            if len(items) != len(self.names):
                return read_participants(self.participants, items)
        elif self.participants is not None and are_texts:
            what = "a DataFrame, or the path of participants.tsv"
            check_type(self.participants, pd.DataFrame, "participants", what)
            columns = list(self.participants.columns)
            if {*items} <= {*columns}:
                return self.participants[items + [ID] * (ID in columns)]
            if len(items) != len(self.names):
                raise ValueError(f"{name} must be among the columns {columns}.")
        if name == "groups":  # a label may be anything, even a tuple
            return pd.DataFrame({name: list(map(str, items))}, keys)
        return pd.DataFrame([np.atleast_1d(item).tolist() for item in items], keys)

    def _find(self, labels: list[str], name: str) -> list[int] | None:
        """Find each subject's row; None if only their order can tell."""
        wanted = self.names
        if not {*wanted} <= {*labels}:
            wanted, labels = list(map(_person, wanted)), list(map(_person, labels))
        if not self.are_keys and not {*wanted} & {*labels}:
            return None
        pairs = zip(self.names, wanted, strict=True)
        if wrong := [subject for subject, key in pairs if labels.count(key) != 1]:
            raise ValueError(
                f"{name} must have the same keys as the subjects, each once, but not "
                f"so for {list_names(wrong)}."
            )
        return list(map(labels.index, wanted))


def _person(name: str) -> str:
    """Reduce a BIDS name, such as sub-01_ses-a, to its label."""
    name = name.strip().casefold()
    label = match[1] if (match := re.match("sub-([^_]+)", name)) else name
    return str(int(label)) if label.isdecimal() else label  # spreadsheets drop zeros


def code_levels(column: Sequence[Any]) -> tuple[list[str], np.ndarray]:
    """List a factor's levels as they appear, and code them as (subject, level - 1).

    The codes sum to zero over the levels. With two, a slope is the first's mean minus
    the second's.
    """
    texts = np.array([str(cell).strip() for cell in column])
    levels = list(dict.fromkeys(texts.tolist()))
    members = 1.0 * (texts[:, None] == levels)
    return levels, (members[:, :-1] - members[:, -1:]) / 2


def code_numbers(table: "pd.DataFrame", name: str) -> np.ndarray:
    """Centre some variables, as (subject, variable)."""
    try:
        values = table.to_numpy(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers. For labels, use groups.") from None
    if not np.isfinite(values).all() or not np.ptp(values, axis=0).all():
        raise ValueError(
            f"{name} must hold one finite number for each subject, not all the same."
        )
    return values - values.mean(axis=0)


def code_confounds(table: "pd.DataFrame") -> list[np.ndarray]:
    """Take numbers as they are, and anything else as the levels of a factor."""
    return [
        code_numbers(column.to_frame(), "confounds")
        if column.dtype.kind in "iuf"
        else code_levels(column)[1]
        for _, column in table.infer_objects().items()
    ]
