"""The operator that users hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from os import PathLike

import mne

from .._utils import html_table
from .subject import SubjectModel
from .template import Template


class GroupInverse:
    """An inverse operator for a group of subjects.

    Get one from :func:`make_group_inverse` or :func:`read_group_inverse`. It serves
    every method, and holds no reference to the objects that it was made from.
    ``len(inv)`` is the number of subjects.
    """

    def __init__(
        self,
        models: list[SubjectModel],
        template: Template | None,
        identities: list[dict[str, str]],
        loose: dict[str, float],
        depth: float,
    ) -> None:
        self._models = models
        self._optional_template = template
        self._identities = identities
        self._loose = loose
        self._depth = depth

    @property
    def subjects(self) -> list[str | None]:
        """The FreeSurfer subject of each forward."""
        return [model.lead_field.subject for model in self._models]

    @property
    def ranks(self) -> list[dict[str, int]]:
        """For each subject, the number of ``"meg"`` and ``"eeg"`` dimensions used."""
        return [dict(model.sensors.rank) for model in self._models]

    @property
    def _has_template(self) -> bool:
        return self._optional_template is not None

    @property
    def _template(self) -> Template:
        if self._optional_template is None:
            raise ValueError(
                "This needs a template, but the operator was made with src=False. "
                "Pass the template's source space as src to make_group_inverse."
            )
        return self._optional_template

    def _on_strong_axes(self) -> "GroupInverse":
        cut = {model: model.on_strong_axes() for model in set(self._models)}
        group = self._pick(list(range(len(self))))
        group._models = [cut[model] for model in self._models]
        return group

    def _pick(self, subjects: list[int]) -> "GroupInverse":
        return GroupInverse(
            [self._models[index] for index in subjects],
            self._optional_template,
            [self._identities[index] for index in subjects],
            self._loose,
            self._depth,
        )

    @mne.verbose
    def save(
        self,
        fname: str | PathLike,
        overwrite: bool = False,
        *,
        verbose: bool | str | int | None = None,
    ) -> None:
        """Write the operator to an HDF5 file.

        A save that fails or is interrupted leaves an existing file as it was.

        Parameters
        ----------
        fname : path-like
            The file name, which by convention ends in ``-inv.h5``.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            The logging level, as in :func:`mne.verbose`.

        See Also
        --------
        read_group_inverse
        """
        from .io import write_group_inverse  # it imports this module

        write_group_inverse(fname, self, overwrite)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        facts = " | ".join(f"{key}: {value}" for key, value in self._summary().items())
        return f"<GroupInverse | {facts}>"

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{key.capitalize()}</th><td>{escape(value)}</td></tr>"
            for key, value in self._summary().items()
        )
        rows = [["", "Subject", "Channels", "Rank", "Sources"]]
        for index, model in enumerate(self._models):
            sized: tuple = model.sensors.ch_names, model.whitener, model.lead_field.rows
            rows.append(
                [*map(str, (index, model.lead_field.subject, *map(len, sized)))]
            )
        return (
            f'<table class="table mne-repr-table">{facts}</table>'
            f"<details><summary>Subjects</summary>{html_table(rows)}</details>"
        )

    def _summary(self) -> dict[str, str]:
        counts = sorted({len(model.sensors.ch_names) for model in self._models})
        template, values = self._optional_template, set(self._loose.values())
        if values in ({0}, {1}):
            orientation = "fixed" if values == {0} else "free"
        else:
            orientation = f"loose ({values.pop() if len(values) == 1 else self._loose})"
        return {
            "subjects": str(len(self)),
            "channels": " to ".join(map(str, sorted({counts[0], counts[-1]}))),
            "template": f"{template.subject}, {len(template.sites)} sources"
            if template
            else "none",
            "orientation": orientation,
            "depth": f"{self._depth:g}",
        }


@contextmanager
def blame(index: int, subject: str | None) -> Iterator[None]:
    """Put the subject in front of the message of any error about its inputs."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) in (ValueError, TypeError):
            error.args = (f"{name_subject(index, subject)}: {error}",)
        raise


def name_subject(index: int, subject: str | None) -> str:
    """Refer to a subject in a message."""
    return f"Subject {index}" + (f" ({subject})" if subject else "")


def find_swap(
    given: list[dict[str, str]], expected: list[dict[str, str]]
) -> tuple[int, int, str] | None:
    """Find a subject that bears another's identity, that other, and the evidence."""
    for index, (marks, own) in enumerate(zip(given, expected, strict=True)):
        for key, mark in marks.items():
            others = [other.get(key) for other in expected]
            if own.get(key, mark) != mark and mark in others:
                return index, others.index(mark), key
    return None
