"""The picture of what stimulation would do."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import as_array, axes_for


@own_precision()
def plot_responses(model: DynamicalModel, responses: Any, ax: Axes | None = None) -> Figure:
    """The matrix from ``model.responses``, with each row in halves of its neuron's range, and no diagonal."""
    shown = as_array(responses) / as_array(model.measurement.scale)[:, None]
    np.fill_diagonal(shown, 0)
    figure, ax = axes_for(ax, "Predicted responses to stimulation")
    limit = float(np.quantile(np.abs(shown[shown != 0]), 0.99)) if shown.any() else 1.0
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    figure.colorbar(image, ax=ax, extend="both", shrink=0.85)
    ax.spines[:].set_visible(True)
    ax.set(xlabel="stimulated neuron", ylabel="responding neuron")
    return figure
