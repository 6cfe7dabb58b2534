"""The methods section of a paper, and the description of a method."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from .._cov import FROM_BASELINES
from .._inverse.refit import has_baseline, nesting_of
from .._inverse.result import GroupInverseResult, check_result, list_axes
from .._methods import METHODS
from .._methods.method import Method, Schedule
from .._operator.group_inverse import GroupInverse, metadata_of
from .._operator.head import TemplateHead
from .._operator.models import Group
from .._operator.sensors import AD_HOC
from .._utils.arguments import find_option
from .._utils.findings import NO_ACTION, Step
from ..stats import ClusterTest
from ..stats._waveforms import Waveforms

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
        describe_data(result, group),
        describe_head(result, group),
        describe_findings(result),
        describe_solve(result),
        *(
            " ".join(s.text for s in steps if s.kind in kinds)
            for kinds in (_ORDER[:1], _ORDER[1:])
        ),
        describe_versions(result._provenance.get("versions", {})),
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


# The sentences on the data, the head, the corrections and the solve.

_CHANNELS = {"eeg": "EEG electrodes", "mag": "magnetometers", "grad": "gradiometers"}
_NOISE = {
    AD_HOC: "were MNE's ad hoc ones, which are diagonal",
    FROM_BASELINES: (
        "were estimated from the baselines of the averages, and shrunk towards the "
        "other subjects' and towards the identity by cross-validation"
    ),
}


def describe_data(result: GroupInverseResult, group: Group) -> str:
    """Tell of the subjects, conditions, times and channels."""
    nested = nesting_of(result, group)
    names, count = nested.condition_names, nested.n_conditions
    what = "covariances" if result.residuals is None else "evoked responses"
    text = f"We analysed the {what} of {_count(len(group), 'subject')}"
    if count > 1 or isinstance(names[0], str):
        text += f", in {_count(count, 'condition')}"
    if isinstance(names[0], str):
        text += f" ({_join(names)})"
    text += ", each against a baseline." if has_baseline(result) else "."
    if result.residuals is not None:
        axes = list_axes(result)
        first, last = 1e3 * np.transpose([axis.times[[0, -1]] for axis in axes])
        rates = _range([1 / axis.tstep for axis in axes], ".4g")
        text += f" They ran from {_either(first)} to {_either(last)} ms, at {rates} Hz."
        text += _describe_trials(nested.align(result.residuals), names)
    counts = [Counter(model.ch_types) for model in group.subjects]
    kinds = [kind for kind in _CHANNELS if any(counted[kind] for counted in counts)]
    channels = [
        f"{_range([counted[k] for counted in counts])} {_CHANNELS[k]}" for k in kinds
    ]
    ranks = _range([len(model.whitener) for model in group.subjects])
    text += f" A subject had {_join(channels)}, of rank {ranks}"
    return text + ("; EEG had the average reference." if "eeg" in kinds else ".")


def _describe_trials(evokeds: list[list[Any]], names: list[Any]) -> str:
    trials = np.array(
        [[evoked.nave for evoked in conditions] for conditions in evokeds]
    )
    if (trials == 1).all():
        return " Their numbers of trials were not recorded."
    parts = [_range(column, ".0f") for column in trials.T]
    if len(names) > 1:
        parts = [f"{part} ({name})" for part, name in zip(parts, names, strict=True)]
    return f" The numbers of trials were {_join(parts)}."


def describe_head(result: GroupInverseResult, group: Group) -> str:
    """Tell of the forwards, the source spaces and the noise covariances."""
    sources = _range([len(model.sources) for model in group.subjects])
    if result.head:
        text = _describe_template(TemplateHead.from_dict(result.head), group)
        text += f" A subject had {sources} sources."
    else:
        heads = len(set(group.names))
        text = "The forward solutions were computed beforehand, "
        text += "on one anatomy" if heads == 1 else f"on {heads} anatomies"
        text += f", with {sources} sources each."
        if group.has_template and heads > 1:
            template = group.template
            text += f" These were tied to the nearest of {len(template.sites)} sources"
            text += f" on a template ({template.subject or 'unnamed'})."
    kinds = {0.0: "fixed", 1.0: "free"}
    loose = [kinds.get(value, f"loose ({value:g})") for value in group.loose.values()]
    if len(loose) > 1:
        pairs = zip(loose, group.loose, strict=True)
        loose = [f"{how} in the {space}" for how, space in pairs]
    text += f" Orientations were {_join(loose)}, and the operator's exponent of depth"
    return f"{text} weighting was {group.depth:g}. {_describe_noise(group)}"


def _describe_template(head: TemplateHead, group: Group) -> str:
    kinds = {"eeg" if t == "eeg" else "meg" for m in group.subjects for t in m.ch_types}
    if "eeg" in kinds:
        text = f"{head} (the conductivities are those of the brain, the skull and the "
        text += "scalp)."
    else:
        cortex = "fsaverage" if head.surfaces == "fsaverage" else "fsaverage5"
        text = f"{cortex} in one shell, its inner skull, with {head.spacing} sources."
    if "meg" in kinds:
        text += (
            " For MEG it was scaled, and fitted to each subject's fiducials and, where "
            "that was digitised, head shape."
        )
    return f"The head model was a template: {text}"


def _describe_noise(group: Group) -> str:
    samples: dict[str, list[int]] = {}
    for model in group.subjects:
        method, count = model.noise_origin
        samples.setdefault(method, []).append(count)
    sentences = []
    for method, counts in samples.items():
        whose = f" of {_count(len(counts), 'subject')}" if len(samples) > 1 else ""
        how = "were computed beforehand"
        if method:
            how += f" (method: {method})"
        text = f"The noise covariances{whose} {_NOISE.get(method, how)}"
        if method != AD_HOC and min(counts) > 1:
            text += f", with {_range(counts)} degrees of freedom"
        sentences.append(f"{text}.")
    return " ".join(sentences)


def describe_findings(result: GroupInverseResult) -> str:
    """List every correction, and whatever else was found."""
    findings = result.findings
    if "not_recorded" in set(findings.kind):
        return "The result's file has no record of the corrections that were made."
    text = "Each subject's data were checked for faulty channels, artefacts, and noise"
    text += " that contradicts the covariance."
    made, left = [], []
    for (kind, action), rows in findings.groupby(["kind", "action"], sort=False):
        who = [
            f"{subject} [{', '.join(channels)}]" if channels else subject
            for subject, channels in zip(rows.subject, rows.channels, strict=True)
        ]
        if len(who) == len(result.noise_scale) > 3 and not any(rows.channels):
            who = ["all subjects"]
        item = f"{kind.replace('_', ' ')} in {_join(who)}"
        if action == NO_ACTION:
            left.append(item)
        else:
            made.append(f"{item} ({action})")
    if made:
        text += f" These were corrected: {'; '.join(made)}."
    else:
        text += " Nothing was corrected."
    if left:
        text += f" These were found and left as they were: {'; '.join(left)}."
    return text


def describe_solve(result: GroupInverseResult) -> str:
    """Tell of the method, its parameters and its windows."""
    method = METHODS[result.method].with_params(result.params)
    works = "; ".join(f"@{key}" for key in method.references)
    text = f'Sources were estimated by the method "{method.name}", '
    text += method.title if method.title[1].isupper() else _lower_first(method.title)
    if works:
        text += f" [{works}]"
    if method.is_joint and len(result.noise_scale) > 1:
        text += f", for all subjects together (what they share: {method.in_common})."
    else:
        text += ", for each subject by itself."
    params = [
        f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value!s}"
        for name, value in result.params.items()
        if np.isscalar(value) and name != "window"
    ]
    params += [
        f"{name} = {_range(value, '.3g')} across subjects"
        for name, value in result.params.items()
        if name in ("alpha", "alpha0") and isinstance(value, list)
    ]
    params += [
        f"{name} as given"
        for name in ("labels", "prior")
        if result.params.get(name) is not None
    ]
    sentences = [text, *result._provenance.get("remarks", ())]
    if params:
        what = "The parameters"
        if len(result.windows) > 1 and result.tuning_curve is not None:
            what += " (where they were tuned, the strongest window's)"
        sentences.append(f"{what} were {_join(params)}.")
    if len(result.windows) > 1:
        lengths = _range(1e3 * np.ptp(result.windows, axis=1), ".0f")
        sentences.append(
            f"The epoch was solved in {len(result.windows)} windows of {lengths} ms, "
            "each with its own sources, and their estimates were cross-faded."
        )
    elif result.windows:
        start, stop = 1e3 * np.array(result.windows[0])
        sentences.append(f"One window was solved, from {start:z.0f} to {stop:z.0f} ms.")
    low, middle, high = np.quantile(result.explained_variance, [0, 0.5, 1])
    sentences.append(
        f"The solver {'converged' if result.converged else 'did NOT converge'}, and "
        f"the estimates explained {middle:z.0%} of the whitened variance (median; from "
        f"{low:z.0%} to {high:z.0%})."
    )
    return " ".join(sentences)


def describe_versions(versions: dict[str, str]) -> str:
    """Tell what the solve ran on."""
    if not versions:
        return (
            "We used mne-group-inverse and MNE-Python [@GramfortEtAl2013]; the "
            "result's file has no record of their versions."
        )
    citations = {"MNE-Python": " [@GramfortEtAl2013]"}
    parts = [
        f"{name} {version}{citations.get(name, '')}"
        for name, version in versions.items()
    ]
    return f"The estimates were computed with {_join(parts)}."


def _lower_first(text: str) -> str:
    return text[0].lower() + text[1:]


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def _join(items: Iterable[Any]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def _range(values: Any, style: str = "d") -> str:
    return " to ".join(
        dict.fromkeys(f"{x:{style}}" for x in (min(values), max(values)))
    )


def _either(times: np.ndarray) -> str:
    """Give a time in ms, or the range of the subjects' in brackets."""
    text = _range(times, "z.0f")
    return f"[{text}]" if " " in text else text


