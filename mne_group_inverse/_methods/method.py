"""The record of a method, what a user asks of it, and running it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from inspect import cleandoc
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy import sparse

from .._backends.interface import Backend
from .._data.subjects import GroupData
from .._utils.arguments import check_seed
from .fit import Convergence, Fit
from .problem import Problem
from .windows import (
    SHORT_CROP,
    Window,
    WindowTuning,
    adapt_windows,
    choose_windows,
    fit_windows,
    is_listed,
    make_tapers,
)

Params = dict[str, Any]
#: Takes a subject's index and a (channel, channel) to the sensors that a fold keeps.
Restriction = Callable[[int, np.ndarray], mne.Covariance]


class Schedule(Enum):
    """How a method meets the time windows."""

    EACH_WINDOW = auto()  # it is called for each
    ALL_WINDOWS = auto()  # it is called once, and reads ``Problem.tapers``
    EACH_SAMPLE = auto()  # windows only say which samples to keep


class UnknownParameterError(TypeError, ValueError):
    """A keyword that the chosen method does not take."""


@dataclass(frozen=True)
class Method:
    """All that the package knows of a method.

    Attributes
    ----------
    name : str
        What users call it.
    title : str
        The name, spelled out.
    fit : callable
        Takes a ``Problem`` and the user's parameters, which are keyword-only and have
        defaults; checks them; and returns a ``Fit``. Its numpydoc is the method's page
        in the manual, and cites its references.
    fit_power : callable | None
        The same for a ``Problem`` of ``Moments``, if the method works on covariances.
        It must pass all of a subject's covariances through one filter.
    in_common : str | None
        What the subjects have in common, if anything.
    is_separate : bool
        Whether ``fit`` is called for one subject at a time. A method that shares
        nothing needs this if it chooses anything from the data.
    schedule : Schedule
        How it meets windows.
    window_length : float | None
        What ``window="auto"`` stands for, in seconds, if windows help the method.
    window_tuning : WindowTuning
        What the other windows learn from the strongest.
    is_unitless : bool
        Whether its estimates are statistics, not currents.
    uses_given_noise : bool
        Whether it gets the noise covariances as they are, whatever the data show.
    has_fixed_filter : bool
        Whether it learns nothing from the data, so that conditions may be solved apart.
    uses_polarity : bool
        Whether subjects must agree in sign, so that negating one changes the others.
    is_shardable : bool
        Whether it reaches the gains only through its backend, so that they can stay on
        a cluster.
    keeps_posterior : bool
        Whether a detailed fit gives ``SubjectFit.posterior``.
    gpu_bytes : callable | None
        Estimates the GPU memory for some data and parameters, if it can use one.
    time_step : callable | None
        Times its main step for some data on a device. ``device="auto"`` needs it.
    adapt : callable | None
        Gives the traits above that some parameters change, as a dict.
    fold : callable | None
        Adapts the parameters to a subset of the sensors, given them, the ``Problem``
        on all sensors, and a ``Restriction``.
    """

    name: str
    title: str
    fit: Callable[..., Fit]
    fit_power: Callable[..., Fit] | None = None
    in_common: str | None = None
    is_separate: bool = False
    schedule: Schedule = Schedule.EACH_WINDOW
    window_length: float | None = None
    window_tuning: WindowTuning = field(default_factory=WindowTuning)
    is_unitless: bool = False
    uses_given_noise: bool = False
    has_fixed_filter: bool = False
    uses_polarity: bool = False
    is_shardable: bool = False
    keeps_posterior: bool = False
    gpu_bytes: Callable[[GroupData, Params], float] | None = None
    time_step: Callable[[GroupData, Backend], float] | None = None
    adapt: Callable[[Params], dict[str, Any]] | None = None
    fold: Callable[[Params, Problem, Restriction], Params] | None = None

    @property
    def is_joint(self) -> bool:
        """Whether one subject's estimate depends on the others' data."""
        return self.in_common is not None and not self.is_separate

    @property
    def defaults(self) -> Params:
        """The parameters, with their default values."""
        return {
            parameter.name: parameter.default
            for parameter in inspect.signature(self.fit).parameters.values()
            if parameter.kind is parameter.KEYWORD_ONLY
        }

    @property
    def doc(self) -> str:
        """The numpydoc."""
        return fill_doc(inspect.getdoc(self.fit) or "")

    @property
    def references(self) -> list[str]:
        """The keys, in the manual's bibliography, of what the numpydoc cites."""
        return list(dict.fromkeys(re.findall(r":footcite:`(\w+)`", self.doc)))

    def check_names(self, params: Params, advice: str = "") -> None:
        """Refuse a parameter that the method does not have, with any advice."""
        if unknown := sorted(params.keys() - self.defaults.keys()):
            raise UnknownParameterError(
                f"Method {self.name!r} has no parameter {unknown[0]!r}. Its parameters "
                f"are {', '.join(self.defaults) or 'none'}.{advice}"
            )

    def with_params(self, params: Params) -> Method:
        """Get the traits that hold with these parameters."""
        changes = self.adapt(self.defaults | params) if self.adapt else {}
        return replace(self, **changes)


