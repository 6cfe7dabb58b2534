"""Checks and messages that every layer above the solvers uses."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from ._limits import MOST_RESAMPLES, check_limit

T = TypeVar("T")


def name_subject(index: int, subject: str | None) -> str:
    """Refer to a subject in a message. A template's name tells nobody apart."""
    is_own = subject and not re.fullmatch(r"fsaverage\d?", subject)
    return f"Subject {index}" + (f" ({subject})" if is_own else "")


def blame(index: int, subject: str | None) -> AbstractContextManager:
    """Put the subject in front of the message of any error about its inputs."""
    return _prefix_errors(f"{name_subject(index, subject)}: ")


def blame_condition(name: Any, n_conditions: int) -> AbstractContextManager:
    """Do the same for a condition, if there are several."""
    return _prefix_errors(f"in condition {name!r}, " if n_conditions > 1 else "")


@contextmanager
def _prefix_errors(prefix: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) in (ValueError, TypeError):
            error.args = (f"{prefix}{error}",)
        raise


def check_type(value: Any, kind: type | tuple[type, ...], name: str, what: str) -> None:
    """Raise a TypeError unless the value is of that kind."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {what}, got {type(value).__name__}.")


def check_flag(value: Any, name: str) -> None:
    """Raise a TypeError unless the value is True or False."""
    check_type(value, (bool, np.bool_), name, "True or False")


def check_option(value: Any, options: Collection[Any], name: str) -> None:
    """Raise a ValueError that lists the options, unless the value is one."""
    if not (value is None or np.isscalar(value)) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def check_number(
    value: Any,
    name: str,
    low: float,
    high: float = np.inf,
    *,
    above: bool = False,
    hint: str = "",
) -> float:
    """Return a finite number from ``low`` (excluded if ``above``) to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    if not (np.isfinite(number) and low <= number <= high) or (above and number == low):
        span = f"above {low:g}" if above else f"at least {low:g}"
        span += f" and at most {high:g}" if np.isfinite(high) else ""
        raise ValueError(f"{name} must be {span}, got {value!r}. {hint}".rstrip())
    return number


def check_auto(value: Any, name: str, *limits: float, **options: Any) -> float | None:
    """Return None for "auto", or else what ``check_number`` does."""
    if isinstance(value, str):
        check_option(value, ("auto",), f"{name}, unless it is a number,")
        return None
    return check_number(value, name, *limits, **options)


def check_count(value: Any, name: str, low: int = 1) -> int:
    """Return a whole number of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    return int(check_number(value, name, low))


def check_resamples(value: Any, name: str, low: int = 2) -> int:
    """Return a number of permutations, or of bootstrap samples."""
    count = check_count(value, name, low)
    check_limit(count, MOST_RESAMPLES, f"resamples in {name}", "10,000 are plenty.")
    return count


def check_seed(random_state: Any) -> int:
    """Turn any ``random_state`` into an integer that repeats the run."""
    kinds = (int, np.integer, np.random.Generator, np.random.RandomState, type(None))
    check_type(random_state, kinds, "random_state", "an integer, a Generator or None")
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    elif not isinstance(random_state, int | np.integer):
        random_state = np.random.default_rng(random_state).integers(2**31)
    return check_count(random_state, "random_state", 0)


def check_length(
    value: Any, name: str, low: float, high: float, *, above: bool = False
) -> float:
    """Return a length in metres, catching one given in millimetres."""
    hint = "Lengths are in metres: 20 mm is 0.02."
    return check_number(value, name, low, high, above=above, hint=hint)


def has_vertices(stc: Any, vertices: list[np.ndarray]) -> bool:
    """Tell whether a source estimate is on exactly these vertices."""
    return len(stc.vertices) == len(vertices) and all(
        map(np.array_equal, stc.vertices, vertices)
    )


def list_names(names: Collection[str]) -> str:
    """List the first few names for a message."""
    shown = ", ".join(sorted(names)[:5])
    return shown if len(names) <= 5 else f"{shown} and {len(names) - 5} more"


def find_option(name: str, options: Mapping[str, T], what: str) -> T:
    """Look a name up, in any letter case."""
    check_type(name, str, what, "a string")
    name = {known.lower(): known for known in options}.get(name.lower(), name)
    check_option(name, options, what)
    return options[name]
