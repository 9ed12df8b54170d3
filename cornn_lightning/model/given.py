"""The forms in which a user gives the arguments of a run, brought to tensors that keep their gradients."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.stimulation import stimulation_table


def stacked(values: Any) -> Any:
    """A list of tensors of one shape as one tensor. Anything else stays as it is."""
    if not isinstance(values, list | tuple) or not all(isinstance(row, Tensor) for row in values):
        return values
    return torch.stack(list(values)) if len({row.shape for row in values}) == 1 else values


def may_be_finite(values: Tensor) -> bool:
    """True under ``torch.vmap``, which lets no branch see the values."""
    is_finite = values.sum().isfinite()
    try:
        return bool(is_finite)
    except RuntimeError:
        return True


def light_of(stimuli: Any, n_steps: int, n_neurons: int) -> Tensor:
    """``(steps, neurons)`` for a ``Stimulate``, or for a list of them."""
    light = torch.zeros(n_steps, n_neurons)
    for stimulus in stimuli if isinstance(stimuli, list | tuple) else [stimuli]:
        light = light + _light_of_one(stimulus, n_steps, n_neurons)
    return light


def _light_of_one(stimulus: Any, n_steps: int, n_neurons: int) -> Tensor:
    strength = stacked(stimulus.strength)
    if not isinstance(strength, Tensor):
        return stimulation_table(stimulus, n_steps, n_neurons)
    strength = strength.cpu()
    stimulation_table(replace(stimulus, strength=strength.detach()), n_steps, n_neurons)  # for its refusals
    is_lit = stimulation_table(replace(stimulus, strength=1.0), n_steps, n_neurons)
    neurons = torch.atleast_1d(torch.as_tensor(stimulus.neurons)).cpu()
    if neurons.dtype != torch.bool:
        strength = strength.new_zeros(n_neurons).scatter(0, neurons.long(), strength.expand(neurons.shape))
    return is_lit * strength