@dataclass
class Request:
    """A method with its parameters, where to run it, and what to return."""

    method: Method
    params: dict[str, Any]
    window: Any = "auto"
    pick_ori: str | None = None
    correct: bool = True
    relative: bool = False  # whether a change in power is wanted in decibels
    device: str = "auto"
    n_jobs: int | None = None
    wants_residuals: bool = False
    is_detailed: bool = False  # whether the group's map and uncertainties are wanted

    @property
    def traits(self) -> Method:
        """The method's record, as the parameters change it."""
        return self.method.with_params(self.params)


# Running a method on the user's subjects and windows, together or one by one.


def run_method(method: Method, problem: Problem, window: Any, params: Params) -> Fit:
    """Fit all of a problem's subjects together, in the user's windows."""
    traits = method.with_params(params)
    windows, repeating = _find_windows(method, traits, problem, window)
    tapers = [make_tapers(windows, subject.recording) for subject in problem.subjects]
    for subject, weights in zip(problem.subjects, tapers, strict=True):
        if not weights.nnz:
            raise ValueError(
                f"{subject.label}: no sample lies in any window. Check the windows "
                "against the Evoked's times."
            )
    if len(windows) > 1:
        logger.info("    Using %d time windows", len(windows))
    if traits.schedule is Schedule.ALL_WINDOWS:
        fit = method.fit(replace(problem, tapers=tapers, windows=windows), **params)
    else:
        if traits.schedule is Schedule.EACH_SAMPLE:
            tapers = [sparse.csr_array(t.sum(axis=0)[None].round()) for t in tapers]
        params = method.defaults | params
        fit = fit_windows(method.fit, method.window_tuning, problem, tapers, params)
    fit.windows, fit.params = windows, fit.params | repeating
    return fit


def _find_windows(
    method: Method, traits: Method, problem: Problem, window: Any
) -> tuple[list[Window], Params]:
    """Choose the windows, and the parameter that gives them again, if one is needed."""
    extent = problem.extent
    if not isinstance(window, str) or window != "auto":
        windows = choose_windows(window, extent)
        return windows, {"window": list(windows) if is_listed(window) else window}
    if not method.window_length or traits.schedule is Schedule.EACH_SAMPLE:
        return choose_windows(None, extent), {}
    length = traits.window_length
    if length and (windows := adapt_windows(problem, length)):
        return windows, {"window": "auto"}
    if extent.longest > SHORT_CROP + 1e-6:
        return choose_windows(length, extent), {"window": length}
    return choose_windows(None, extent), {}


def split_params(method: Method, params: Params, n_subjects: int) -> list[Params]:
    """Give each subject its parameters."""
    if "random_state" in method.defaults:  # one seed must repeat the whole call
        params = params | {"random_state": check_seed(params.get("random_state"))}
    personal = {
        name: value
        for name, value in params.items()
        if _is_per_subject(value) and len(value) == n_subjects
    }
    return [
        params | {name: values[index] for name, values in personal.items()}
        for index in range(n_subjects)
    ]


