"""How much of a recording a model's free runs reproduce."""

from typing import Any

import torch

from cornn_lightning.evaluation.metrics import PooledR2
from cornn_lightning.model import DynamicalModel


def variance_reproduced(model: DynamicalModel, activity: Any, inputs: Any = None) -> float:
    """The share of the variance about each neuron's mean, in the user's units, in one free run for each trial.

    On training trials this is no evidence of coupling: a large network can be made to run through anything smooth.
    """
    trials = model.trials_of(activity, inputs, least_frames=2)
    score = PooledR2(model.n_neurons)
    for chunk, run in model.free_runs(trials):
        score.update(*(part.cpu() - model.measurement.center.cpu() for part in (run, chunk.activity)))
    return float(score.compute())


def noise_share(model: DynamicalModel, variance: torch.Tensor) -> float:
    """The share of these variances of the neurons that the model takes for measurement noise."""
    measurement = model.measurement.on_cpu()
    kept = float(measurement.smoothing)
    noise = (measurement.noise * measurement.scale).square() * (1 - kept) / (1 + kept)
    return min(float(noise[measurement.active].sum() / variance[measurement.active].sum()), 1.0)
