"""From forwards and covariances to aligned, whitened, weighted gains."""

from .group_inverse import GroupInverse
from .io import read_group_inverse
from .make import make_group_inverse

__all__ = ["GroupInverse", "make_group_inverse", "read_group_inverse"]
