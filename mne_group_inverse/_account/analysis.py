"""The methods section of a paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from .._inverse.join.result import GroupInverseResult, check_result
from .._operator.group import Group
from .._operator.group_inverse import GroupInverse, metadata_of
from .._steps import Step
from .._waveforms.waveforms import Waveforms
from ..stats import ClusterTest
from . import paragraphs
from .bibliography import cite

_ORDER = ("table", "waveforms", "effects", "test")


@dataclass(frozen=True, repr=False)
class AnalysisDescription:
    """What :func:`describe_analysis` returns. ``str()`` gives it all as plain text.

    Attributes
    ----------
    paragraphs : list of str
        The methods section.
    references : list of str
        The works that it cites, in alphabetical order.
    bibtex : str
        The same, as BibTeX.
    """

    paragraphs: list[str]
    references: list[str]
    bibtex: str

    def __str__(self) -> str:
        return "\n\n".join([*self.paragraphs, "References", *self.references])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        text = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in self.paragraphs)
        works = "".join(f"<li>{escape(work)}</li>" for work in self.references)
        return (
            f"{text}<h5>References</h5><ul>{works}</ul><details><summary>As BibTeX"
            f"</summary><pre>{escape(self.bibtex)}</pre></details>"
        )


def describe_analysis(
    result: GroupInverseResult,
    inv: GroupInverse,
    *,
    peaks: Any = None,
    waves: Waveforms | None = None,
    effects: Any = None,
    tests: ClusterTest | Sequence[ClusterTest] | None = None,
) -> AnalysisDescription:
    """Write the methods section for a result.

    It tells of the subjects, channels, head model, noise, corrections, method, windows
    and versions, as they were at the solve. It also tells of the analyses that
    are passed, and of the table and the waveforms that those came from. Add how the
    data were recorded and cleaned, which it cannot know. See :doc:`/reporting`.

    Parameters
    ----------
    result : GroupInverseResult
        The result of :func:`fit_group_inverse`.
    inv : GroupInverse
        The operator that it was fitted with.
    peaks : pandas.DataFrame | None
        A table of :func:`stats.find_peaks` to describe.
    waves : Waveforms | None
        A result of :func:`extract_waveforms`.
    effects : pandas.DataFrame | list of pandas.DataFrame | None
        Results of :func:`stats.estimate_effects`.
    tests : stats.ClusterTest | list of stats.ClusterTest | None
        Results of :func:`stats.permutation_test`.

    Returns
    -------
    description : AnalysisDescription
        The text, with its references. It is yours to copy and to change.

    See Also
    --------
    viz.add_to_report

    Examples
    --------
    >>> print(mgi.describe_analysis(result, inv))
    We analysed the evoked responses of 3 subjects...
    """
    group = metadata_of(inv)
    check_result(result, group)
    steps = gather_steps(result, peaks, waves, effects, tests)
    return describe_steps(result, group, steps)


def describe_steps(
    result: GroupInverseResult, group: Group, steps: list[Step]
) -> AnalysisDescription:
    """Describe a solve, and then some steps."""
    steps = sorted(steps, key=lambda step: _ORDER.index(step.kind))
    parts = [
        paragraphs.describe_data(result, group),
        paragraphs.describe_head(result, group),
        paragraphs.describe_findings(result),
        paragraphs.describe_solve(result),
        *(
            " ".join(s.text for s in steps if s.kind in kinds)
            for kinds in (_ORDER[:1], _ORDER[1:])
        ),
        paragraphs.describe_versions(result._provenance.get("versions", {})),
    ]
    text, references, bibtex = cite("\0".join(filter(None, parts)))
    return AnalysisDescription(text.split("\0"), references, bibtex)


def gather_steps(result: GroupInverseResult, *outputs: Any) -> list[Step]:
    """List the steps that made some outputs, or lists of them, each once."""
    steps = []
    for given in outputs:
        for output in given if isinstance(given, list | tuple) else [given]:
            steps += _read_steps(output)
    return list(dict.fromkeys(steps or result._steps))


def _read_steps(output: Any) -> list[Step]:
    if output is None or output is False:
        return []
    if isinstance(output, ClusterTest | Waveforms):
        return list(output._steps)
    if not hasattr(output, "columns"):
        raise TypeError("Pass each analysis as mne_group_inverse gave it.")
    if "steps" in output.attrs:
        return [Step(*step) for step in output.attrs["steps"]]
    if "measure" in output.columns:  # it has been through a file
        return [Step("effects", "The effects were estimated beforehand.", ())]
    return [Step("table", "The table of sources was made beforehand.", ())]
