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