# Citing references.bib, which the manual uses too.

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
    lines = [work.text.render_as("text") for work in works]
    return Cited(text, [line.replace("and others", "et al") for line in lines], bibtex)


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


# The methods' documentation, for reading in Python.


def describe_method(method: str | None = None) -> str:
    """Describe a method and its parameters, or list all methods.

    Parameters
    ----------
    method : str | None
        The method's name, in any letter case. None lists them all.

    Returns
    -------
    description : str
        Text to print. The manual has the same as a page for each method.

    See Also
    --------
    apply_group_inverse

    Examples
    --------
    >>> print(mgi.describe_method("dSPM"))
    "dSPM": Dynamic statistical parametric mapping
    <BLANKLINE>
    apply_group_inverse(evokeds, inv, "dSPM", lambda2=0.1111)
    ...
    """
    if method is None:
        return "\n".join(f"{name:<12} {m.title}" for name, m in METHODS.items())
    record = find_option(method, METHODS, "method")
    text = re.sub(r"\s*:footcite:`\w+`", "", record.doc)
    text = re.sub(r":doc:`/(\w+)`", r"\1.rst in the manual", text)
    text = re.sub(r":\w+:`([^`]+)`", r"\1", text).replace("``", "")
    traits = "\n".join(f"{key}: {value}" for key, value in list_traits(record).items())
    heading = f'"{record.name}": {record.title}'
    return "\n\n".join([heading, format_call(record), text, traits])


def format_call(method: Method) -> str:
    """Write a call of a method, with its defaults."""
    arguments = ["evokeds", "inv", f'"{method.name}"']
    for name, value in method.defaults.items():
        shown = f"{value:.4g}" if isinstance(value, float) else repr(value)
        arguments.append(f"{name}={shown}".replace("'", '"'))
    return f"apply_group_inverse({', '.join(arguments)})"


def list_traits(method: Method) -> dict[str, str]:
    """Put a method's traits, at its defaults, into words."""
    windows = "the whole epoch"
    if method.schedule is Schedule.EACH_SAMPLE:
        windows = "each sample"
    elif method.window_length:
        windows = f"{1e3 * method.window_length:g} ms"
    return {
        "Subjects share": method.in_common or "nothing",
        "Windows": windows,
        "Unit": "none" if method.is_unitless else "A m",
        "GPU": "yes" if method.gpu_bytes else "no",
    }
