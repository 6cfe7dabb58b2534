"""The table of methods. Each has one ``Method`` that says all about it."""

from .champagne.method import CHAMPAGNE
from .dipoles.method import DIPOLES
from .gala import GALA
from .hmne import HMNE
from .lasso.method import DIRTY, GROUP_LASSO, LASSO
from .lasso.regions import ROI_LASSO
from .lp import LP
from .method import Method
from .minimum_norm import MINIMUM_NORMS
from .reml import CMEM, COH, EBB, IID, MSP
from .scanning import DIPOLE_SCAN, LCMV
from .wasserstein.method import MTW, MWE

#: In the manual's order.
METHODS: dict[str, Method] = {
    record.name: record
    for record in (
        *(CHAMPAGNE, MWE, MTW),
        *(GROUP_LASSO, DIRTY, ROI_LASSO),
        *(DIPOLES, HMNE, MSP, GALA),
        *(LASSO, LP, IID, COH, EBB, CMEM),
        *(DIPOLE_SCAN, *MINIMUM_NORMS, LCMV),
    )
}
