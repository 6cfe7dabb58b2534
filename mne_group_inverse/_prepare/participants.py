"""Reading participants.tsv, and the labels and numbers in it."""

import csv
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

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


def read_participants(
    path: str | os.PathLike, columns: Sequence[str]
) -> "pd.DataFrame":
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
