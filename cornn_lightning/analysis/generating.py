"""A recording that the model makes by itself."""

from typing import Any

import torch

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.trials import Layout
from cornn_lightning.errors import InputError
from cornn_lightning.evaluation.generation import generated
from cornn_lightning.evaluation.spikes import spike_size
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision


@torch.no_grad()
@explaining_memory()
@own_precision()
def generate(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    stimulation: Any = None,
    conditions: Any = None,
    seed: int = 0,
) -> Any:
    """Noisy runs as they would be recorded, with the indicator, drift and measurement noise, or as spike counts.

    Args:
        activity: What ``fit`` takes. It gives the layout of the result, and each trial's first state.
        inputs: Needed if the model has inputs.
        stimulation: As for ``fit``.
        conditions: As for ``reproduce``. Each trial then gets its condition's input.
        seed: For all the noise.
    """
    if not len(model.noise.private):
        raise InputError("This model has no fitted noise. Call model.fit_noise(activity) first.")
    trials = model.trials_of(activity, inputs, stimulation).labelled(conditions)
    spike, seed = spike_size(trials) if model.measurement.counts else None, positive_integer("seed", seed, 0)
    labels = trials.labels if model.conditions or conditions is not None else None
    indices = [model.condition_index(labels[trial.number]) for trial in trials] if labels else None
    frames = generated(
        model, trials, model.first_rates(trials), torch.arange(model.n_neurons), spike, seed, indices
    )
    return Layout(activity, trials).restore(frames)
