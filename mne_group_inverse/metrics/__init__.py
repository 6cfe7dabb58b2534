"""How good an estimate is, with known sources and without."""

from ._scores import (
    close_far_auc,
    dipole_localization_error,
    earth_movers_distance,
    free_energy,
    mean_squared_error,
    peak_label_distance,
    precision_recall_auc,
    relative_energy,
    resolution_matrix,
    score_study,
    spatial_dispersion,
)

__all__ = [
    "close_far_auc",
    "dipole_localization_error",
    "earth_movers_distance",
    "free_energy",
    "mean_squared_error",
    "peak_label_distance",
    "precision_recall_auc",
    "relative_energy",
    "resolution_matrix",
    "score_study",
    "spatial_dispersion",
]
