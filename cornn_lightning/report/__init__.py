"""Pictures of a fitted model, and the page that holds them.

Each plot returns a matplotlib ``Figure``, and draws on ``ax`` if one is given. None uses pyplot, and matplotlib
is imported only when something is drawn.
"""

from cornn_lightning.report.fit_plots import plot_convergence, plot_horizons, plot_traces
from cornn_lightning.report.network_plots import (
    plot_eigenvalues,
    plot_time_constants,
    plot_weight_recovery,
    plot_weights,
)
from cornn_lightning.report.overview import plot_overview
from cornn_lightning.report.page import write_report

__all__ = [
    "plot_convergence",
    "plot_eigenvalues",
    "plot_horizons",
    "plot_overview",
    "plot_time_constants",
    "plot_traces",
    "plot_weight_recovery",
    "plot_weights",
    "write_report",
]
