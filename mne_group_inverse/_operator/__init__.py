"""From forwards and covariances to aligned, whitened, weighted gains.

The layers above use these names alone. ``group_of`` opens the operator that users hold,
and gives its subjects (``SubjectModel``) and their ``Template``.
"""

from .channels import match_channels, spelling_key
from .folds import Fold, make_fold
from .for_mne import MneModel
from .group import Group, find_swap
from .group_inverse import GroupInverse, group_of, read_group_inverse
from .labels import rows_in_label
from .make import make_group_inverse
from .sensors import identify, projector_of
from .sources import Sources
from .subject import SubjectModel
from .template import Template, template_of

__all__ = [
    "Fold",
    "Group",
    "GroupInverse",
    "MneModel",
    "Sources",
    "SubjectModel",
    "Template",
    "find_swap",
    "group_of",
    "identify",
    "make_fold",
    "make_group_inverse",
    "match_channels",
    "projector_of",
    "read_group_inverse",
    "rows_in_label",
    "spelling_key",
    "template_of",
]
