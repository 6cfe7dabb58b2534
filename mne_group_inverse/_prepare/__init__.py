"""From what a lab has kept to the inputs of ``make_group_inverse``."""

from .baseline import FROM_BASELINES, compute_baseline_covariances
from .bids import BidsStudy, read_bids_derivatives
from .bids_files import Derivatives
from .layouts import look_up, standard_cap
from .participants import ID, read_labels, read_participants
from .template_forward import make_template_forward
from .template_head import HEADS
