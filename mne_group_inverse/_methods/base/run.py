"""Running a method on the user's subjects and windows, together or one by one."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, Self

import numpy as np
from mne.utils import logger
from scipy import sparse

from ..._utils import check_seed
from .fit import Convergence, Fit
from .method import Method, Params, Schedule
from .problem import Problem
from .windowed import fit_windows
from .windows import Extent, choose_windows, is_listed, make_tapers


def run_method(
    method: Method, problem: Problem, window: Any, params: Params
) -> Generator[Fit, None, None]:
    """Yield one fit of all subjects, or one for each in turn; see ``join_subjects``."""
    n_subjects = len(problem.subjects)
    if problem.is_power:
        assert method.fit_power is not None
        yield method.fit_power(problem, **params)
        return
    if not method.with_params(params).is_separate or n_subjects == 1:
        yield _fit(method, problem, window, params)
        return
    if is_listed(window):
        window = choose_windows(window, _extent(problem), None)
    jobs = [
        (method, problem.alone(index), window, chosen)
        for index, chosen in enumerate(split_params(method, params, n_subjects))
    ]
    with closing(problem.run_jobs(_fit_alone, jobs, progress="Subjects")) as fits:
        yield from fits


def _extent(problem: Problem) -> Extent:
    return Extent([subject.recording for subject in problem.subjects], problem.peers)


def _fit_alone(method: Method, problem: Problem, window: Any, params: Params) -> Fit:
    if is_listed(window):  # some may lie outside this subject's epoch
        window = list(filter(_extent(problem).has_samples, window)) or window
    fit = _fit(method, problem, window, params)
    fit.subjects = list(fit.subjects)
    number, convergence = problem.subjects[0].number, fit.convergence
    convergence.findings = [replace(f, subject=number) for f in convergence.findings]
    return fit


def _fit(method: Method, problem: Problem, window: Any, params: Params) -> Fit:
    traits = method.with_params(params)
    is_samplewise = traits.schedule is Schedule.EACH_SAMPLE
    extent = _extent(problem)
    length = None if is_samplewise else traits.window_length
    windows = choose_windows(window, extent, length)
    tapers = [make_tapers(windows, recording) for recording in extent.recordings]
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
        if is_samplewise:
            tapers = [sparse.csr_array(own.sum(axis=0)[None].round()) for own in tapers]
        params = method.defaults | params
        fit = fit_windows(method.fit, method.window_tuning, problem, tapers, params)
    fit.windows = windows
    if not isinstance(window, str):
        fit.params["window"] = list(windows) if is_listed(window) else window
    elif windows != choose_windows(length if extent.is_long else None, extent, None):
        fit.params["window"] = "auto"  # which followed the responses' pace
    elif method.window_length and not is_samplewise and extent.is_long:
        fit.params["window"] = length
    return fit


class SubjectValues(float):
    """A parameter that each subject chose for itself.

    As a number it is their median. Passed back, it gives each subject's value again.
    """

    per_subject: tuple[float, ...]

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        """Collect the subjects' values."""
        median = cls(values[_middle(values)])
        median.per_subject = tuple(map(float, values))
        return median


def split_params(method: Method, params: Params, n_subjects: int) -> list[Params]:
    """Give each subject its parameters."""
    if "random_state" in method.defaults:  # one seed must repeat the whole call
        params = params | {"random_state": check_seed(params.get("random_state"))}
    personal = {
        name: value.per_subject
        for name, value in params.items()
        if isinstance(value, SubjectValues) and len(value.per_subject) == n_subjects
    }
    return [
        params | {name: values[index] for name, values in personal.items()}
        for index in range(n_subjects)
    ]


def join_subjects(fits: Sequence[Fit]) -> Fit:
    """Sum up the fits of consecutive subjects, whose estimates have been taken out.

    The tuning curve is that of the subject whose tuned parameter is the median.
    """
    if len(fits) == 1:
        return fits[0]
    convergence = Convergence()
    params: Params = {}
    for fit in fits:
        convergence += fit.convergence
    for name, first in fits[0].params.items():
        values: list[Any] = [fit.params.get(name, "auto") for fit in fits]
        if name == "window":
            params |= _join_windows(values)
        elif isinstance(first, float) and len(set(values)) > 1:
            params[name] = SubjectValues.of(values)
        else:
            params[name] = first
    energies = [fit.free_energy for fit in fits if fit.free_energy is not None]
    tuned = [p.per_subject for p in params.values() if isinstance(p, SubjectValues)]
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
