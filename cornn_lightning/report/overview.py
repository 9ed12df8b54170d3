"""One picture of a whole fit."""

from typing import Any

from matplotlib.figure import Figure

from cornn_lightning.model import DynamicalModel
from cornn_lightning.report.canvas import new_figure
from cornn_lightning.report.fit_plots import plot_horizons, plot_traces
from cornn_lightning.report.network_plots import plot_weight_recovery, plot_weights


def plot_overview(model: DynamicalModel, true_weight: Any = None) -> Figure:
    """Held-out traces and scores of a model from ``fit``, beside its weights or their match with the true ones."""
    figure = new_figure(12, 3.4)
    traces, horizons, weights = figure.subplots(1, 3, width_ratios=(1.7, 1, 1.15))
    plot_traces(model, ax=traces)
    plot_horizons(model, horizons)
    if true_weight is None:
        return plot_weights(model, weights)
    return plot_weight_recovery(model, true_weight, weights)
