"""The table of methods.

A method is a function of a ``Problem`` and of keyword-only parameters with defaults.
It checks them, and returns a ``Fit``.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mne.utils import logger

from .._operator.group_inverse import name_subject
from .._utils import check_option, check_type
from .champagne import fit_champagne
from .cmem import fit_cmem
from .dipoles import fit_dipoles
from .empirical_bayes import fit_coh, fit_ebb, fit_iid, fit_msp
from .gala import fit_gala
from .hmne import fit_hmne
from .lasso import fit_dirty, fit_group_lasso, fit_lasso
from .lp import fit_lp
from .minimum_norm import fit_minimum_norm
from .problem import Fit, Problem, SubjectFit
from .recording import Recording, make_recording
from .roi_lasso import fit_roi_lasso
from .scanning import fit_dipole_scan, fit_lcmv
from .wasserstein import fit_wasserstein
from .windowed import fit_windows
from .windows import Window, choose_windows, is_long, make_tapers

__all__ = [
    "GPU_METHODS",
    "METHODS",
    "UNITLESS_METHODS",
    "Fit",
    "Problem",
    "Recording",
    "SubjectFit",
    "Window",
    "find_method",
    "make_recording",
    "run_method",
]

METHODS: dict[str, Callable[..., Fit]] = {
    "mwe": partial(fit_wasserstein, True),
    "mtw": partial(fit_wasserstein, False),
    "champagne": fit_champagne,
    "group_lasso": fit_group_lasso,
    "dirty": fit_dirty,
    "roi_lasso": fit_roi_lasso,
    "dipoles": fit_dipoles,
    "hmne": fit_hmne,
    "msp": fit_msp,
    "gala": fit_gala,
    "lasso": fit_lasso,
    "lp": fit_lp,
    "iid": fit_iid,
    "coh": fit_coh,
    "ebb": fit_ebb,
    "cmem": fit_cmem,
    "dipole_scan": fit_dipole_scan,
    "MNE": partial(fit_minimum_norm, "MNE"),
    "dSPM": partial(fit_minimum_norm, "dSPM"),
    "sLORETA": partial(fit_minimum_norm, "sLORETA"),
    "eLORETA": partial(fit_minimum_norm, "eLORETA"),
    "lcmv": fit_lcmv,
}


#: These are written against the backend. The others compute on the host.
GPU_METHODS = ("mwe", "mtw", "champagne", "group_lasso", "dirty", "roi_lasso", "lasso")


#: Their estimates are statistics, not currents.
UNITLESS_METHODS = ("dSPM", "sLORETA", "lcmv", "dipole_scan")


#: The length of the windows, in seconds, for the methods that windows help.
AUTO_WINDOWS = {"champagne": 0.03} | dict.fromkeys(
    (
        "mwe",
        "mtw",
        "group_lasso",
        "dirty",
        "roi_lasso",
        "lasso",
        "dipoles",
        "hmne",
        "msp",
        "cmem",
    ),
    0.06,
)

# These estimate each sample alone, so windows only say which samples to keep.
_SAMPLEWISE_METHODS = (*UNITLESS_METHODS, "MNE", "eLORETA")


def run_method(
    method: str, problem: Problem, window: Any, params: dict[str, Any]
) -> tuple[Fit, list[Window]]:
    """Fit a method in the user's windows; also tell which those are."""
    is_samplewise = method in _SAMPLEWISE_METHODS or params.get("signed") in (True,)
    is_auto, length = isinstance(window, str), AUTO_WINDOWS.get(method)
    # n_sources counts the sources of the whole epoch, unless windows are asked for.
    is_whole = is_samplewise or params.get("n_sources") is not None
    windows = choose_windows(window, problem.recordings, None if is_whole else length)
    tapers = [make_tapers(windows, own) for own in problem.recordings]
    for index, own in enumerate(tapers):
        if not own.any():
            raise ValueError(
                f"{name_subject(index, problem.inv.subjects[index])}: no sample lies "
                "in any window. Check the windows against the Evoked's times."
            )
    if len(windows) > 1:
        logger.info("    Using %d time windows", len(windows))
    if method == "champagne":
        fit = fit_champagne(problem, tapers, **params)
    else:
        if is_samplewise:
            tapers = [np.ceil(own.max(axis=0, keepdims=True)) for own in tapers]
        fit = fit_windows(METHODS[method], problem, tapers, params)
    if not is_auto:
        fit.params["window"] = (
            window if window is None or np.isscalar(window) else list(windows)
        )
    elif length and not is_samplewise and is_long(problem.recordings):
        fit.params["window"] = None if is_whole else length
    return fit, windows


def find_method(method: str, params: dict[str, Any]) -> str:
    """Get a method's name as the table spells it, and check its parameters' names."""
    check_type(method, str, "method", "a string")
    name = {known.lower(): known for known in METHODS}.get(method.lower(), method)
    check_option(name, METHODS, "method")
    valid = [
        parameter.name
        for parameter in inspect.signature(METHODS[name]).parameters.values()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]
    if unknown := sorted(params.keys() - set(valid)):
        raise UnknownParameterError(
            f"Method {name!r} has no parameter {unknown[0]!r}. Its parameters are "
            f"{', '.join(valid) or 'none'}."
        )
    return name


class UnknownParameterError(TypeError, ValueError):
    """A keyword that the chosen method does not take."""
