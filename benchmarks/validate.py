"""Measure the tables of doc/validation.rst, and write them into that page.

All of them take about four hours on one core. Those of speed need an idle machine.
"""

import argparse
import re
from pathlib import Path
from textwrap import indent

import accuracy
import against_mne
import effects
import mne
import peaks
import power
import real_groups
import scale
import special_cases
from realistic import SCORES
from tables import format_table

PAGE = Path(__file__).parents[1] / "doc" / "validation.rst"
TABLES = {
    "accuracy": accuracy.joint_and_separate,
    "methods": accuracy.all_methods,
    "real": real_groups.measure,
    "sources": peaks.measure,
    "effects": effects.changes,
    "nulls": effects.false_positives,
    "power": power.measure,
    "special": special_cases.measure,
    "speed": against_mne.measure,
    "scale": scale.measure,
}


def write(name: str, text: str) -> None:
    """Replace the body of the table directive that has this name."""
    pattern = rf"(:name: table-{name}\n\n)(?:   .*\n)+"
    body = indent(text, "   ") + "\n"
    page, found = re.subn(pattern, lambda m: m[1] + body, PAGE.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{PAGE} has no table that is named table-{name}.")
    PAGE.write_text(page, "utf-8")


def main() -> None:
    """Measure the tables that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=TABLES, choices=TABLES)
    parser.add_argument(
        "--resume", action="store_true", help="keep the scores of an earlier run"
    )
    arguments = parser.parse_args()
    mne.set_log_level("error")
    if not arguments.resume:
        SCORES.clear(warn=False)
    for name in arguments.tables:
        text = format_table(TABLES[name]())
        print(text, flush=True)
        write(name, text)


if __name__ == "__main__":
    main()
