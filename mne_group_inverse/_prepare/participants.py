"""Reading participants.tsv, however a spreadsheet saved it."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

ID = "participant_id"
_SEPARATORS = "\t;,| "
_MISSING = {"", "n/a", "na", "n.a.", "#n/a", "nan", "null", "-", "\N{EM DASH}", "?"}
_MISSING |= {"<na>", "nat"}  # pandas' own
#: BIDS allows these letters for the words.
_SEXES = {"m": "male", "f": "female", "o": "other"}
_HANDS = {"l": "left", "r": "right", "a": "ambidextrous"}
_SYNONYMS = {"sex": _SEXES, "gender": _SEXES, "handedness": _HANDS, "hand": _HANDS}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Line = tuple[int, list[str]]  # its number in the file, and its cells


def read_participants(
    path: str | os.PathLike, columns: Sequence[str]
) -> "pd.DataFrame":
    """Read ``participant_id`` and some columns, whatever their letter case.

    Each holds numbers or labels, and None where a value is missing. Labels that differ
    only in their case are one. Anything that could be misread is an error.
    """
    import pandas as pd

    path = Path(path).expanduser()
    separator, header, lines = _read_lines(path)
    keys = list(map(_key, header))
    table: dict[str, list[Any]] = {}
    for name in dict.fromkeys([ID, *columns]):
        if keys.count(_key(name)) != 1:
            raise ValueError(
                f"{path.name} must have one column {name!r}. Its columns are "
                f"{[title for title in header if title]}."
            )
        place = keys.index(_key(name))
        cells = {number: row[place] for number, row in lines}
        where = f"{path.name}, column {header[place]!r}"
        table[name] = (
            [*cells.values()] if name == ID else _read_column(cells, separator, where)
        )
    return pd.DataFrame(table)


def _read_lines(path: Path) -> tuple[str, list[str], list[Line]]:
    """Find the header, which tells the separator, and the subjects' lines below it."""
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes()))
    for separator in _SEPARATORS:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        try:
            lines = [
                (reader.line_num, [cell.strip() for cell in row]) for row in reader
            ]
        except csv.Error:
            continue
        for start, (_, header) in enumerate(lines):
            if len(header) > 1 and ID in (keys := list(map(_key, header))):
                rest = _subject_lines(path, header, keys.index(ID), lines[start + 1 :])
                return separator, header, rest
    raise ValueError(
        f"{path} has no header with {ID} and another column. Save it as text, with "
        "tabs between the columns."
    )


def _subject_lines(
    path: Path, header: list[str], place: int, lines: list[Line]
) -> list[Line]:
    kept, width = [], max(k + 1 for k, title in enumerate(header) if title)
    for number, row in lines:
        if any(row[width:]):
            raise ValueError(
                f"{path.name}, line {number}: there are more values than columns. If "
                "commas are both separators and decimal signs, save it with tabs."
            )
        row = row + [""] * (width - len(row))
        if row[place] and _key(row[place]) != ID:
            kept.append((number, row))
    return kept


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # Excel's, on Windows in the West
        return raw.decode("cp1252", errors="replace")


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


def _read_column(cells: dict[int, str], separator: str, where: str) -> list[Any]:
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
        _check_commas(given, separator, where)
        values = {n: float(cell.replace(",", ".")) for n, cell in given.items()}
        if all(value.is_integer() for value in values.values()):
            values = {number: int(value) for number, value in values.items()}
    return [values.get(number) for number in cells]


def _not_a_number(where: str, number: int, cell: str) -> ValueError:
    return ValueError(
        f"{where}, line {number}: {cell!r} is no plain number, though the column seems "
        "to hold numbers. Correct it, or write n/a. Labels must begin with a letter."
    )


def _check_commas(given: dict[int, str], separator: str, where: str) -> None:
    """Refuse 1,234, unless something shows that its comma is a decimal sign."""
    commas = {number: cell for number, cell in given.items() if "," in cell}
    doubtful = {n: cell for n, cell in commas.items() if _THOUSANDS.fullmatch(cell)}
    has_points = any("." in cell for cell in given.values())
    is_decimal = not has_points and (separator == ";" or len(doubtful) < len(commas))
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