def join_subjects(fits: Sequence[Fit]) -> Fit:
    """Sum up the fits of consecutive subjects, whose estimates have been taken out.

    The tuning curve is that of the subject whose tuned parameter is the median.
    """
    convergence = Convergence()
    params: Params = {}
    for fit in fits:
        convergence += fit.convergence
    for name, first in fits[0].params.items():
        values: list[Any] = [fit.params.get(name, "auto") for fit in fits]
        if name == "window":
            params |= _join_windows(values)
        elif isinstance(first, float) and len(set(values)) > 1:
            params[name] = values
        else:
            params[name] = first
    energies = [fit.free_energy for fit in fits if fit.free_energy is not None]
    tuned = list(filter(_is_per_subject, params.values()))
    typical = fits[_middle(tuned[0] if tuned else [0] * len(fits))]
    return Fit(
        subjects=[],
        params=params,
        noise_scale=np.concatenate([fit.noise_scale for fit in fits]),
        convergence=convergence,
        tuning_curve=typical.tuning_curve,
        diagnostics={
            name: _JOINS[name]([fit.diagnostics[name] for fit in fits])
            for name in fits[0].diagnostics
        },
        free_energy=sum(energies) if energies else None,
        windows=_union([fit.windows for fit in fits]),
        remarks=_union([fit.remarks for fit in fits]),
    )


def _is_per_subject(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, float) for item in value)


def _middle(values: Sequence[float]) -> int:
    return int(np.argsort(values, kind="stable")[(len(values) - 1) // 2])


def _union(lists: Sequence[list]) -> list:
    return list(dict.fromkeys(item for items in lists for item in items))


def _join_windows(values: list[Any]) -> Params:
    """Leave the window to "auto" if that split only some of the subjects' epochs."""
    if isinstance(values[0], list):
        return {"window": _union(values)}
    return {"window": values[0]} if len(set(values)) == 1 else {}


def _add_traces(traces: list[np.ndarray]) -> np.ndarray:
    length = max(map(len, traces))
    return np.sum([np.pad(t, (0, length - len(t)), "edge") for t in traces], axis=0)


_JOINS: dict[str, Callable[[list], Any]] = {
    "r_hat": max,
    "p": np.concatenate,
    "free_energies": _add_traces,
}


# Entries that the numpydocs of several methods share. ``%(name)s`` inserts one.

_ENTRIES = {
    "alpha": """
        alpha : "auto" | float
            The penalty, as a fraction in (0, 1] of the smallest one that silences every
            source. ``"auto"`` finds it from the data. With several windows it is that
            of the strongest, and the others' penalties change in proportion.
        """,
    "n_sources": """
        n_sources : float | None
            Chooses ``alpha`` to give this many active vertices per subject on average.
        """,
    "spread": """
        spread : float
            The distance, in metres, at which moving a source towards those of the other
            subjects costs as much as creating it. Set it to how far you expect one
            source to scatter between subjects: 0.01 for primary sensory cortex on the
            subjects' own anatomies, and up to 0.03 for association cortex or a template
            head. Too small a value draws sources together that truly differ; a large
            one leaves each subject more on its own.
        """,
    "q": """
        q : 0.5 | 1
            The exponent of the penalty. 0.5 is sparser; 1 is convex.
        """,
    "signed": """
        signed : bool
            False solves a whole window at once, for any orientations. True solves each
            sample alone and asks subjects to agree in polarity, as in the paper; it
            needs fixed orientations.
        """,
    "sampling": """
        n_chains : int
            The number of Markov chains, which run in parallel.
        n_samples : int
            The draws that are kept of each chain, after burn-in.
        random_state : int | numpy.random.Generator | None
            The seed. The result's ``params`` has the one that was used.
        """,
    "lambda2": """
        lambda2 : float
            The regularisation, as in :func:`mne.minimum_norm.apply_inverse`.
        """,
    "computed_by_mne": """
        MNE computes it for each subject, with the operator's ``loose``, ``depth`` and
        rank.
        """,
    "peak_dipole": """
        It is a map, not a model of the data. Its residuals, explained variance and
        held-out error are those of one dipole at the map's peak.
        """,
}


def fill_doc(doc: str) -> str:
    """Insert the entries into a numpydoc that has no indentation."""
    return re.sub(r"%\((\w+)\)s", lambda match: cleandoc(_ENTRIES[match[1]]), doc)
