"""Writing the manual's tables and figures."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[1] / "doc" / "results"


def write_table(name: str, header: Sequence[str], rows: Iterable[Sequence]) -> None:
    """Write a CSV file, and print it."""
    FOLDER.mkdir(exist_ok=True)
    path = FOLDER / f"{name}.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    print(path.read_text("utf-8"), flush=True)


def save_figure(name: str, figure: object) -> None:
    """Write a PNG file."""
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=110)


def mean_sd(values: Sequence[float], digits: int) -> str:
    """Format as "mean (standard deviation)"."""
    deviation = np.std(values, ddof=min(1, len(values) - 1))
    return f"{np.mean(values):.{digits}f} ({deviation:.{digits}f})"


def print_table(header: Sequence[str], rows: Iterable[Sequence]) -> None:
    """Print a table in reStructuredText."""
    print(format_table(header, rows), flush=True)


def format_table(header: Sequence[str], rows: Iterable[Sequence]) -> str:
    """Lay out a simple table of reStructuredText."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = " ".join("=" * width for width in widths)
    lines = [" ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([rule, lines[0], rule, *lines[1:], rule])
