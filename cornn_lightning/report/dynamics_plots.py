"""Pictures of what the network does by itself, beside a recording."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cornn_lightning.analysis import FixedPoints
from cornn_lightning.analysis.states import sample_rates
from cornn_lightning.evaluation.traces import excerpt, lively_neurons, with_gaps
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.noise import leading_directions
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, DATA, MODEL, MUTED, PLAIN_TEXT, as_array, axes_for, label
from cornn_lightning.report.fit_plots import draw_traces

if TYPE_CHECKING:
    from pandas import DataFrame


@own_precision()
def plot_free_run(model: DynamicalModel, activity: Any, inputs: Any = None, ax: Axes | None = None) -> Figure:
    """The start of a recording, and the network's run from its first frame with no noise and no correction."""
    shown = excerpt(model.trials_of(activity, inputs))
    chunks, runs = zip(*model.free_runs(shown), strict=True)
    recorded, run = torch.cat([chunk.activity for chunk in chunks]).cpu(), torch.cat(runs).cpu()
    neurons = lively_neurons(recorded, model.measurement.active.cpu())
    pair = [as_array(with_gaps(part[:, neurons], shown.lengths)).T for part in (recorded, run)]
    words = ("A free run", "free run")
    return draw_traces(model, neurons.tolist(), pair, shown[0].first_frame, len(shown), words, ax)


@own_precision()
def plot_fixed_points(model: DynamicalModel, activity: Any, points: FixedPoints, ax: Axes | None = None) -> Figure:
    """The result of ``model.fixed_points``, on the first two principal components of the recording."""
    rates = sample_rates(model, activity, count=1500, seed=0).cpu().double()
    centre = rates.mean(0)
    basis = leading_directions(rates - centre, 10)
    basis = basis @ torch.linalg.svd((rates - centre) @ basis, full_matrices=False).Vh[:2].T
    basis = torch.nn.functional.pad(basis, (0, 2 - basis.shape[1]))
    figure, ax = axes_for(ax, "Fixed points" if len(points) else "No fixed point was found")
    recorded = as_array((rates - centre) @ basis)
    ax.plot(*recorded.T, ".", color=MUTED, markersize=2, alpha=0.5, label="recording", rasterized=True)
    places = as_array((model.measurement.encode(points.states).cpu() - centre) @ basis)
    fixed, stable = points.is_fixed.cpu().numpy(), points.is_stable.cpu().numpy()
    kinds = [("stable", stable, "o", MODEL), ("unstable", fixed & ~stable, "X", ACCENT)]
    for name, chosen, marker, color in [*kinds, ("slow", ~fixed, "+", DATA)]:
        if chosen.any():
            ax.plot(*places[chosen].T, marker, color=color, markersize=8, label=f"{name} ({chosen.sum()})")
    ax.set(xlabel="first component", ylabel="second component")
    ax.legend(fontsize=9, framealpha=0.8)
    return figure


@own_precision()
def plot_currents(summary: "DataFrame", ax: Axes | None = None) -> Figure:
    """The 12 rows of ``model.region_currents(...).summary()`` with the smallest p."""
    shown = summary.sort_values(["p", "strength"], ascending=[True, False]).head(12)
    more = f": {len(shown)} of {len(summary)}" if len(shown) < len(summary) else ""
    figure, ax = axes_for(ax, "")
    # Long names leave the axes narrow, so the words start from the right.
    ax.set_title(f"Currents between regions{more}", loc="right", fontsize=11)
    places = -np.arange(len(shown))
    ax.barh(places, shown.strength, 0.7, color=[ACCENT if p <= 0.05 else MUTED for p in shown.p])
    names = [f"{label(row.source)} → {label(row.target)}" for row in shown.itertuples()]
    ax.set_yticks(places, names, fontsize=9, **PLAIN_TEXT)
    ax.set_xlabel("standard deviation of the current", loc="right")
    ax.locator_params(axis="x", nbins=3)
    return figure
