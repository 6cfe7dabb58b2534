"""Reading the subjects' groups, covariates and confounds."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._containers import open_container
from .._prepare.participants import ID, read_labels, read_participants
from .._utils import check_type, list_names

if TYPE_CHECKING:
    import pandas as pd

#: What tables call their column of subjects, whose names may be mere numbers.
_ID_TITLES = re.compile(
    r"(participant|subject|subj?)?[ _-]?(id|name|n[or]?|number)?", re.I
)


@dataclass
class Subjects:
    """Who the subjects are, and the table that may hold their variables."""

    names: list[str]
    are_keys: bool  # whether the user gave these names, so that others are a mistake
    participants: Any = None

    def read(self, value: Any, name: str) -> "pd.DataFrame":
        """Get one variable or several, with a row for each subject in order.

        Labels come as categories, in the order in which they are compared.
        """
        import pandas as pd

        table, keys = self._as_table(value, name)
        rows = self._find_rows(keys, len(table), name)
        if len(rows) != len(self.names) or not table.shape[1]:
            raise ValueError(
                f"{name} must have a value for each of the {len(self.names)} subjects, "
                f"got {len(rows)}."
            )
        order = range(len(table)) if keys is None else _sort_naturally(keys)
        columns = {}
        for title, column in table.infer_objects().items():
            if column.dtype.kind not in "iuf" or name == "groups":
                labels = np.array(read_labels(column.tolist(), title))
                levels = list(filter(None, dict.fromkeys(labels[order])))
                if isinstance(column.dtype, pd.CategoricalDtype):
                    ranks = dict(zip(labels, column.cat.codes, strict=True))
                    levels.sort(key=ranks.__getitem__)
                column = pd.Series(pd.Categorical(labels, levels))
            columns[title] = column.iloc[rows].reset_index(drop=True)
        table = pd.DataFrame(columns)
        if who := np.array(self.names)[table.isna().any(axis=1).to_numpy()].tolist():
            raise ValueError(
                f"{name} has a missing value for {list_names(who)}. Every subject "
                "needs a label or a finite number."
            )
        return table

    def _as_table(
        self, value: Any, name: str
    ) -> tuple["pd.DataFrame", list[str] | None]:
        """Get the variables, and each row's subject if the rows are named."""
        import pandas as pd

        if isinstance(value, pd.DataFrame | pd.Series):
            return self._split_keys(pd.DataFrame(value), name)
        keys, items = open_container(value) or (None, [value])
        table = self.participants
        if (
            table is not None
            and keys is None
            and all(isinstance(i, str) for i in items)
        ):
            is_path = isinstance(table, str | os.PathLike)
            if is_path and len(items) != len(self.names):
                return self._split_keys(read_participants(table, items), name)
            if not is_path:
                what = "a DataFrame, or the path of participants.tsv"
                check_type(table, pd.DataFrame, "participants", what)
                if {*items} <= {*table.columns}:
                    return table[items], self._split_keys(table, name)[1]
                if len(items) != len(self.names):
                    raise ValueError(f"{name} must be among the columns {[*table]}.")
        if name == "groups":  # a label may be anything, even a tuple
            table = pd.DataFrame({0: pd.Series(items, dtype=object)})
        else:
            table = pd.DataFrame([np.atleast_1d(item).tolist() for item in items])
        return table, None if keys is None else list(map(str, keys))

    def _split_keys(
        self, table: "pd.DataFrame", name: str
    ) -> tuple["pd.DataFrame", list[str] | None]:
        """Find the subjects' names in a table's columns or its index."""
        people = set(map(_person, self.names))
        for title, column in table.items():
            texts = list(map(str, column))
            is_titled = isinstance(title, str) and title and _ID_TITLES.fullmatch(title)
            has_names = people <= set(map(_person, texts)) and not _are_numbers(texts)
            if table.shape[1] > 1 and (is_titled or has_names):
                return table.drop(columns=title), texts
        index, texts = table.index, list(map(str, table.index))
        # Small numbers are the rows' places, which sorting or filtering has left.
        are_places = index.dtype.kind in "iu" and not index.name
        if not are_places or {*texts} == {*self.names}:
            return table, texts
        if index.min() > len(index) and people <= set(map(_person, texts)):
            return table, texts
        if self.are_keys or not index.is_monotonic_increasing:
            raise ValueError(
                f"{name} has no names for its rows, so they cannot be matched to the "
                f"subjects. Give the table a column {ID}, and pass it as participants; "
                "or pass a list in the subjects' order."
            )
        return table, None

    def _find_rows(self, keys: list[str] | None, count: int, name: str) -> list[int]:
        """Find each subject's row: by name if both have one, or else by its place."""
        if keys is None:
            return list(range(count))
        wanted, labels = self.names, keys
        if not {*wanted} <= {*labels}:
            wanted, labels = list(map(_person, wanted)), list(map(_person, labels))
        if not self.are_keys and not {*wanted} & {*labels}:
            if _sort_naturally(keys) != list(range(count)):
                raise ValueError(
                    f"{name} is not sorted by its {ID}, and the subjects have no names "
                    "to match. Give make_group_inverse dicts, or pass a list in the "
                    "subjects' order."
                )
            return list(range(count))
        pairs = zip(self.names, wanted, strict=True)
        if wrong := [subject for subject, key in pairs if labels.count(key) != 1]:
            raise ValueError(
                f"{name} must have the same keys as the subjects, each once, but not "
                f"so for {list_names(wrong)}."
            )
        return list(map(labels.index, wanted))


def _are_numbers(texts: list[str]) -> bool:
    return all(text.replace(".", "").isdecimal() for text in texts)


def _sort_naturally(keys: list[str]) -> list[int]:
    """Find the order of some names in which sub-2 comes before sub-10."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), key) for key in keys]
    return sorted(range(len(keys)), key=padded.__getitem__)


def _person(name: str) -> str:
    """Reduce a BIDS name, such as sub-01_ses-a, to its label."""
    name = name.strip().casefold()
    label = match[1] if (match := re.match("sub-([^_]+)", name)) else name
    return str(int(label)) if label.isdecimal() else label  # spreadsheets drop zeros


def code_levels(column: "pd.Series") -> tuple[list[str], np.ndarray]:
    """List a factor's levels, and code them as (subject, level - 1).

    The codes sum to zero over the levels. With two, a slope is the first's mean minus
    the second's.
    """
    levels = column.cat.remove_unused_categories().cat.categories.tolist()
    texts = column.to_numpy(str)
    members = np.equal(texts[:, None], levels).astype(float)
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
        for _, column in table.items()
    ]
