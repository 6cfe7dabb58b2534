"""From forwards and covariances to aligned, whitened, weighted gains.

The layers above use these names alone. ``group_of`` opens the operator that users hold,
and gives its subjects (``SubjectModel``) and their ``Template``. ``metadata_of`` does
so without fetching the gains from a cluster.
"""

from .channels import match_channels, spelling_key
from .folds import Fold, make_fold
from .for_mne import MneModel, replace_gain
from .group import Group, find_swap
from .group_inverse import (
    GroupInverse,
    group_of,
    metadata_of,
    read_group_inverse,
    shards_of,
)
from .labels import rows_in_label
from .make import make_group_inverse
from .sensors import AD_HOC, CSD_REFUSAL, identify, projector_of
from .shards import Shards
from .sources import Sources
from .subject import SubjectModel
from .template import Template, template_of
