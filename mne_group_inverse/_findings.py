"""The record of what was found in a user's data, and of what was done about it."""

from dataclasses import dataclass
from typing import Any

import mne

from ._steps import note_warning

NO_ACTION = "none"


@dataclass(frozen=True)
class Finding:
    """One row of ``result.findings``; doc/mishaps.rst lists the kinds."""

    kind: str
    message: str  # what is wrong, and what the user can do
    action: str = NO_ACTION  # what the package did
    channels: tuple[str, ...] = ()
    is_warning: bool = True  # or else it is only logged
    subject: int | None = None  # its place in the user's lists; None for the group

    @property
    def text(self) -> str:
        """What the log or a warning says."""
        if self.action == NO_ACTION:
            return self.message
        return f"{self.message} Action taken: {self.action}."


def warn(message: str) -> None:
    """Warn as MNE does, pointing at the user's line."""
    note_warning(message)
    mne.utils.warn(
        message, module=__package__, ignore_namespaces=("mne", str(__package__))
    )


def html_table(table: Any) -> str:
    """Show a DataFrame, or a dict of columns, with all of its text escaped."""
    import pandas as pd

    options = {"index": False, "border": 0, "justify": "left"}
    return pd.DataFrame(table).to_html(classes="table mne-repr-table", **options)
