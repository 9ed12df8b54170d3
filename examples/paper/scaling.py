"""Time and accuracy against the number of trials (Fig. S8) and of neurons (Fig. S9), on the flip-flop."""

import numpy as np

from . import plots
from .experiment import Experiment, seeds
from .flip_flop import TINY, flip_flop, scores
from .training import train


def measure(seed, n_neurons, n_trials, epochs, n_observed=None):
    data = flip_flop(n_neurons, n_trials, alpha=0.5, n_observed=n_observed, seed=seed)
    model, row = train(data, epochs, loss="weighted", tol=0)
    return {"r": row["r"], "seconds": row["seconds"]} | ({} if n_observed else scores(model, data))


def with_exponent(rows, x, by, columns):
    """Medians, and the slope of log time against log ``x`` since the size before."""
    table = rows.groupby([*by, x])[[*columns, "seconds"]].median()
    steps = np.log(table.reset_index(x)[[x, "seconds"]]).groupby(by).diff()
    return table.assign(exponent=(steps.seconds / steps[x]).to_numpy())


def draw_trials(figure, rows):
    labels = {"r": plots.ACCURACY, "output_r2": "R² of the output, running free", "seconds": "seconds"}
    for axis, (name, label) in zip(plots.panels(figure, 1, 3), labels.items(), strict=True):
        plots.medians(axis, rows, "n_trials", name, ["n_neurons"], xscale="log", ylabel=label)
    axis.set_yscale("log")


def draw_neurons(figure, rows):
    (axis,) = plots.panels(figure, 1, 1)
    plots.medians(axis, rows, "n_observed", "seconds", ["n_trials"], xscale="log", yscale="log")


TRIALS = Experiment(
    "Fig. S8: scaling with the number of trials",
    measure,
    lambda rows: with_exponent(rows, "n_trials", ["n_neurons"], ["r", "output_r2"]),
    draw_trials,
    default={"seed": [0], "n_neurons": [100, 200, 400], "n_trials": [10, 30, 100, 300], "epochs": 30},
    tiny=TINY | {"n_trials": [2, 4], "epochs": 2},
    paper={"seed": seeds(20), "n_neurons": [500, 1000, 3000], "n_trials": [10, 30, 100, 300, 1000]},
)
NEURONS = Experiment(
    "Fig. S9: scaling with the number of neurons",
    measure,
    lambda rows: with_exponent(rows, "n_observed", ["n_trials"], []),
    draw_neurons,
    default={
        "seed": [0],
        "n_neurons": 1000,
        "n_trials": [1, 200],
        "n_observed": [125, 250, 500, 1000],
        "epochs": 30,
    },
    tiny=TINY | {"n_observed": [12, 24], "epochs": 2},
    paper={"n_neurons": 3000, "n_observed": [100, 300, 1000, 3000]},
)
