"""The subjects of an operator, and the template that ties them together."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np
from mne.utils import logger

from .._findings import Finding, warn
from .._utils import blame, name_subject
from .subject import SubjectModel, make_subject_model
from .template import Template


@dataclass(eq=False)
class Group:
    """What a ``GroupInverse`` holds, or some of its subjects.

    Subjects with the same forward and sensors share one ``SubjectModel``.
    """

    subjects: list[SubjectModel]
    optional_template: Template | None
    identities: list[dict[str, str]]  # see ``identify``
    loose: dict[str, float]
    depth: float
    keys: list[str] | None = None  # those of the user's dicts
    #: Each subject's place in the user's lists.
    numbers: list[int] = field(default_factory=list)
    n_in_operator: int = 0  # the length of those lists

    def __post_init__(self) -> None:
        self.numbers = self.numbers or list(range(len(self.subjects)))
        self.n_in_operator = self.n_in_operator or len(self.subjects)

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def has_template(self) -> bool:
        """Whether the subjects' sources are related."""
        return self.optional_template is not None

    @property
    def template(self) -> Template:
        """The common source space."""
        if self.optional_template is None:
            raise ValueError(
                "This needs a template, but the operator was made with src=False. "
                "Pass the template's source space as src to make_group_inverse."
            )
        return self.optional_template

    @property
    def names(self) -> list[str | None]:
        """The FreeSurfer subject of each forward."""
        return [model.sources.subject for model in self.subjects]

    @property
    def findings(self) -> list[Finding]:
        """What was found when the operator was made."""
        return self.assign(model.findings for model in self.subjects)

    def label(self, index: int) -> str:
        """Refer to a subject in a message."""
        return name_subject(self.numbers[index], self.title(index))

    def label_all(self, indices: Sequence[int]) -> str:
        """Refer to several subjects in a message."""
        if len(indices) == len(self) > 4:
            return "Every subject"
        more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
        return ", ".join(map(self.label, indices[:10])) + more

    def report(self, findings: Iterable[Finding]) -> None:
        """Warn of findings, or log them; only once of what several subjects have."""
        subjects: dict[tuple[str, bool], list[int | None]] = {}
        for finding in dict.fromkeys(findings):
            key = finding.text, finding.is_warning
            subjects.setdefault(key, []).append(finding.subject)
        for (text, is_warning), numbers in subjects.items():
            if None not in numbers:
                indices = [self.numbers.index(n) for n in numbers if n is not None]
                text = f"{self.label_all(indices)}: {text}"
            if is_warning:
                warn(text)
            else:
                logger.info("    %s", text)

    def assign(self, findings: Iterable[Iterable[Finding]]) -> list[Finding]:
        """Join each subject's findings, and mark whose they are."""
        return [
            replace(finding, subject=number)
            for number, of_subject in zip(self.numbers, findings, strict=True)
            for finding in of_subject
        ]

    def title(self, index: int) -> str | None:
        """Get the name that the user knows a subject by, if any."""
        return self.keys[index] if self.keys else self.subjects[index].sources.subject

    @property
    def distinct_titles(self) -> list[str]:
        """The subjects' names; their numbers if those do not tell them apart."""
        names = list(map(self.title, range(len(self))))
        if None in names or len(set(names)) < len(names):
            return [f"Subject {index}" for index in range(len(names))]
        return list(map(str, names))

    def keys_for(self, given: Sequence[Hashable]) -> Sequence[Hashable] | None:
        """Find the subjects' keys in a user's dict; None if only its order can tell."""
        if self.keys is None and set(given) == set(self.names):
            return self.names
        return self.keys

    def rewhiten(
        self, model: SubjectModel, whitener: np.ndarray | None
    ) -> SubjectModel:
        """Make a subject's model again, with another (axis, channel) or its own."""
        parts = model.sensors, model.lead_field, self.loose, self.depth
        return make_subject_model(*parts, whitener)

    def blame(self, index: int) -> AbstractContextManager:
        """Put a subject in front of the message of any error about its inputs."""
        return blame(self.numbers[index], self.title(index))

    def pick(self, indices: Sequence[int]) -> "Group":
        """Keep some subjects."""
        return replace(
            self,
            subjects=[self.subjects[index] for index in indices],
            identities=[self.identities[index] for index in indices],
            keys=self.keys and [self.keys[index] for index in indices],
            numbers=[self.numbers[index] for index in indices],
        )

    def on_strong_axes(self) -> "Group":
        """Keep, of each subject, the axes that hold nearly all of the gain."""
        reduced = {model: model.on_strong_axes() for model in set(self.subjects)}
        return replace(self, subjects=[reduced[model] for model in self.subjects])


def find_swap(
    given: list[dict[str, str]], expected: list[dict[str, str]]
) -> tuple[int, int, str] | None:
    """Find a subject that bears another's identity, that other, and the evidence."""
    for index, (marks, rightful) in enumerate(zip(given, expected, strict=True)):
        for key, mark in marks.items():
            others = [other.get(key) for other in expected]
            if rightful.get(key, mark) != mark and mark in others:
                return index, others.index(mark), key
    return None
