"""Running a method on the user's subjects and windows, together or one by one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import logger
from scipy import sparse

from ..._utils import check_seed
from .fit import Convergence, Fit
from .method import Method, Params, Schedule
from .problem import Problem
from .windowed import fit_windows
from .windows import (
    SHORT_CROP,
    Window,
    choose_windows,
    follow_pace,
    is_listed,
    make_tapers,
)


def run_method(method: Method, problem: Problem, window: Any, params: Params) -> Fit:
    """Fit all of a problem's subjects together, in the user's windows."""
    if problem.is_power:
        assert method.fit_power is not None
        return method.fit_power(problem, **params)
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
    if length and (windows := follow_pace(problem, length)):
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
