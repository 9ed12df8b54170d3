"""Pictures of what the population does: its trajectories, its flow, its trial averages, and generated activity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from cornn_lightning.analysis import Attractor, generate
from cornn_lightning.analysis.conditions import LOCKED_FRAMES
from cornn_lightning.analysis.posterior import smoothed_chunks
from cornn_lightning.analysis.states import Components, constant_inputs, frozen_network, recorded_paths
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.evaluation.behaviour import periods_of
from cornn_lightning.evaluation.reproduction import trial_average
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import DATA, MODEL, MUTED, PLAIN_TEXT, as_array, axes_for, label, new_figure

_SHOWN_FRAMES, _RASTER_FRAMES, _RASTER_NEURONS = 3000, 600, 150
_MOST_CONDITIONS, _MOST_PANELS, _GRID = 8, 6, 17
_AXES: dict[str, Any] = {"xlabel": "first component", "ylabel": "second component"}


def _commonest(trials: Trials) -> dict[int | str, Trials]:
    groups = trials.by_condition()
    shown = sorted(groups, key=lambda name: -len(groups[name]))[:_MOST_CONDITIONS]
    return {name: own for name, own in groups.items() if name in shown}


def _colour(index: int) -> Any:
    return colormaps["tab10"](index)


def _recorded(model: DynamicalModel, trials: Trials) -> tuple[Tensor, Components]:
    """The inferred states, and their plane, which all these pictures share."""
    states = model.network.to_state(recorded_paths(model, trials)[0].double())
    return states, Components(states, 2)


@own_precision()
@torch.no_grad()
def plot_trajectories(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    ax: Axes | None = None,
    *,
    conditions: Any = None,
    behaviour: Any = None,
) -> Figure:
    """The inferred state on its first two components: coloured by behaviour, or else by condition, or by time."""
    trials = model.trials_of(activity, inputs).labelled(conditions, behaviour)
    plane, (figure, ax) = _recorded(model, trials)[1], axes_for(ax, "Trajectories")

    def paths(some: Trials) -> tuple[Tensor, ...]:
        rates = torch.cat([rates for _, rates in smoothed_chunks(model, some)])
        return plane(model.network.to_state(rates.double())).cpu().split(some.lengths)

    shown = trials.thinned(_SHOWN_FRAMES, 20)
    if shown.behaviour is None and (groups := _commonest(trials)):
        for index, (name, own) in enumerate(groups.items()):
            single = paths(own.heads(LOCKED_FRAMES).subset(range(min(len(own), 160 // len(groups)))))
            mean = pad_sequence([*single], True, torch.nan).nanmean(0)[: min(map(len, single))]
            ax.add_collection(
                LineCollection([*map(as_array, single[:5])], color=_colour(index), lw=0.5, alpha=0.3)
            )
            ax.plot(*as_array(mean).T, "-o", markevery=[0], color=_colour(index), lw=2, label=label(name))
        legend = ax.legend(fontsize=8, framealpha=0.8, ncols=1 + (len(groups) > 4))
        for text in legend.get_texts():
            text.set(**PLAIN_TEXT)
    else:
        frames = torch.cat([trial.first_frame + torch.arange(trial.length) for trial in shown])
        values, name, colours = (
            frames * (model.dt or 1),
            "time in the trial" if len(trials) > 1 else "time",
            "viridis",
        )
        name += " (s)" if model.dt else " (frames)"
        if (seen := shown.behaviour) is not None:
            values, name, colours = seen[:, 0], "behaviour", "hsv" if periods_of(seen)[0] else "viridis"
        steps = torch.cat([path.unfold(0, 2, 1).mT for path in paths(shown) if len(path) > 1])
        values = torch.cat([part[:-1] for part in values.split(shown.lengths)])
        lines = LineCollection([*as_array(steps)], array=as_array(values), cmap=colours, lw=0.7, rasterized=True)
        figure.colorbar(ax.add_collection(lines), ax=ax, label=name)
    ax.autoscale()
    ax.set(**_AXES)
    return figure


@own_precision()
@torch.no_grad()
def plot_flow(
    model: DynamicalModel,
    activity: Any,
    attractors: Sequence[Attractor] = (),
    ax: Axes | None = None,
    *,
    inputs: Any = None,
) -> Figure:
    """The network's mean velocity at the recorded states, with the result of ``model.attractors``.

    ``inputs`` has one value for each input, as there.
    """
    states, plane = _recorded(model, model.trials_of(activity))
    network = frozen_network(model, drive := constant_inputs(model, inputs))
    states = states[:: len(states) // _SHOWN_FRAMES + 1]
    places, onward = plane(states), plane(network.advance(states, network.currents_at(states, drive)))
    low, cell = places.amin(0), (places.amax(0) - places.amin(0)).clamp(min=1e-3) / (_GRID - 1)
    grid = torch.cartesian_prod(*[torch.arange(_GRID).to(low)] * 2)
    weights = torch.cdist(grid, (places - low) / cell).square().mul(-2).exp()
    is_near = weights.sum(1) > 0.5
    velocity = weights[is_near] @ (onward - places) / weights[is_near].sum(1, keepdim=True) / cell
    # The root of the speed, so that the slow arrows near an attractor still show their way.
    arrows = velocity / (speed := velocity.norm(dim=1, keepdim=True)).sqrt().clamp(min=1e-12)
    arrows *= cell / torch.cat([speed[:, 0], low.new_full((1,), 1e-12)]).quantile(0.9).sqrt()
    is_supported = all(each.is_supported is not False for each in attractors)
    figure, ax = axes_for(
        ax, "Flow" + " and attractors" * bool(attractors) + " (not supported)" * (not is_supported)
    )
    ax.plot(*as_array(places).T, ".", color=MUTED, markersize=1.5, alpha=0.25, rasterized=True)
    origins = as_array(low + cell * grid[is_near])
    ax.quiver(*origins.T, *as_array(arrows).T, angles="xy", scale_units="xy", scale=1, color=DATA, width=0.004)
    for index, each in enumerate(attractors[:_MOST_CONDITIONS]):
        where = as_array(plane(model.measurement.encode_leaking(each.states.double(), network.kind)))
        where = np.concatenate([where, where[:1]]) if each.shape == "ring" else where
        name = f"{each.shape or each.kind}, {each.share:.0%}"
        name += f", period {each.period:.3g}{' s' if model.dt else ' frames'}" if each.period else ""
        style = "o" if each.kind == "point" else "-" if is_supported else "--"
        width, colour = 0.8 if each.kind == "chaos" else 2.5, MODEL if len(attractors) == 1 else _colour(index)
        ax.plot(*where.T, style, color=colour, lw=width, ms=10, mfc=None if is_supported else "white", label=name)
    if attractors:
        ax.legend(fontsize=8, framealpha=0.85)
    ax.set(**_AXES)
    return figure


@own_precision()
@torch.no_grad()
def plot_trial_averages(
    model: DynamicalModel, activity: Any, inputs: Any = None, *, conditions: Any = None
) -> Figure:
    """The averages of the commonest conditions and their free runs, for the neurons whose averages vary most."""
    groups = _commonest(model.trials_of(activity, inputs).labelled(conditions))
    if not groups:
        raise InputError("Trial averages need conditions. Give a label for each trial.")
    averages = {name: trial_average(own.heads(LOCKED_FRAMES)) for name, own in groups.items()}
    means, variances, _ = (torch.cat(part) for part in zip(*averages.values(), strict=True))
    signal = (means - means.nanmean(0)).square().nanmean(0) - variances.nanmean(0).nan_to_num(0, 0, 0)
    neurons = signal.nan_to_num(-torch.inf).topk(min(_MOST_PANELS, model.n_neurons)).indices.tolist()
    figure = new_figure(10, 4.6)
    panels = figure.subplots(2, _MOST_PANELS // 2, sharex=True).flatten()
    for index, (name, (mean, _, _)) in enumerate(averages.items()):
        run, time = (
            model.condition_run(name, groups[name].heads(len(mean))),
            np.arange(len(mean)) * (model.dt or 1),
        )
        for ax, neuron in zip(panels, neurons, strict=False):
            ax.plot(time, as_array(mean[:, neuron]), color=_colour(index), lw=0.7, alpha=0.5)
            ax.plot(time, as_array(run[:, neuron]), color=_colour(index), lw=1.8, label=label(name))
    for ax, neuron in zip(panels, neurons, strict=False):
        axes_for(ax, "")[1].set_title(f"neuron {label(model.neuron_ids[neuron])}", fontsize=9, **PLAIN_TEXT)
    for ax in panels[len(neurons) :]:
        ax.set_axis_off()
    legend = figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", fontsize=9)
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)
    figure.suptitle("Trial averages (thin) and free runs (thick)", x=0.02, ha="left", fontsize=11)
    figure.supxlabel("time in the trial" + (" (s)" if model.dt else " (frames)"), fontsize=10)
    return figure


@own_precision()
def plot_generated(model: DynamicalModel, activity: Any, inputs: Any = None) -> Figure:
    """The start of a recording above ``model.generate``, with neurons in the order of their place in the plane."""
    trials = model.trials_of(activity, inputs)
    shown, loadings = trials.head(_RASTER_FRAMES), _recorded(model, trials)[1].axes.cpu()
    neurons = loadings.norm(dim=1).topk(min(_RASTER_NEURONS, int(model.measurement.active.sum()))).indices
    neurons = neurons[torch.atan2(*loadings[neurons].T).argsort()]
    recorded = as_array(shown.sample(shown.n_frames, lookahead=0).activity[:, neurons])
    ours = as_array(generate(model, shown)[:, neurons])
    low, high = np.nanquantile(np.concatenate([recorded, ours]), [0.02, 0.99], axis=0)
    figure, extent = new_figure(10, 5), (0, shown.n_frames * (model.dt or 1), len(neurons), 0)
    panels = figure.subplots(2, sharex=True)
    for ax, title, table in zip(panels, ("Recorded", "Generated"), (recorded, ours), strict=True):
        image = ((table - low) / np.where(high > low, high - low, 1)).T
        ax.imshow(image, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
        axes_for(ax, title)[1].set_ylabel("neuron, sorted")
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    panels[1].set_xlabel("time (s)" if model.dt else "frame")
    return figure
