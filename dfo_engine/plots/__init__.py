"""Plots of a run. Each takes a result, or a loaded journal, and returns what it drew on."""

from dfo_engine.plots.corner import plot_corner
from dfo_engine.plots.fit import plot_correlation, plot_fit, plot_residuals
from dfo_engine.plots.run import plot_convergence, plot_parameters, plot_path
from dfo_engine.plots.starts import plot_waterfall

__all__ = [
    "plot_convergence",
    "plot_corner",
    "plot_correlation",
    "plot_fit",
    "plot_parameters",
    "plot_path",
    "plot_residuals",
    "plot_waterfall",
]
