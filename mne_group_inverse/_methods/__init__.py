"""The table of methods. Each has a file, with one ``Method`` that says all about it."""

from .._utils import check_option, check_type
from . import (
    champagne,
    cmem,
    coh,
    dipole_scan,
    dipoles,
    dirty,
    dspm,
    ebb,
    eloreta,
    gala,
    group_lasso,
    hmne,
    iid,
    lasso,
    lcmv,
    lp,
    minimum_norm,
    msp,
    mtw,
    mwe,
    roi_lasso,
    sloreta,
)
from .base import (
    Convergence,
    Fit,
    Method,
    Problem,
    Recording,
    Schedule,
    SubjectFit,
    make_recording,
)
from .base.priors import GroupPrior, WindowPrior, overlaps
from .base.run import run_method
from .base.separate import SubjectValues, join_subjects
from .base.windowed import NotShardableError
from .common.gaussian import estimate_free_energy

__all__ = [
    "METHODS",
    "Convergence",
    "Fit",
    "GroupPrior",
    "Method",
    "NotShardableError",
    "Problem",
    "Recording",
    "Schedule",
    "SubjectFit",
    "SubjectValues",
    "WindowPrior",
    "estimate_free_energy",
    "find_method",
    "join_subjects",
    "make_recording",
    "overlaps",
    "run_method",
]

METHODS: dict[str, Method] = {
    module.METHOD.name: module.METHOD
    for module in (
        champagne,
        mwe,
        mtw,
        group_lasso,
        dirty,
        roi_lasso,
        dipoles,
        hmne,
        msp,
        gala,
        lasso,
        lp,
        iid,
        coh,
        ebb,
        cmem,
        dipole_scan,
        minimum_norm,
        dspm,
        sloreta,
        eloreta,
        lcmv,
    )
}


def find_method(name: str) -> Method:
    """Look a method up, in any letter case."""
    check_type(name, str, "method", "a string")
    name = {known.lower(): known for known in METHODS}.get(name.lower(), name)
    check_option(name, METHODS, "method")
    return METHODS[name]
