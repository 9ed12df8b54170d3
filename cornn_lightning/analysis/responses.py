"""What light on each neuron would do to all the others, and what such a prediction rests on."""

from typing import Any

import torch
from torch import Tensor

from cornn_lightning.analysis.evidence import warn_if_unsupported
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.errors import InputError, warn
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision

_VALUES_PER_BATCH = 2**23


@torch.no_grad()
@explaining_memory()
@own_precision()
def responses(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    duration: int = 6,
    n_steps: int = 20,
    strength: float = 1.0,
    n_states: int = 30,
    stimulation: Any = None,
) -> Tensor:
    """The response matrix: ``[i, j]`` is the mean change of neuron ``i`` after light on ``j`` alone.

    It is in the user's units, averaged over the frames that follow the onset and over recorded states. Unlike a
    weight, it counts every path through the network. An indicator's lag is left out.

    Args:
        activity: What ``fit`` takes. The runs start from its states, and hold the inputs that those had.
        inputs: Needed if the model has inputs.
        duration: The steps of light.
        n_steps: The frames after the onset over which the change is averaged.
        strength: The amount of light.
        n_states: How many states, evenly spread in time.
        stimulation: What was delivered during ``activity``, as for ``fit``.
    """
    duration, n_steps = positive_integer("duration", duration), positive_integer("n_steps", n_steps)
    if not torch.as_tensor(strength).isfinite().all():
        raise InputError(f"strength must be a finite number; got {strength}.")
    warn_if_unsupported(model, "responses")
    warn_if_never_stimulated(model)
    chunk = model.trials_of(activity, inputs, stimulation).sample(2000, model.lookback, 0)
    chunk = model.checked_chunk(chunk)
    is_own = torch.zeros(len(chunk.activity), dtype=torch.bool, device=chunk.activity.device)
    is_own[chunk.origins(0)] = True
    rows = spread_sample(is_own, positive_integer("n_states", n_states))
    rates = model.state_estimate(model, model.measurement.encode(chunk.activity), chunk, rows).rates.to(
        model.alpha
    )
    drive = model.drive(chunk.inputs_at(rows, 0))
    drive = None if drive is None else drive[:, None].expand(-1, n_steps, -1)
    pulse = strength * (torch.arange(n_steps).to(rates) < duration)[:, None]

    def mean_activity(targets: Tensor) -> Tensor:
        currents = model.stimulus_currents(targets[:, None, None] * pulse)
        frames = model.network.simulate(
            rates.expand(len(targets), -1, -1), n_steps, drive, extra_currents=currents
        )
        return model.possible(model.measurement.decode(frames[:, :, 1:].double())).mean((1, 2))

    targets = torch.eye(model.n_neurons).to(rates)
    batches = targets.split(max(_VALUES_PER_BATCH // (rates.numel() * n_steps), 1))
    return (torch.cat([mean_activity(batch) for batch in batches]) - mean_activity(0 * targets[:1])).T.to(rates)


def warn_if_never_stimulated(model: DynamicalModel) -> None:
    """Once for each fitted model."""
    if (model.profile or model.metrics) and not model.stimulated.any() and not model.has_warned_of_stimulation:
        model.has_warned_of_stimulation = True
        warn(
            "This model never saw a stimulation, so what it says of one is untested. Deliver a few, and give "
            "them to fit or partial_fit as stimulation=."
        )


def warn_if_out_of_range(model: DynamicalModel, frames: Tensor) -> None:
    """Warn if a prediction leaves the recorded range by over a quarter of it."""
    if not model.profile or not frames.numel():
        return
    low, high, flat = (
        model.profile["lowest"].to(frames),
        model.profile["highest"].to(frames),
        frames.flatten(0, -2),
    )
    beyond = torch.maximum(flat.amax(0) - high, low - flat.amin(0)) > (high - low) / 4
    if neurons := model.neurons_where(beyond):
        warn(
            f"The prediction goes far beyond the recorded range in {len(neurons)} of the neurons, such as "
            f"{neurons[0]}, which kept within {low[neurons[0]]:.3g} and {high[neurons[0]]:.3g}. The data do not "
            "show where they saturate, so the size of this response means nothing. Lower the strength, or fit "
            "stimulation."
        )
