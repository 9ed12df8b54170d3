"""One picture of a whole fit."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cornn_lightning.evaluation.answers import Verdict, judge
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, MODEL, new_figure
from cornn_lightning.report.fit_plots import plot_horizons, plot_traces
from cornn_lightning.report.network_plots import plot_weight_recovery, plot_weights


@own_precision()
def plot_overview(model: DynamicalModel, true_weight: Any = None) -> Figure:
    """Held-out traces and scores from ``fit``, the weights or their match with the true ones, and the verdict.

    A model that was saved without its recording has no traces.
    """
    figure, widths = new_figure(12, 4.4), (1.7, 1, 1.25) if model.held_out_traces else (1, 1)
    grid = figure.add_gridspec(2, len(widths), width_ratios=widths, height_ratios=(5, 1))
    *traces, horizons, weights = (figure.add_subplot(grid[0, column]) for column in range(len(widths)))
    for ax in traces:
        plot_traces(model, ax=ax)
    plot_horizons(model, horizons)
    _write_verdict(judge(model.metrics["held_out"], model.metrics), figure.add_subplot(grid[1, :]))
    if true_weight is None:
        return plot_weights(model, weights)
    return plot_weight_recovery(model, true_weight, weights)


def _write_verdict(verdict: Verdict, ax: Axes) -> None:
    ax.set_axis_off()
    ax.set_title(f"Verdict: {verdict.headline}", loc="left", fontsize=11)
    tested = [answer for answer in verdict.answers if answer.holds is not None][:4]
    for place, answer in enumerate(tested):
        left, color = place / len(tested), ACCENT if answer.holds else MODEL
        ax.text(left, 0.9, answer.question, fontsize=10 if len(tested) < 4 else 8, va="top")
        ax.text(
            left,
            0.45,
            f"{answer.word.capitalize()}: {answer.number}",
            color=color,
            fontsize=12 if len(tested) < 4 else 10,
            va="top",
        )
