"""Draw the README's picture: head-direction cells of a mouse (Peyrache et al. 2015), from ../shared/recordings."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cornn_lightning as cornn
from cornn_lightning.report import plot_flow, plot_trajectories

DOCS = Path(__file__).resolve().parent
SHOWN_FRAMES = 400


def draw_hidden_cells(model, counts, ax):
    """Every fourth cell is hidden from the model, which predicts it from the others."""
    hidden = np.arange(3, counts.shape[1], 4)
    others = counts.copy()
    others[:, hidden] = np.nan
    predicted, time = np.asarray(model.smooth(others)), np.arange(len(counts)) * model.dt
    for place, cell in enumerate(hidden):
        unit = 1.1 * max(counts[:, cell].max(), predicted[:, cell].max())
        bars = ax.bar(time, counts[:, cell] / unit, model.dt, place, color="0.6")
        (line,) = ax.plot(time, place + predicted[:, cell] / unit, color="#d55e00")
    ax.set(xlabel="time (s)", ylabel="cell", yticks=np.arange(len(hidden)), yticklabels=hidden)
    ax.set(xlim=(0, time[-1]), ylim=(0, len(hidden) + 0.35))
    ax.set_title("Hidden cells in a held-out run", loc="left", fontsize=11)
    ax.legend([bars, line], ["spikes", "rate, from the other cells"], ncols=2, frameon=False, fontsize=9)
    ax.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    recording = cornn.read(DOCS.parents[1] / "shared/recordings/head_angle/running.npz", behaviour="behaviour")
    activity = np.asarray(recording.activity, dtype=np.float32)
    runs = [slice(*bounds) for bounds in recording.trial_bounds]
    longest = max(runs, key=lambda run: run.stop - run.start)
    runs.remove(longest)
    training, heading = [activity[run] for run in runs], [recording.behaviour[run] for run in runs]
    model = cornn.fit(training, dt=recording.dt)

    figure = Figure((12, 3.9), layout="constrained")
    panels = figure.subplots(1, 3, width_ratios=(1.5, 1.15, 1))
    draw_hidden_cells(model, activity[longest][:SHOWN_FRAMES], panels[0])
    plot_trajectories(model, training, ax=panels[1], behaviour=heading)
    panels[1].set_title("Inferred states, by the head's angle", loc="left", fontsize=11)
    plot_flow(model, training, model.attractors(training), ax=panels[2])
    figure.savefig(DOCS / "images" / "head_direction.png")
