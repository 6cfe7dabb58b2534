"""Tables in reStructuredText."""

from collections.abc import Sequence

#: A header, and then the rows.
Table = list[Sequence[object]]


def format_table(table: Table) -> str:
    """Lay out a simple table."""
    cells = [[str(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = " ".join("=" * width for width in widths)
    header, *rows = (" ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join([rule, header, rule, *rows, rule])


def count(outcomes: Sequence[bool]) -> str:
    """Format as "3 of 20"."""
    return f"{sum(map(int, outcomes))} of {len(outcomes)}"
