"""The record of one method."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import mne
import numpy as np

from ..._inverse.read.data import GroupData
from .docs import fill_doc
from .fit import Fit
from .problem import Problem
from .windowed import WindowTuning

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
        Whether it learns of other subjects only through ``Problem.peers``, and so can
        be spread over a cluster.
    gpu_bytes : callable | None
        Estimates the GPU memory for some data and parameters, if it can use one.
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
    gpu_bytes: Callable[[GroupData, Params], float] | None = None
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

    def with_params(self, params: Params) -> "Method":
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
