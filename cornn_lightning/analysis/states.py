"""From the user's recordings and inputs to what the network works on."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.checks import check_finite
from cornn_lightning.data.chunk import Chunk, as_chunk
from cornn_lightning.data.trials import Trials, as_tensor
from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.state import StateEstimate


def frozen_network(model: DynamicalModel) -> Transition:
    """A float64 copy of the network, which further training leaves alone."""
    return copy.deepcopy(model.network).double().requires_grad_(False)


def constant_inputs(model: DynamicalModel, inputs: Any) -> Tensor | None:
    """Encode one value for each input; by default zero, in the user's units."""
    if inputs is not None:
        inputs = torch.atleast_1d(as_tensor(inputs, "inputs"))
        if inputs.shape != (model.n_inputs,):
            raise InputError(
                f"Inputs are held constant here: give one value for each of the model's {model.n_inputs}; "
                f"got shape {tuple(inputs.shape)}."
            )
        inputs = inputs.unsqueeze(0)
    encoded, _ = model.encode_inputs(inputs, 1)
    return None if encoded is None else encoded[0].double()


def sample_rates(model: DynamicalModel, activity: Any, count: int, seed: int) -> Tensor:
    """The rates at up to ``count`` random frames of a recording, or at a single state.

    A low-rank network's states are a thin slice of all that can be recorded, so its rates are inferred. Inputs
    that the recording lacks are then taken at their mean.
    """
    estimate = model.state_estimate if model.infers_latents else StateEstimate()
    is_flat_list = isinstance(activity, list | tuple) and all(isinstance(item, Real) for item in activity)
    if is_flat_list or getattr(activity, "ndim", None) == 1:
        activity = Trials.build(as_tensor(activity).unsqueeze(0), least_frames=1)  # no recording, so not screened
        estimate = StateEstimate()
    trials = model.trials_of(activity)
    chosen = torch.from_numpy(np.random.default_rng(seed).permutation(trials.n_frames) < count)
    parts, start = [], 0
    for chunk in trials.chunks(estimate.lookback, 0):
        chunk = as_chunk(chunk, model.n_neurons, trials.n_inputs).to(model.alpha.device)
        check_finite(chunk)
        if trials.n_inputs != model.n_inputs:
            usual = model.measurement.input_center.expand(len(chunk.activity), -1)
            chunk = Chunk(chunk.activity, usual, chunk.pieces, stimulation=chunk.stimulation)
        rates = estimate(model, model.measurement.encode(chunk.activity), chunk, chunk.origins(0)).rates
        parts.append(rates[chosen[start : start + len(rates)]].to(model.alpha))
        start += len(rates)
    return torch.cat(parts)
