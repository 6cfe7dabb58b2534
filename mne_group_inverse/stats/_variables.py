"""Reading the subjects' groups, covariates and confounds, and participants.tsv."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.arguments import check_type, list_names, open_container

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

    def read(self, value: Any, name: str) -> pd.DataFrame:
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

    def _as_table(self, value: Any, name: str) -> tuple[pd.DataFrame, list[str] | None]:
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
        self, table: pd.DataFrame, name: str
    ) -> tuple[pd.DataFrame, list[str] | None]:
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


def code_levels(column: pd.Series) -> tuple[list[str], np.ndarray]:
    """List a factor's levels, and code them as (subject, level - 1).

    The codes sum to zero over the levels. With two, a slope is the first's mean minus
    the second's.
    """
    levels = column.cat.remove_unused_categories().cat.categories.tolist()
    texts = column.to_numpy(str)
    members = np.equal(texts[:, None], levels).astype(float)
    return levels, (members[:, :-1] - members[:, -1:]) / 2


def code_numbers(table: pd.DataFrame, name: str) -> np.ndarray:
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


def code_confounds(table: pd.DataFrame) -> list[np.ndarray]:
    """Take numbers as they are, and anything else as the levels of a factor."""
    return [
        code_numbers(column.to_frame(), "confounds")
        if column.dtype.kind in "iuf"
        else code_levels(column)[1]
        for _, column in table.items()
    ]


# Reading participants.tsv, and the labels and numbers in it.


ID = "participant_id"
_FORMAT = (
    "Save it as UTF-8 text, with the header in its first line and tabs between the "
    "columns."
)
_MISSING = {"", "n/a", "na", "n.a.", "#n/a", "nan", "null", "-", "\N{EM DASH}", "?"}
_MISSING |= {"<na>", "nat"}  # pandas' own
#: BIDS allows these letters for the words.
_SEXES = {"m": "male", "f": "female", "o": "other"}
_HANDS = {"l": "left", "r": "right", "a": "ambidextrous"}
_SYNONYMS = {"sex": _SEXES, "gender": _SEXES, "handedness": _HANDS, "hand": _HANDS}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_participants(path: str | os.PathLike, columns: Sequence[str]) -> pd.DataFrame:
    """Read ``participant_id`` and some columns, whatever their letter case.

    Each holds numbers or labels, and None where a value is missing. Labels that differ
    only in their case are one. Anything that could be misread is an error.
    """
    import pandas as pd

    path = Path(path).expanduser()
    try:
        lines = pd.read_csv(
            path,
            sep=None,
            engine="python",
            header=None,
            dtype=str,
            encoding="utf-8-sig",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path} cannot be read ({error}). {_FORMAT}") from error
    lines = lines.fillna("").map(str.strip).set_axis(lines.index + 1)
    header = lines.iloc[0].tolist()
    keys, cells = list(map(_key, header)), {}
    for name in dict.fromkeys([ID, *columns]):
        if keys.count(_key(name)) != 1:
            raise ValueError(
                f"{path.name} must have one column {name!r}. Its columns are "
                f"{[title for title in header if title]}. {_FORMAT}"
            )
        cells[name] = lines[keys.index(_key(name))]
    table = pd.DataFrame(cells)
    table = table[~table[ID].map(_key).isin(["", ID])]
    for name in table.columns[1:]:
        where = f"{path.name}, column {name!r}"
        table[name] = _read_column(table[name].to_dict(), where)
    return table.reset_index(drop=True)


def _key(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", title.strip().casefold())


def read_labels(cells: Collection[Any], column: Any) -> list[str | None]:
    """Give each label one spelling, its first; and None where it is missing."""
    texts = [
        " ".join(unicodedata.normalize("NFKC", str(cell)).split()) for cell in cells
    ]
    synonyms = _SYNONYMS.get(_key(str(column)), {})
    spellings: dict[str, str] = {}
    missing = _MISSING - {"-"} if "+" in texts else _MISSING
    labels = []
    for cell, text in zip(cells, texts, strict=True):
        key = synonyms.get(text.casefold(), text.casefold())
        is_missing = cell is None or key in missing
        labels.append(None if is_missing else spellings.setdefault(key, text))
    return labels


def _read_column(cells: dict[int, str], where: str) -> list[Any]:
    labels = zip(cells, read_labels(cells.values(), ""), strict=True)
    given = {
        number: cell.replace("\N{MINUS SIGN}", "-") for number, cell in labels if cell
    }
    texts = [number for number, cell in given.items() if not _NUMBER.fullmatch(cell)]
    values: dict[int, Any]
    if 2 * len(texts) > len(given):
        if all(re.fullmatch(r"[\d\s.,'%+-]+", cell) for cell in given.values()):
            raise _not_a_number(where, texts[0], given[texts[0]])
        values = given
    elif texts:
        raise _not_a_number(where, texts[0], given[texts[0]])
    else:
        _check_commas(given, where)
        values = {n: float(cell.replace(",", ".")) for n, cell in given.items()}
        if all(value.is_integer() for value in values.values()):
            values = {number: int(value) for number, value in values.items()}
    return [values.get(number) for number in cells]


def _not_a_number(where: str, number: int, cell: str) -> ValueError:
    return ValueError(
        f"{where}, line {number}: {cell!r} is no plain number, though the column seems "
        "to hold numbers. Correct it, or write n/a. Labels must begin with a letter."
    )


def _check_commas(given: dict[int, str], where: str) -> None:
    """Refuse 1,234, unless something shows that its comma is a decimal sign."""
    commas = {number: cell for number, cell in given.items() if "," in cell}
    doubtful = {n: cell for n, cell in commas.items() if _THOUSANDS.fullmatch(cell)}
    has_points = any("." in cell for cell in given.values())
    is_decimal = not has_points and len(doubtful) < len(commas)
    if commas and has_points and not doubtful:
        doubtful = {
            n: c for n, c in given.items() if _THOUSANDS.fullmatch(c.replace(".", ","))
        }
    if doubtful and not is_decimal:
        number, cell = next(iter(doubtful.items()))
        raise ValueError(
            f"{where}, line {number}: {cell!r} may be thousands or a fraction. Write "
            "decimal points alone, and nothing between the thousands."
        )
