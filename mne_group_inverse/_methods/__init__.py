"""The table of methods. Each has one ``Method`` that says all about it."""

from .._utils import check_option, check_type
from . import (
    champagne,
    cmem,
    coh,
    dipole_scan,
    dipoles,
    ebb,
    gala,
    hmne,
    iid,
    lasso,
    lcmv,
    lp,
    minimum_norm,
    msp,
    roi_lasso,
    wasserstein,
)
from .base.fit import Convergence, Fit, SubjectFit
from .base.method import Method, Schedule
from .base.observations import Moments, Recording, make_recording
from .base.priors import GroupPrior, SubjectPriors, WindowPrior, overlaps
from .base.problem import Problem
from .base.run import join_subjects, run_method
from .base.windowed import NotShardableError
from .base.windows import is_listed
from .common.gaussian import estimate_free_energy
from .common.presence import Evidence, Rows, weigh_rows
from .common.widespread import SmoothCurrents

#: In the manual's order.
METHODS: dict[str, Method] = {
    record.name: record
    for record in (
        *(champagne.CHAMPAGNE, wasserstein.MWE, wasserstein.MTW),
        *(lasso.GROUP_LASSO, lasso.DIRTY, roi_lasso.ROI_LASSO),
        *(dipoles.DIPOLES, hmne.HMNE, msp.MSP, gala.GALA),
        *(lasso.LASSO, lp.LP, iid.IID, coh.COH, ebb.EBB, cmem.CMEM),
        *(dipole_scan.DIPOLE_SCAN, *minimum_norm.MINIMUM_NORMS, lcmv.LCMV),
    )
}
