"""What users are told: findings, warnings, and the steps of an analysis."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import mne

_PACKAGE = __name__.partition(".")[0]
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
    mne.utils.warn(message, module=_PACKAGE, ignore_namespaces=("mne", _PACKAGE))


def html_table(table: Any) -> str:
    """Show a DataFrame, or a dict of columns, with all of its text escaped."""
    import pandas as pd

    options = {"index": False, "border": 0, "justify": "left"}
    return pd.DataFrame(table).to_html(classes="table mne-repr-table", **options)


# The record of an analysis, which its output carries to the methods text.

F = TypeVar("F", bound=Callable[..., Any])
_WARNINGS: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


class Step(NamedTuple):
    """One analysis. Its text cites the bibliography as ``[@Key]``."""

    kind: str  # "table", "waveforms", "effects" or "test"
    text: str
    warnings: tuple[str, ...]


def keeps_warnings(function: F) -> F:
    """Let the steps that a function records hold the warnings that it gave."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        token = _WARNINGS.set((*_WARNINGS.get(), []))
        try:
            return function(*args, **kwargs)
        finally:
            _WARNINGS.reset(token)

    return cast(F, run)


def note_warning(message: str) -> None:
    """Hand a warning to the functions that keep them."""
    for kept in _WARNINGS.get():
        kept.append(message)


def kept_warnings() -> tuple[str, ...]:
    """List those that the innermost function that keeps them has given so far."""
    return tuple(dict.fromkeys(_WARNINGS.get()[-1]))


def make_step(kind: str, text: str) -> Step:
    """Describe the analysis that is under way."""
    return Step(kind, text, kept_warnings())
