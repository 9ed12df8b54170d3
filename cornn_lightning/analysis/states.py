"""From the user's recordings and inputs to what the network works on."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.checks import check_finite
from cornn_lightning.data.chunk import as_chunk
from cornn_lightning.data.trials import Trials, as_tensor
from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.windows import LONGEST_HOLD, fill_missing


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
    """The rates at up to ``count`` random frames of a recording, or at a single state."""
    is_flat_list = isinstance(activity, list | tuple) and all(isinstance(item, Real) for item in activity)
    if is_flat_list or getattr(activity, "ndim", None) == 1:
        activity = Trials.build(as_tensor(activity).unsqueeze(0), least_frames=1)  # no recording, so not screened
    trials = model.trials_of(activity)
    chosen = torch.from_numpy(np.random.default_rng(seed).permutation(trials.n_frames) < count)
    parts, start = [], 0
    for chunk in trials.chunks(LONGEST_HOLD, 0):
        chunk = as_chunk(chunk, model.n_neurons, trials.n_inputs).to(model.alpha.device)
        check_finite(chunk)
        rates = fill_missing(model.measurement.encode(chunk.activity), chunk.before)[chunk.origins(0)]
        parts.append(rates[chosen[start : start + len(rates)]].to(model.alpha))
        start += len(rates)
    return torch.cat(parts)
