"""The record of an analysis, which its output carries to the methods text."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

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
