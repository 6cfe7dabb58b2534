"""Telling the pipeline's conditions from its files, which do not hold their names.

A file has the conditions in the order of the configuration, and then the contrasts. An
average's comment lists the events that this subject had of it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import multimode

import mne
from mne.utils import logger

from .._findings import warn
from .._utils import list_names

# MNE gives events two decimals, and the terms of a contrast three. Renaming a condition
# such as "1", the pipeline replaces those digits too.
_SHARE = re.compile(
    r"(?:^| \+ )(?!\d\.\d{3} )[^\N{MULTIPLICATION SIGN}+(/]*\."
    r"[^\N{MULTIPLICATION SIGN}+/]* \N{MULTIPLICATION SIGN} "
)
_WEIGHT = re.compile(r"\d\.\d+ \N{MULTIPLICATION SIGN} ")


@dataclass
class Condition:
    """One of the group's, or a contrast."""

    name: str
    evokeds: dict[str, mne.Evoked]  # of the subjects that have it
    is_contrast: bool
    is_rare: bool = False  # only some subjects' files have a place for it

    @property
    def spellings(self) -> set[str]:
        """Its name, and the subjects' comments without their weights."""
        return {self.name, *(_WEIGHT.sub("", e.comment) for e in self.evokeds.values())}


def match_conditions(files: dict[str, list[mne.Evoked]]) -> list[Condition]:
    """Match the subjects' averages by their places, unless their events forbid it."""
    count = max(multimode(map(len, files.values())), default=0)
    usual = [averages for averages in files.values() if len(averages) == count]
    conditions: list[Condition] = []
    for place, averages in enumerate(zip(*usual, strict=True)):
        held = Counter(tag for evoked in averages for tag in _tags([evoked]))
        tags = {tag for tag, n_subjects in held.items() if 2 * n_subjects > len(usual)}
        if is_contrast := _is_contrast(usual[0], place):
            tags = set()  # its comment is no list of events
        found = {}
        for key, own in files.items():
            scores = [
                len(tags & {*_tags([e])}) if _is_contrast(own, k) == is_contrast else -1
                for k, e in enumerate(own)
            ]
            if len(own) == count and scores[place] >= max(*scores, bool(tags)):
                found[key] = own[place]
            elif tags and len(tags) in scores:  # from a run with other conditions
                found[key] = own[scores.index(len(tags))]
        name = _name(list(found.values() or averages), is_contrast)
        if any(name == other.name for other in conditions):  # chosen by metadata
            name += f" ({place + 1})"
        conditions.append(Condition(name, found, is_contrast))
    return conditions + _find_rare(files, conditions)


def _find_rare(
    files: dict[str, list[mne.Evoked]], usual: list[Condition]
) -> list[Condition]:
    """Collect the averages that none of the usual conditions has taken."""
    taken = {id(evoked) for one in usual for evoked in one.evokeds.values()}
    names, rare = {one.name for one in usual}, defaultdict[str, dict](dict)
    for key, own in files.items():
        for place, evoked in enumerate(own):
            if id(evoked) not in taken and not _is_contrast(own, place):
                rare[_name([evoked], False)][key] = evoked
    return [
        Condition(name, rare[name], False, True) for name in rare if name not in names
    ]


def choose_conditions(
    conditions: list[Condition], wanted: str | Sequence[str] | None
) -> dict[str, Condition]:
    """Find those that the user names, perhaps by some of their tags."""
    if wanted is None:
        usual = [one for one in conditions if not (one.is_contrast or one.is_rare)]
        known = {tag for one in usual for tag in _terms(one.spellings)}
        contrasts = [one for one in conditions if one.is_contrast]
        if names := [one.name for one in contrasts]:
            logger.info("Not reading the contrasts: %s", list_names(names))
        doubts = {
            "only some subjects have": [one.name for one in conditions if one.is_rare],
            "are named like contrasts, but of unknown conditions": [
                one.name for one in contrasts if not _terms([one.name]) <= known
            ],
        }
        for reason, names in doubts.items():
            if names:
                warn(
                    f"Averages that {reason} are left out: {list_names(names)}. Name "
                    "them in conditions to read them."
                )
        return {one.name: one for one in usual}
    chosen = {}
    for name in [wanted] if isinstance(wanted, str) else wanted:
        chosen[name] = (
            [one for one in conditions if name == one.name]
            or [one for one in conditions if name in one.spellings]
            or [
                one
                for one in conditions
                if {*name.split("/")} <= {*one.name.split("/")} and not one.is_contrast
            ]
        )
    if not chosen or any(len(found) != 1 for found in chosen.values()):
        names = [one.name for one in conditions]
        raise ValueError(f"conditions must be among {names}, got {list(chosen)}.")
    return {name: found[0] for name, found in chosen.items()}


def _terms(names: Iterable[str]) -> set[str]:
    """Split sums of events into their tags."""
    parts = (re.split(r" [+-] |[()/]|^-", name) for name in names)
    return {tag.strip() for tags in parts for tag in tags} - {""}


def _events(evoked: mne.Evoked) -> list[str]:
    comment = evoked.comment
    return _SHARE.split(comment)[1:] if _SHARE.match(comment) else [comment]


def _tags(evokeds: Sequence[mne.Evoked]) -> list[str]:
    """List the tags that all events have."""
    first, *others = (event.split("/") for e in evokeds for event in _events(e))
    return [tag for tag in first if all(tag in other for other in others)]


def _name(evokeds: list[mne.Evoked], is_contrast: bool) -> str:
    if is_contrast:
        return _WEIGHT.sub("", evokeds[0].comment)
    events = dict.fromkeys(event for evoked in evokeds for event in _events(evoked))
    listed = " + ".join(events) if len(events) <= 5 else list_names(events)
    return "/".join(_tags(evokeds)) or listed


def _is_contrast(averages: list[mne.Evoked], place: int) -> bool:
    """Tell whether it and all after it are sums, beyond what the first name has."""

    def count_operators(evoked: mne.Evoked) -> int:
        pattern = rf" [+-] |{_WEIGHT.pattern}"
        return max(len(re.findall(pattern, event)) for event in _events(evoked))

    least = count_operators(averages[0])
    return all(count_operators(evoked) > least for evoked in averages[place:])
