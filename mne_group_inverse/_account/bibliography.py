"""Citing references.bib, which the manual uses too."""

import re
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

_CITATION = re.compile(r"\[(@\w+(?:; @\w+)*)\]")


class Cited(NamedTuple):
    """A text with its citations spelled out."""

    text: str
    references: list[str]
    bibtex: str


def cite(text: str) -> Cited:
    """Turn each ``[@Key; @Other]`` into authors and years, and list the works."""
    from pybtex.database import BibliographyData
    from pybtex.style.formatting.unsrt import Style

    known, used = _read_entries(), {}

    def spell(match: re.Match) -> str:
        keys = [key.removeprefix("@") for key in match[1].split("; ")]
        if not all(key in known for key in keys):  # then it is a user's name
            return match[0]
        used.update({key: known[key] for key in keys})
        return f"({'; '.join(_author_and_year(known[key]) for key in keys)})"

    text = _CITATION.sub(spell, text)
    entries = dict(sorted(used.items()))
    bibtex = BibliographyData(entries).to_string("bibtex")
    style = Style(name_style="lastfirst", abbreviate_names=True)
    works = style.format_entries(entries.values())
    return Cited(text, [work.text.render_as("text") for work in works], bibtex)


@cache
def _read_entries() -> dict[str, Any]:
    from pybtex.database import parse_string

    text = files(__package__).joinpath("references.bib").read_text("utf-8")
    return dict(parse_string(text, "bibtex").entries.items())


def _surname(person: Any) -> str:
    return " ".join(person.prelast_names + person.last_names)


def _author_and_year(entry: Any) -> str:
    names = list(map(_surname, entry.persons["author"]))
    who = " & ".join(names) if len(names) <= 2 else f"{names[0]} et al."
    return f"{who}, {entry.fields['year']}"
