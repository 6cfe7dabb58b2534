"""Figures that need no display."""

from ._curves import plot_comparison, plot_fit, plot_time_courses, plot_tuning_curve
from ._maps import plot_foci, plot_group_map
from ._report import add_to_report
from ._statistics import plot_clusters, plot_peaks
from ._waveforms import plot_contrast, plot_covariate, plot_differences, plot_waveforms

__all__ = [
    "add_to_report",
    "plot_clusters",
    "plot_comparison",
    "plot_contrast",
    "plot_covariate",
    "plot_differences",
    "plot_fit",
    "plot_foci",
    "plot_group_map",
    "plot_peaks",
    "plot_time_courses",
    "plot_tuning_curve",
    "plot_waveforms",
]
