"""Reproducing the timed-response network under distractors that were never seen (Fig. 4)."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torchmetrics.functional import r2_score

from cornn_lightning.datamodules import TimedResponseDataModule
from cornn_lightning.evaluation.metrics import weight_correlation

from . import plots
from .experiment import Experiment, seeds
from .training import train

_generator = lru_cache(maxsize=1)(TimedResponseDataModule)
SCORED_NEURONS = 100
DEFAULT = {"n_neurons": 500, "n_steps": 1000, "alpha": 0.1}
TINY = {"seed": [0], "n_neurons": 32, "n_steps": 50, "alpha": 0.5, "n_trials": 4}
PAPER = {"seed": seeds(10), "n_neurons": 5000}
MODELS = {
    "rate": {},
    "rate, l2 = 1e-5": {"l2": 1e-5},
    "rate, l2 = 1e-3": {"l2": 1e-3},
    "rate, L2 loss": {"loss": "l2"},
    "current": {"dynamics": "current"},
}


def timed_response(n_neurons, observed, **options):
    """The generator, of whose neurons the share ``observed`` is recorded."""
    return _generator(n_neurons, n_observed=max(round(observed * n_neurons), 2), **options)


def free_run(model, simulation, first=0):
    """The generator's observed rates from frame ``first`` on, and the model's from that frame and the inputs."""
    rates = simulation.rates[:, first:, : model.n_neurons]
    return rates, model.simulate(rates[:, 0], inputs=simulation.inputs[:, first:]).double()


def activity_r2(model, simulation, first=0):
    """The paper's score: each neuron's R2 over all trials, averaged over the first 100 neurons."""
    true, fitted = (rates[:, 1:, :SCORED_NEURONS].flatten(0, 1) for rates in free_run(model, simulation, first))
    return float(r2_score(fitted, true))


def reproduce(data, model, alpha_error=0.0):
    """Fit with the paper's settings, and with each neuron's alpha wrong by ``N(0, alpha_error^2)``."""
    error = torch.from_numpy(np.random.default_rng(data.seed).normal(0, alpha_error, data.n_observed))
    options = {"loss": "weighted", "l2": 1e-4, "alpha": (data.true_alpha + error).clamp(0.01, 1)}
    fitted, row = train(data, 30, **options | MODELS[model])
    return fitted, {
        **{name: activity_r2(fitted, data.distractor_trials(name)) for name in ("none", "weak", "strong")},
        # By the end of the cue, the hidden neurons' random start has died away.
        "strong_after_cue": activity_r2(fitted, data.distractor_trials("strong"), data.n_steps // 10),
        "input_r": float(weight_correlation(fitted.input_weight, data.true_input_weight)),
        **{name: row[name] for name in ("r", "seconds", "iterations")},
    }


def measure(model, **generator):
    data = timed_response(**generator)
    fitted, row = reproduce(data, model)
    for name in ("weak", "strong"):
        trials = data.distractor_trials(name)
        true, simulated = (rates[0] for rates in free_run(fitted, trials))
        row[f"{name}_output"] = [data.output(rates).tolist() for rates in (trials.rates[0], simulated)]
        row[f"{name}_neurons"] = [rates[:, :4].tolist() for rates in (true, simulated)]
    return row | {"weights": plots.weight_sample(data.true_weight, fitted.recurrent_weight)}


def summarise(rows):
    columns = ["none", "weak", "strong", "strong_after_cue", "r"]
    return rows.groupby(["observed", "model"], sort=False)[columns].agg(["median", "min", "max"])


def draw(figure, rows):
    first = rows[(rows.seed == rows.seed.iloc[0]) & (rows.observed == rows.observed.iloc[0])]
    for axes, row in zip(plots.panels(figure, len(first), 4).reshape(-1, 4), first.itertuples(), strict=True):
        outputs = (np.hstack(pair) for pair in zip(row.weak_output, row.strong_output, strict=True))
        plots.traces(axes[0], *outputs, 1.2, title="output: weak (below), strong distractor", ylabel=row.model)
        plots.traces(axes[1], *row.weak_neurons, 2, title=f"weak distractor: R² = {row.weak:.2f}", yticks=[])
        plots.traces(axes[2], *row.strong_neurons, 2, title=f"strong distractor: R² = {row.strong:.2f}", yticks=[])
        plots.weight_scatter(axes[3], row.weights, f"{row.observed:.0%} observed: r = {row.r:.2f}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=2)


EXPERIMENT = Experiment(
    "Fig. 4: the timed response under unseen distractors",
    measure,
    summarise,
    draw,
    default={
        "seed": seeds(3),
        "observed": [0.1],
        "model": [name for name in MODELS if "1e-5" not in name],
        "n_trials": 100,
        "g": 1.0,
        **DEFAULT,
    },
    tiny=TINY | {"observed": [0.5]},
    paper=PAPER | {"observed": [0.1, 1.0]},
)
PUBLISHED = replace(
    EXPERIMENT,
    title="Figs. 4 and 5, with a generator that starts as the published one does",
    default=EXPERIMENT.default
    | {"published": True, "observed": [0.1, 0.2, 0.3, 1.0], "model": ["rate, l2 = 1e-5"]},
    tiny=EXPERIMENT.tiny | {"published": False},  # so small a network does not learn the task from that start
)
