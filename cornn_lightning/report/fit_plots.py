"""Pictures of how well a model forecasts, and of how its fit went."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from cornn_lightning.analysis.interventions import as_neurons
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.errors import InputError
from cornn_lightning.evaluation.traces import traces
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, DATA, MODEL, MUTED, PLAIN_TEXT, axes_for, label
from cornn_lightning.report.wording import counted


@own_precision()
def plot_traces(
    model: DynamicalModel,
    activity: Any = None,
    inputs: Any = None,
    *,
    horizon: int = 10,
    neurons: Any = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Recorded traces with their forecasts, each neuron on its own scale.

    Args:
        activity: What ``fit`` takes; the start of the longest trials is drawn. Without it, the held-out traces
            that ``fit`` kept are drawn, with their own horizon and neurons. A loaded model has them only if it was
            saved with its recording.
        inputs: Needed with ``activity`` if the model has inputs.
        horizon: How many frames earlier each forecast was made. A short trial shortens it.
        neurons: Indices; by default six that are active in these frames.
        title: What to call the data.
    """
    if activity is None:
        horizon = _section(model, "held_out", "Pass the activity to draw")["horizon"]
        if (found := model.held_out_traces) is None:
            raise InputError(
                "This model holds no traces, since it was saved without its recording. Pass the activity to draw."
            )
        title = title or "Held-out data"
    else:
        trials = model.trials_of(activity, inputs, least_frames=2)
        horizon = min(positive_integer("horizon", horizon), max(trials.lengths) // 2)
        if neurons is not None:
            neurons = torch.arange(model.n_neurons)[as_neurons(model, neurons)].flatten()
            if not len(neurons):
                raise InputError("There is no neuron to draw. Pass one index or more as neurons.")
        found = traces(model, trials, horizon, neurons)
    pair = [np.array(found[name], dtype=float) for name in ("recorded", "forecast")]
    words = (title or "Activity", f"forecast, {counted(horizon, 'frame')} ahead")
    return draw_traces(model, found["neurons"], pair, found["first_frame"], found.get("n_trials", 1), words, ax)


def draw_traces(
    model: DynamicalModel,
    neurons: list[int],
    pair: list[NDArray[np.float64]],
    first_frame: int,
    n_trials: int,
    words: tuple[str, str],
    ax: Axes | None,
) -> Figure:
    """``pair`` is recorded and modelled ``(neurons, frames)``; ``words`` the title and the latter's name."""
    figure, ax = axes_for(ax, words[0], (9.4, 1.3 + 0.5 * len(neurons)))
    times = (first_frame * (n_trials == 1) + np.arange(pair[0].shape[1])) * (model.dt or 1)
    marker = "." if len(times) < 30 * n_trials else ""
    for row, both in enumerate(zip(*pair, strict=True)):
        recorded, modelled = _in_a_band(np.array(both)) - row
        lines = ax.plot(times, recorded, color=DATA, linewidth=1, marker=marker, markersize=3)
        lines += ax.plot(times, modelled, color=MODEL, linewidth=1.2, alpha=0.85, marker=marker, markersize=3)
    ax.set_yticks(-np.arange(len(neurons)), [label(model.neuron_ids[neuron]) for neuron in neurons], **PLAIN_TEXT)
    axis = ("time (s)" if model.dt else "frame") + f", {n_trials} stretches side by side" * (n_trials > 1)
    ax.set(xlabel=axis, ylabel="neuron", ylim=(0.4 - len(neurons), 1.1))
    ax.margins(x=0.01)
    names = ["recorded", words[1]]
    ax.legend(lines, names, ncols=2, frameon=False, loc="upper right", borderaxespad=0, fontsize=9)
    return figure


def _in_a_band(values: NDArray[np.float64]) -> NDArray[np.float64]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0, 0)
    return 0.9 * (values - (low + high) / 2) / (high - low or 1)


def _section(model: DynamicalModel, name: str, remedy: str) -> dict[str, Any]:
    if not model.metrics.get(name):
        raise InputError(f"This picture needs model.metrics[{name!r}], which the model does not have. {remedy}.")
    return model.metrics[name]


@own_precision()
def plot_horizons(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """Held-out R² against how far ahead the forecast looks, for the model and the baselines."""
    held_out = _section(model, "held_out", "Use fit, with validation above 0")
    curves = held_out["by_horizon"]
    figure, ax = axes_for(ax, "Held-out forecasts")
    styles = {
        "model": (MODEL, "o-"),
        "own_history": (DATA, "x-."),
        "uncoupled": (ACCENT, "s--"),
        "persistence": (MUTED, "^:"),
    }
    drawn = {name: np.array(curves[name], dtype=float) for name in styles if name in curves}
    for name, values in drawn.items():
        color, style = styles[name]
        ax.plot(curves["horizons"], values, style, color=color, markersize=4, label=name.replace("_", " "))
    # In noisy data persistence lies far below the others, whose differences are what matters.
    others = np.nan_to_num([values for name, values in drawn.items() if name != "persistence"])
    floor = others.min() - max(np.ptp(others), 0.01) / 2
    if np.nan_to_num(drawn["persistence"]).min() < floor:
        ax.set_ylim(floor, max(others.max(), np.nanmax(drawn["persistence"])) + max(np.ptp(others), 0.01) / 10)
        if np.nanmax(drawn["persistence"]) < floor:
            ax.lines[-1].set_label("persistence (below the scale)")
    ax.set(xlabel="frames ahead", ylabel="R²")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False, fontsize=9)
    return figure


@own_precision()
def plot_convergence(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """The change of the weights, and the training residual, at each iteration of the final fit."""
    solver = _section(model, "solver", "Use fit; a Trainer logs these curves to its logger")
    outcome = "Stalled" if solver.get("wanders") else "Converged" if solver["converged"] else "Not converged"
    figure, ax = axes_for(ax, f"{outcome} after {counted(solver['iterations'], 'iteration')}")
    curves = (("change", "relative change of the weights", ACCENT), ("residual", "mean squared residual", MUTED))
    for name, meaning, color in curves:
        values = np.array(solver["history"][name], dtype=float)
        ax.plot(np.arange(len(values)) + 1, np.where(values > 0, values, np.nan), ".-", color=color, label=meaning)
        if (values > 0).any():
            ax.set_yscale("log")
    ax.set(xlabel="iteration")
    # Powers of ten are typeset as mathematics, and minor ticks are many: both are slow to draw.
    ax.yaxis.set_major_formatter("{x:g}")
    if ax.get_ylim()[1] > 30 * ax.get_ylim()[0]:
        ax.minorticks_off()
    else:
        ax.yaxis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
        ax.yaxis.set_minor_formatter("{x:g}")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False, fontsize=9)
    return figure
