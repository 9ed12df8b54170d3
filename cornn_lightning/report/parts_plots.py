"""Pictures of what a recording holds besides the network: drift, artefacts and hidden inputs."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from cornn_lightning.analysis import Decomposition
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, DATA, MODEL, MUTED, PLAIN_TEXT, as_array, label, new_figure

_SHOWN_NEURONS, _CLOSE_UP = 3, 400
_ARTEFACT = "#009E73"


def _frames(part: Any) -> Tensor:
    """A part's trials, end to end."""
    return (torch.cat(part) if isinstance(part, list) else part.flatten(0, -2)).cpu()


def _time(model: DynamicalModel, n_frames: int) -> tuple[Any, str]:
    return np.arange(n_frames) * (model.dt or 1), "Time (s)" if model.dt else "Frame"


def _bare(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def parts_cancel(parts: Decomposition) -> bool:
    """Whether a trace's signal varies far more than it does together with its drift and artefact."""
    signal, drift, artefact = map(_frames, parts[:3])
    return bool((signal.std(0) + (drift + artefact).std(0) > 4 * (signal + drift + artefact).std(0)).any())


@own_precision()
def plot_decomposition(model: DynamicalModel, parts: Decomposition) -> Figure:
    """The result of ``model.decompose`` for the neurons with most drift and artefact: whole, and in close-up."""
    signal, drift, artefact, residual = map(_frames, parts[:4])
    share = (drift + artefact).var(0) / (signal + drift + artefact).var(0)
    neurons = share.nan_to_num().argsort(descending=True)[:_SHOWN_NEURONS].tolist()
    figure, (time, unit) = new_figure(9.4, 0.9 + 1.5 * len(neurons)), _time(model, len(signal))
    grid = figure.subplots(len(neurons), 2, sharex="col", sharey="row", squeeze=False)
    for row, neuron in zip(grid, neurons, strict=True):
        level, recorded = signal[:, neuron].mean(), (signal + drift + artefact + residual)[:, neuron]
        lines = [("recorded", recorded, "#C8C8C8"), ("signal", signal[:, neuron], MODEL)]
        lines += [("artefact", level + artefact[:, neuron], _ARTEFACT)] * bool(artefact.any())
        lines += [("drift", level + drift[:, neuron], ACCENT)] * bool(drift.any())
        for ax, frames in zip(row, (slice(None, None, len(time) // 2000 + 1), slice(_CLOSE_UP)), strict=True):
            is_whole = frames.stop is None  # there the fast parts would hide the drift
            for name, values, color in [
                line for line in lines if not is_whole or line[0] in ("recorded", "drift")
            ]:
                _bare(ax).plot(time[frames], as_array(values[frames]), color=color, linewidth=0.8, label=name)
        row[0].set_ylabel(label(model.neuron_ids[neuron]), **PLAIN_TEXT)
        # Wild samples stay in the recording, and must not set the scale.
        low, high = np.nanpercentile(as_array(torch.stack([values for _, values, _ in lines])), [0.05, 99.95])
        row[0].set_ylim(low - 0.1 * (high - low) - 1e-12, high + 0.1 * (high - low))
    for column, title in zip(grid.T, ("Over a long stretch", "The first frames, in parts"), strict=True):
        column[0].set_title(title, loc="left", fontsize=11)
        column[-1].set_xlabel(unit)
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


@own_precision()
def plot_hidden_inputs(model: DynamicalModel, parts: Decomposition) -> Figure:
    """The start of each hidden input that ``model.decompose`` found, and what it adds to each neuron's current."""
    courses, loadings = _frames(parts.hidden_inputs)[: 2 * _CLOSE_UP], model.nuisance.hidden_loadings
    count, (time, unit) = max(courses.shape[1], 1), _time(model, len(courses))
    figure = new_figure(9.4, 0.8 + 0.9 * count)
    grid = figure.subplots(count, 2, sharex="col", sharey="col", squeeze=False, width_ratios=(3, 2))
    for index, (left, right) in enumerate(grid[: courses.shape[1]]):
        _bare(left).plot(time, as_array(courses[:, index]), color=DATA, linewidth=0.8)
        left.set_ylabel(f"Input {index + 1}")
        _bare(right).vlines(range(model.n_neurons), 0, as_array(loadings[:, index]), color=ACCENT, linewidth=1)
        right.axhline(0, color=MUTED, linewidth=0.5)
    titles = "Hidden inputs" if courses.shape[1] else "No hidden input was found", "Their loadings"
    for column, title, name in zip(grid.T, titles, (unit, "Neuron, by index"), strict=True):
        column[0].set_title(title, loc="left", fontsize=11)
        column[-1].set_xlabel(name)
    return figure
