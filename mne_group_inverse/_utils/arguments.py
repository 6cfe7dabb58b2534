"""Reading and checking what users pass, and the limits on it."""

from __future__ import annotations

import html
import os
import re
from collections.abc import (
    Callable,
    Collection,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

import mne
import numpy as np

MOST_SAMPLES = 100_000  # of one Evoked
LONGEST_EPOCH = 120.0  # in seconds
MOST_CONDITIONS = 1000
MOST_SOURCES = 100_000  # of a forward, or of the template
MOST_RESAMPLES = 1_000_000  # permutations, or bootstrap samples


def check_limit(count: float, most: float, what: str, remedy: str) -> None:
    """Refuse more than the limit."""
    if count > most:
        raise ValueError(
            f"there are {count:,.0f} {what}, and the limit is {most:,.0f}. {remedy}"
        )


# Checks and messages that every layer above the solvers uses.

T = TypeVar("T")


def name_subject(index: int, subject: str | None) -> str:
    """Refer to a subject in a message. A template's name tells nobody apart."""
    is_telling = subject and not re.fullmatch(r"fsaverage\d?", subject)
    return f"Subject {index}" + (f" ({subject})" if is_telling else "")


def prefix_errors(index: int, subject: str | None) -> AbstractContextManager:
    """Put the subject in front of the message of any error about its inputs."""
    return _prefix(f"{name_subject(index, subject)}: ")


def prefix_condition(name: Any, n_conditions: int) -> AbstractContextManager:
    """Do the same for a condition, if there are several."""
    return _prefix(f"in condition {name!r}, " if n_conditions > 1 else "")


@contextmanager
def _prefix(prefix: str) -> Iterator[None]:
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


# Reading what users hold their subjects and conditions in.

#: MNE's own objects that happen to be dicts or lists, or to be iterable.
_SINGLE = (
    str,
    bytes,
    os.PathLike,
    mne.Info,
    mne.Forward,
    mne.Covariance,
    mne.SourceSpaces,
    mne.BaseEpochs,
)


def read_averages(fname: str | os.PathLike) -> list[mne.Evoked]:
    """Read a file's Evokeds, without the standard errors that may lie beside them."""
    stored = mne.read_evokeds(fname, verbose=False)
    if averages := [evoked for evoked in stored if evoked.kind != "standard_error"]:
        return averages
    raise ValueError(f"{fname} holds no average, only standard errors.")


def read_comment(evoked: mne.Evoked) -> str:
    """Get a condition's name. FIF files hold letters beyond Latin-1 as HTML's codes."""
    return re.sub(r"&#\d+;", lambda code: html.unescape(code[0]), evoked.comment or "")


def check_n_conditions(count: int) -> None:
    """Refuse more conditions than the limit."""
    remedy = "For single trials, pass epochs to extract_waveforms."
    check_limit(count, MOST_CONDITIONS, "conditions", remedy)


def read_conditions(entry: Any) -> list[Any]:
    """List what a subject's entry holds: one item, or its conditions."""
    items = (open_container(entry) or (None, [entry]))[1]
    if not items:
        raise ValueError("there is no average.")
    check_n_conditions(len(items))
    return items


def read_info(entry: Any) -> mne.Info:
    """Get the info of a subject's entry. What is bad in any condition is bad in it."""
    infos = []
    for item in read_conditions(entry):
        is_path = isinstance(item, str | os.PathLike)
        info = mne.io.read_info(item, verbose=False) if is_path else item
        infos.append(getattr(info, "info", info))
        check_type(infos[-1], mne.Info, "the info", "an mne.Info, its file, or data")
    first, *others = infos
    lost = [
        name
        for name in first.ch_names
        if name not in first["bads"]
        and any(name in info["bads"] or name not in info.ch_names for info in others)
    ]
    if lost:
        first = first.copy()
        first["bads"] += lost
    return first


def check_has_trials(evoked: mne.Evoked) -> None:
    """Refuse what MNE makes of no epochs, and what is too long for an average."""
    remedy = "For continuous data, use make_inverse_operators, or covariances."
    check_limit(np.ptp(evoked.times), LONGEST_EPOCH, "seconds in the Evoked", remedy)
    check_limit(len(evoked.times), MOST_SAMPLES, "samples", "Crop or decimate it.")
    advice = "It seems to have no trials: leave out this subject, or this condition."
    check_number(evoked.nave, "nave", 0, above=True, hint=advice)
    if np.isnan(evoked.data).all():
        raise ValueError(f"the Evoked is all NaN. {advice}")


def declared_baseline(evoked: mne.Evoked) -> tuple[float, float] | None:
    """Get the times of an Evoked's baseline. To take off its whole mean tells none."""
    if evoked.baseline is None:
        return None
    first, last = evoked.times[[0, -1]]
    start, stop = evoked.baseline
    start, stop = first if start is None else start, last if stop is None else stop
    slack = 0.5 / evoked.info["sfreq"]
    is_whole = start < first + slack and stop > max(last - slack, slack)
    return None if is_whole else (float(start), float(stop))


def open_container(value: Any) -> tuple[list[Hashable] | None, list[Any]] | None:
    """Get a container's keys, if it has any, and its items; None if it is one item."""
    if isinstance(value, _SINGLE) or not isinstance(value, Iterable):
        return None
    if isinstance(value, Mapping):
        return list(value), list(value.values())
    return None, list(value)


def find_order(
    keys: Sequence[Hashable], expected: Sequence[Any], name: str, whose: str
) -> list[int]:
    """Find each expected key among a dict's. Keys are compared as text."""
    given, wanted = list(map(str, keys)), list(map(str, expected))
    if sorted(given) != sorted(wanted):
        raise ValueError(
            f"{name} must have the same keys as {whose}, but these are not in both: "
            f"{list_names(set(given) ^ set(wanted))}."
        )
    return list(map(given.index, wanted))


def find_condition(conditions: Sequence[Hashable], condition: Any, name: str) -> int:
    """Get the place of a condition that is given by its name or by its place."""
    if condition in conditions:
        return conditions.index(condition)
    if isinstance(condition, Integral) and 0 <= int(condition) < len(conditions):
        return int(condition)
    raise ValueError(
        f"{name} must be among {list(conditions)}, or a place in that list; got "
        f"{condition!r}."
    )


def per_subject(
    keys: Sequence[Hashable] | None, **arguments: Any
) -> tuple[Sequence[Hashable] | None, list[dict[str, Any]]]:
    """Give each subject its own item of the containers, and other arguments whole.

    Dicts are put in the order of ``keys``, or else of the first one's, which are
    returned too.
    """
    lists, whose = {}, "the operator's subjects"
    for name, value in arguments.items():
        if (opened := open_container(value)) is None:
            continue
        given, lists[name] = opened
        if given is not None and keys is None:
            keys, whose = given, name
        elif given is not None and keys is not None:
            lists[name] = [lists[name][k] for k in find_order(given, keys, name, whose)]
    lengths = {name: len(items) for name, items in lists.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        counts = ", ".join(f"{length} in {name}" for name, length in lengths.items())
        raise ValueError(
            f"The lists must have the same length, at least 1, but there are {counts}. "
            "Give one item per subject, or a single item, not in a list, for all."
        )
    return keys, [
        arguments | {name: items[index] for name, items in lists.items()}
        for index in range(max(lengths.values(), default=1))
    ]


def load(item: Any, kind: type, read: Callable[..., Any], name: str) -> Any:
    """Read a file, or check an object's type."""
    if isinstance(item, str | os.PathLike):
        return read(item, verbose=False)
    check_type(item, kind, name, f"an mne.{kind.__name__} or a path to one")
    return item
