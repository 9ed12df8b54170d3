"""Reproducing a network that performs the 3-bit flip-flop (Fig. S7)."""

from functools import lru_cache

import torch

from cornn_lightning.datamodules import FlipFlopDataModule
from cornn_lightning.evaluation.metrics import pooled_r2, weight_correlation

from . import plots
from .experiment import Experiment, seeds
from .training import train

flip_flop = lru_cache(maxsize=1)(FlipFlopDataModule)
TINY = {"seed": [0], "n_neurons": 24, "n_trials": 5}


def scores(model, data):
    """The fitted network runs free on new trials, from their first frame."""
    rates, inputs = data.simulation("test")
    fitted = model.simulate(rates[:, 0], inputs=inputs)
    return {
        "output_r2": float(pooled_r2(data.output(fitted)[:, 1:], data.output(rates)[:, 1:])),
        "activity_r2": float(pooled_r2(fitted[:, 1:], rates[:, 1:])),
        "input_r": float(weight_correlation(model.input_weight, data.true_input_weight)),
    }


def measure(seed, loss, n_neurons, n_trials):
    data = flip_flop(n_neurons, n_trials, seed=seed)
    model, row = train(data, 100, loss=loss)
    rates, inputs = data.simulation("test")
    # As in the paper: a trial of twice the usual length, and then a pause.
    inputs = torch.cat([inputs[0], inputs[1], 0 * inputs[0]])
    both = data.generator.simulate(rates[0, 0], len(inputs), inputs), model.simulate(rates[0, 0], inputs=inputs)
    return scores(model, data) | {
        "r": row["r"],
        "task_r2": data.task_r2,
        "outputs": [data.output(run).tolist() for run in both],
        "neurons": [run[:, :5].tolist() for run in both],
        "weights": plots.weight_sample(data.true_weight, model.recurrent_weight),
    }


def summarise(rows):
    return rows.groupby("loss")[["task_r2", "output_r2", "activity_r2", "r", "input_r"]].agg(["median", "min"]).T


def draw(figure, rows):
    row = rows.iloc[0]
    outputs, neurons, weights = plots.panels(figure, 1, 3)
    plots.traces(outputs, *row.outputs, 3, title=f"outputs: R² = {row.output_r2:.4f}", yticks=[])
    plots.traces(neurons, *row.neurons, 2, title=f"five neurons: R² = {row.activity_r2:.4f}", yticks=[])
    plots.weight_scatter(weights, row.weights, f"{row.loss} loss: r = {row.r:.2f}")
    figure.legend(*outputs.get_legend_handles_labels(), loc="outside lower left", ncols=2)


EXPERIMENT = Experiment(
    "Fig. S7: the 3-bit flip-flop",
    measure,
    summarise,
    draw,
    default={"seed": seeds(3), "loss": ["weighted", "adaptive"], "n_neurons": 500, "n_trials": 200},
    tiny=TINY | {"loss": ["weighted"]},
    paper={"n_neurons": 1000},
)
