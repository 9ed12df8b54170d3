"""Pictures of how well a model forecasts, and of how its fit went."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.analysis.interventions import as_neurons
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.report.canvas import ACCENT, DATA, MODEL, MUTED, PLAIN_TEXT, as_array, axes_for, label
from cornn_lightning.report.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEURONS, _FRAMES = 6, 300


class _Traces(NamedTuple):
    neurons: list[int]
    recorded: NDArray[np.float64]
    """``(neurons, frames)``, like the forecast."""
    forecast: NDArray[np.float64]
    first_frame: int
    horizon: int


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
        activity: What ``fit`` takes; the start of the longest trial is drawn. Without it, the held-out traces
            that ``fit`` kept are drawn, with their own horizon and neurons.
        inputs: Needed with ``activity`` if the model has inputs.
        horizon: How many frames earlier each forecast was made. A short trial shortens it.
        neurons: Indices; by default six that are evenly spread.
        title: What to call the data.
    """
    if activity is None:
        traces, title = _held_out_traces(model), title or "Held-out data"
    else:
        traces = _new_traces(model, Trials.build(activity, inputs), positive_integer("horizon", horizon), neurons)
    figure, ax = axes_for(ax, title or "Activity", (9.4, 1.3 + 0.5 * len(traces.neurons)))
    times = (traces.first_frame + np.arange(traces.recorded.shape[1])) * (model.dt or 1)
    marker = "." if len(times) < 30 else ""
    for row, pair in enumerate(zip(traces.recorded, traces.forecast, strict=True)):
        recorded, forecast = _in_a_band(np.array(pair)) - row
        lines = ax.plot(times, recorded, color=DATA, linewidth=1, marker=marker)
        lines += ax.plot(times, forecast, color=MODEL, linewidth=1.2, alpha=0.85, marker=marker)
    names = [label(model.neuron_ids[neuron]) for neuron in traces.neurons]
    ax.set_yticks(-np.arange(len(names)), names, **PLAIN_TEXT)
    ax.set(xlabel="time (s)" if model.dt else "frame", ylabel="neuron", ylim=(0.4 - len(names), 1.1))
    ax.margins(x=0.01)
    legend = ["recorded", f"forecast, {counted(traces.horizon, 'frame')} ahead"]
    ax.legend(lines, legend, ncols=2, frameon=False, loc="upper right", borderaxespad=0, fontsize=9)
    return figure


def _in_a_band(values: NDArray[np.float64]) -> NDArray[np.float64]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0, 0)
    return 0.9 * (values - (low + high) / 2) / (high - low or 1)


def _held_out_traces(model: DynamicalModel) -> _Traces:
    held_out = _section(model, "held_out", "Pass the activity to draw")
    traces = held_out["traces"]
    recorded, forecast = (np.array(traces[name], dtype=float) for name in ("recorded", "forecast"))
    return _Traces(traces["neurons"], recorded, forecast, traces["first_frame"], held_out["horizon"])


def _new_traces(model: DynamicalModel, trials: Trials, horizon: int, neurons: Any) -> _Traces:
    indices = model.measurement.active.nonzero().flatten()
    if neurons is None:
        indices = indices[np.linspace(0, len(indices) - 1, min(_NEURONS, len(indices))).astype(int)]
    else:
        indices = indices.new_tensor(range(model.n_neurons))[as_neurons(model, neurons)].flatten()
    if not len(indices):
        raise InputError("There is no neuron to draw. Pass one index or more as neurons.")
    length = max(trials.lengths)
    longest, horizon = trials[trials.lengths.index(length)], min(horizon, length // 2)
    stretch = Trials([longest.part(0, min(length, _FRAMES + horizon))])
    (chunk,) = stretch.chunks(frames=stretch.n_frames)
    forecast = model.forecast(chunk.activity, horizon, chunk.inputs)
    recorded, forecast = (as_array(part)[:, indices.tolist()].T for part in (chunk.activity, forecast))
    return _Traces(
        indices.tolist(), recorded[:, horizon:], forecast[:, :-horizon], longest.first_frame + horizon, horizon
    )


def _section(model: DynamicalModel, name: str, remedy: str) -> dict[str, Any]:
    if not model.metrics.get(name):
        raise InputError(f"This picture needs model.metrics[{name!r}], which the model does not have. {remedy}.")
    return model.metrics[name]


def plot_horizons(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """Held-out R² against how far ahead the forecast looks, for the model and the baselines."""
    held_out = _section(model, "held_out", "Use fit, with validation above 0")
    curves = held_out["by_horizon"]
    figure, ax = axes_for(ax, "Held-out forecasts")
    for name, color, line in (("model", MODEL, "o-"), ("uncoupled", ACCENT, "s--"), ("persistence", MUTED, "^:")):
        ax.plot(
            curves["horizons"], np.array(curves[name], dtype=float), line, color=color, markersize=4, label=name
        )
    if (own := held_out["r2"].get("own_history")) is not None:
        ax.plot(held_out["horizon"], own, "x", color=DATA, label="own history")
    ax.set(xlabel="frames ahead", ylabel="R²")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False, fontsize=9)
    return figure


def plot_convergence(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """The change of the weights, and the training residual, at each iteration of the final fit."""
    solver = _section(model, "solver", "Use fit; a Trainer logs these curves to its logger")
    outcome = "Converged" if solver["converged"] else "Not converged"
    figure, ax = axes_for(ax, f"{outcome} after {counted(solver['iterations'], 'iteration')}")
    curves = (("change", "relative change of the weights", ACCENT), ("residual", "mean squared residual", MUTED))
    for name, meaning, color in curves:
        values = np.array(solver["history"][name], dtype=float)
        ax.plot(np.arange(len(values)) + 1, np.where(values > 0, values, np.nan), ".-", color=color, label=meaning)
        if (values > 0).any():
            ax.set_yscale("log")
    ax.set(xlabel="iteration")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False, fontsize=9)
    return figure
