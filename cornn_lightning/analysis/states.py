"""From the user's recordings and inputs to what the network works on."""

import copy
from collections.abc import Iterator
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
from cornn_lightning.model.noise import leading_directions
from cornn_lightning.model.state import StateEstimate

_VALUES, _FRAMES, _STRETCHES = 2**21, (2000, 12_000), 20


class Components:
    """Coordinates along the leading principal axes of some states, in units of their spread."""

    def __init__(self, states: Tensor, count: int = 16) -> None:
        self.centre, self.spread = states.mean(0), states.var(0, correction=0).sum().sqrt()
        self.spread = self.spread.where(self.spread > 1e-6, 1)
        basis = leading_directions(states - self.centre, count + 8)
        axes = basis @ torch.linalg.svd((states - self.centre) @ basis, full_matrices=False).Vh[:count].T
        self.axes = torch.nn.functional.pad(axes, (0, max(2 - axes.shape[1], 0)))

    def __call__(self, states: Tensor) -> Tensor:
        return (states - self.centre) @ self.axes / self.spread

    def states_at(self, coordinates: Tensor) -> Tensor:
        return self.centre + self.spread * coordinates @ self.axes.T


def frozen_network(model: DynamicalModel, drive: Tensor | None) -> Transition:
    """A float64 copy of the network under these constant inputs, which further training leaves alone."""
    return copy.deepcopy(model.network).double().requires_grad_(False).under(drive)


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


def _recorded(model: DynamicalModel, activity: Any, estimate: StateEstimate) -> tuple[Trials, StateEstimate]:
    is_flat_list = isinstance(activity, list | tuple) and all(isinstance(item, Real) for item in activity)
    if is_flat_list or getattr(activity, "ndim", None) == 1:  # no recording, so not screened
        return Trials.build(as_tensor(activity).unsqueeze(0), least_frames=1), StateEstimate()
    return model.trials_of(activity), estimate


def _rates(model: DynamicalModel, trials: Trials, estimate: StateEstimate) -> Iterator[Tensor]:
    """Inputs that the recording lacks are taken at their mean."""
    for chunk in trials.chunks(estimate.lookback, 0, device=model.alpha.device):
        chunk = as_chunk(chunk, model.n_neurons, trials.n_inputs)
        check_finite(chunk)
        if trials.n_inputs != model.n_inputs:
            usual = model.measurement.input_center.expand(len(chunk.activity), -1)
            chunk = Chunk(chunk.activity, usual, chunk.pieces, stimulation=chunk.stimulation)
        yield estimate(model, model.measurement.encode(chunk.activity), chunk, chunk.origins(0)).rates.to(
            model.alpha
        )


def sample_rates(model: DynamicalModel, activity: Any, count: int, seed: int) -> Tensor:
    """The rates at up to ``count`` random frames of a recording, or at a single state.

    A low-rank network's states are a thin slice of all that can be recorded, so its rates are inferred.
    """
    trials, estimate = _recorded(
        model, activity, model.state_estimate if model.infers_latents else StateEstimate()
    )
    chosen = torch.from_numpy(np.random.default_rng(seed).permutation(trials.n_frames) < count)
    parts, start = [], 0
    for rates in _rates(model, trials, estimate):
        parts.append(rates[chosen[start : (start := start + len(rates))]])
    return torch.cat(parts)


def recorded_paths(model: DynamicalModel, activity: Any) -> tuple[Tensor, list[int]]:
    """The inferred rates in stretches from all over a recording, end to end; and the stretches' lengths."""
    trials, estimate = _recorded(model, activity, model.state_estimate)
    trials = trials.thinned(min(max(_VALUES // model.n_neurons, _FRAMES[0]), _FRAMES[1]), _STRETCHES)
    return torch.cat(list(_rates(model, trials, estimate))), trials.lengths
