"""Group studies with known sources. They need no download."""

from ._cohort import Cohort, make_cohort
from ._heads import Heads, make_heads
from ._realistic import (
    CrowdedStudy,
    InducedStudy,
    RealisticStudy,
    simulate_crowded_study,
    simulate_induced_study,
    simulate_realistic_study,
)
from ._study import Study, simulate_study

__all__ = [
    "Cohort",
    "CrowdedStudy",
    "Heads",
    "InducedStudy",
    "RealisticStudy",
    "Study",
    "make_cohort",
    "make_heads",
    "simulate_crowded_study",
    "simulate_induced_study",
    "simulate_realistic_study",
    "simulate_study",
]
