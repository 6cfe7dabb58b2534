"""How near an estimate is to known sources."""

from ._localisation import earth_movers_distance, precision_recall_auc

__all__ = ["earth_movers_distance", "precision_recall_auc"]
