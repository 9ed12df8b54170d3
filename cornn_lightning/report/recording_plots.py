"""The recording as it was read, so that a misread is seen at a glance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from cornn_lightning.data.recording import Recording
from cornn_lightning.data.screening import Finding
from cornn_lightning.data.screening.bulk import Array, numbered_chunks
from cornn_lightning.data.screening.findings import ids
from cornn_lightning.data.trials import Trials
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, DATA, MODEL, MUTED, PLAIN_TEXT, axes_for, label, new_figure
from cornn_lightning.report.wording import counted
from cornn_lightning.sources import as_trials, check

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_COLUMNS, _ROWS, _TRACES, _MOST_BORDERS = 1000, 400, 8, 60
_PANELS, _MOST_CONDITIONS = 6, 10


@own_precision()
def plot_recording(activity: Any, findings: Iterable[Finding] | None = None) -> Figure:
    """All of a recording as a picture above a few traces, with what ``check`` finds marked. It streams.

    Trials that have conditions, or that are windows, also get their averages.

    Args:
        activity: What ``fit`` takes.
        findings: From ``check``, which by default is run.
    """
    trials = as_trials(activity, least_frames=1)
    findings = check(trials) if findings is None else list(findings)
    trials = trials.unscreened or trials
    kinds = {
        neuron: found.kind.replace("empty", "set aside")
        for found in reversed(findings)
        for neuron in found.neurons
    }
    # Each finding's first neurons come first, and then evenly spread ones.
    firsts = [neuron for found in findings for neuron in found.neurons[: 1 + (found.kind == "duplicate")]]
    traced = sorted(list(dict.fromkeys([*firsts[: _TRACES - 2], *_evenly(trials.n_neurons, _TRACES)]))[:_TRACES])
    shown = np.union1d(_evenly(trials.n_neurons, _ROWS), traced)
    means, width = _binned(trials, shown)
    end = trials[-1].offset + trials[-1].stop

    recording = trials.recording
    has_averages = recording is not None and len(trials) > 1 and bool(recording.conditions or recording.overlaps)
    figure = new_figure(10, 9.5 if has_averages else 6)
    parts: Any = figure.subfigures(2, height_ratios=(6, 3.5)) if has_averages else [figure]
    if recording is not None and has_averages:
        _draw_averages(recording, parts[1])
    above, below = parts[0].subplots(2, sharex=True, height_ratios=(3, 2))
    above.set_facecolor("#CFE3F2")
    extent = (-0.5, width * means.shape[1] - 0.5, trials.n_neurons - 0.5, -0.5)
    above.imshow(
        _in_range(means, 0.01), cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    above.set_title(
        f"{counted(trials.n_neurons, 'neuron')}, each on its own scale; missing is blue",
        loc="left",
        fontsize=11,
        pad=12,
    )
    above.set_ylabel("neuron, by index")
    above.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    frames = np.unique([frame // width for found in findings for frame in found.frames]) * width + (width - 1) / 2
    marks: dict[str, Any] = {"color": MODEL, "markersize": 5, "clip_on": False, "in_layout": False}
    above.plot(frames, np.full(len(frames), 1.02), "v", transform=above.get_xaxis_transform(), **marks)
    above.plot(np.full(len(kinds), 1.008), list(kinds), "<", transform=above.get_yaxis_transform(), **marks)
    for trial in trials[1:] if len(trials) <= _MOST_BORDERS else ():
        above.axvline(trial.offset + trial.start - 0.5, color=ACCENT, linewidth=0.6)

    times = (np.arange(means.shape[1]) + 0.5) * width - 0.5
    for row, (neuron, trace) in enumerate(
        zip(traced, _in_range(means[shown.searchsorted(traced)], 0), strict=True)
    ):
        below.plot(times, 0.9 * trace - 0.45 - row, color=MODEL if neuron in kinds else DATA, linewidth=0.6)
        below.text(
            1.005, -row, kinds.get(neuron, ""), color=MODEL, va="center", transform=below.get_yaxis_transform()
        )
    below.set_yticks(-np.arange(len(traced)), map(label, ids(trials, traced)), **PLAIN_TEXT)
    below.set_xlabel(
        "frame" + f" (means of {width})" * (width > 1) + f"; {len(trials):,} trials" * (len(trials) > 1)
    )
    below.set_xlim(-0.5, end - 0.5)
    below.spines[["top", "right"]].set_visible(False)
    below.tick_params(color=MUTED)
    return figure


def _draw_averages(recording: Recording, part: SubFigure) -> None:
    """The commonest conditions' averages: of the population, and of the neurons in which they vary most."""
    counts = Counter(recording.conditions or ["all"] * len(recording.trial_bounds))
    commonest = dict(counts.most_common(_MOST_CONDITIONS))
    averages = {name: torch.from_numpy(mean) for name, mean in recording.averages().items() if name in commonest}
    stacked = torch.cat(list(averages.values()))
    spread = (stacked - stacked.nanmean(0)).square().nanmean(0).nan_to_num()
    neurons = spread.topk(min(_PANELS - 1, recording.n_neurons)).indices.tolist()
    panels = part.subplots(2, _PANELS // 2, sharex=True).flatten()
    window = recording.read_options.get("window")
    for mean in averages.values():
        times = (np.arange(len(mean)) + 0.5) * recording.dt if recording.dt else np.arange(len(mean))
        for ax, trace in zip(panels, [mean.nanmean(1), *mean.T[neurons]], strict=False):
            ax.plot(times + (window[0] if window else 0), trace.numpy(), linewidth=1)
    names = [f"{label(name)} ({counts[name]})" for name in averages]
    legend = part.legend(panels[0].lines, names, loc="outside right upper", fontsize=8, title="trials")
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)
    titles = ["mean of all neurons", *(f"neuron {label(recording.neuron_ids[neuron])}" for neuron in neurons)]
    for ax, title in zip(panels, titles, strict=False):
        axes_for(ax, "")[1].set_title(title, fontsize=9, **PLAIN_TEXT)
        if window and window[0] < 0 < window[1]:
            ax.axvline(0, color=MUTED, linewidth=0.6)
    for ax in panels[len(titles) :]:
        ax.set_axis_off()
    shown = f" of the {len(averages)} commonest of {len(counts)} conditions" * (len(averages) < len(counts))
    part.suptitle(f"Trial averages{shown}", x=0.02, ha="left", fontsize=11)
    origin = "from the event" if "align" in recording.read_options else "in the trial"
    part.supxlabel(f"time {origin} ({'s' if recording.dt else 'frames'})", fontsize=10)


def _evenly(total: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, total - 1, min(total, most)).round().astype(int)).tolist()


def _binned(trials: Trials, neurons: np.ndarray) -> tuple[Array, int]:
    """``(neurons, bins)``: means over the frames of each bin, and how many frames a bin has."""
    end = trials[-1].offset + trials[-1].stop
    width = -(-end // _COLUMNS)
    sums, counts = torch.zeros(2, -(-end // width), len(neurons), dtype=torch.float64)
    for chunk, frames in numbered_chunks(trials):
        values, bins = chunk.activity[:, neurons].double(), torch.from_numpy(frames // width)
        sums.index_add_(0, bins, values.nan_to_num())
        counts.index_add_(0, bins, (~values.isnan()).double())
    return (sums / counts).T.numpy(), width


def _in_range(rows: Array, tail: float) -> Array:
    """Each row with its range, less these tails, brought to [0, 1]."""
    values = torch.from_numpy(rows)
    low, high = values.nanquantile(values.new_tensor([tail, 1 - tail]), dim=1, keepdim=True)
    return ((values - low) / (high - low).clamp(min=1e-300)).clamp(-1, 2).numpy()
