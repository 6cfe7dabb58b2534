"""The order of the gallery's pages."""

from pathlib import Path

_FIRST = ["plot_quickstart.py", "plot_five_lines.py", "plot_n400.py"]


def by_need(filename: str) -> tuple[int, str]:
    """Put what a newcomer needs first, and the rest by name."""
    name = Path(filename).name
    return (_FIRST.index(name) if name in _FIRST else len(_FIRST)), name
