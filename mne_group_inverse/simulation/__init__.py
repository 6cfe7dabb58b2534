"""Group studies with known sources. They need nilearn, and no download."""

from ._heads import Heads, make_heads
from ._study import Study, simulate_study

__all__ = ["Heads", "Study", "make_heads", "simulate_study"]
