"""From forwards and covariances to aligned, whitened, weighted gains.

The layers above use these names alone. ``group_of`` opens the operator that users hold,
and gives its subjects (``SubjectModel``) and their ``Template``. ``outline_of`` does so
without fetching the gains from a cluster.
"""

from .channels import match_channels, spelling_key
from .folds import Fold, make_fold
from .for_mne import MneModel, replace_gain
from .group import Group, find_swap
from .group_inverse import (
    GroupInverse,
    group_of,
    outline_of,
    read_group_inverse,
    shards_of,
)
from .labels import rows_in_label
from .make import make_group_inverse
from .sensors import identify, projector_of
from .shards import Shards
from .sources import Sources
from .subject import SubjectModel
from .template import Template, template_of

__all__ = [
    "Fold",
    "Group",
    "GroupInverse",
    "MneModel",
    "Shards",
    "Sources",
    "SubjectModel",
    "Template",
    "find_swap",
    "group_of",
    "identify",
    "make_fold",
    "make_group_inverse",
    "match_channels",
    "outline_of",
    "projector_of",
    "read_group_inverse",
    "replace_gain",
    "rows_in_label",
    "shards_of",
    "spelling_key",
    "template_of",
]
