"""The table of methods.

A method is a function of a ``Problem`` and of keyword-only parameters with defaults.
It checks them, and returns a ``Fit``.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from .._utils import check_option, check_type
from .cmem import fit_cmem
from .dipoles import fit_dipoles
from .empirical_bayes import fit_coh, fit_ebb, fit_iid, fit_msp
from .gala import fit_gala
from .hmne import fit_hmne
from .lasso import fit_dirty, fit_group_lasso, fit_lasso
from .lp import fit_lp
from .minimum_norm import fit_minimum_norm
from .problem import Fit, Problem, SubjectFit
from .roi_lasso import fit_roi_lasso
from .scanning import fit_dipole_scan, fit_lcmv
from .wasserstein import fit_wasserstein

__all__ = [
    "GPU_METHODS",
    "METHODS",
    "UNITLESS_METHODS",
    "Fit",
    "Problem",
    "SubjectFit",
    "find_method",
]

METHODS: dict[str, Callable[..., Fit]] = {
    "mwe": partial(fit_wasserstein, True),
    "mtw": partial(fit_wasserstein, False),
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
GPU_METHODS = ("mwe", "mtw", "group_lasso", "dirty", "roi_lasso", "lasso")


#: Their estimates are statistics, not currents.
UNITLESS_METHODS = ("dSPM", "sLORETA", "lcmv", "dipole_scan")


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
