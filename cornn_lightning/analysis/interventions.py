"""Simulated experiments: silence, clamp or stimulate neurons."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.analysis.evidence import warn_if_unsupported
from cornn_lightning.analysis.responses import warn_if_never_stimulated, warn_if_out_of_range
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.stimulation import are_names, by_index
from cornn_lightning.data.trials import as_tensor
from cornn_lightning.errors import InputError, warn
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision


@dataclass(frozen=True, eq=False)
class Intervention:
    """What all interventions have.

    Args:
        neurons: Indices ``(k,)``, the names of neurons or of regions, or a mask ``(neurons,)``. With leading axes,
            each row is an experiment.
        start: The first step that it acts on. Step ``t`` leads from frame ``t`` to ``t + 1``.
        stop: The first step that it no longer acts on; by default it lasts.
    """

    neurons: Any
    _: KW_ONLY
    start: int = 0
    stop: int | None = None


@dataclass(frozen=True, eq=False)
class Silence(Intervention):
    """Hold neurons at zero activity, in the user's units. A trace gets as near to it as its rate reaches."""


@dataclass(frozen=True, eq=False)
class Clamp(Intervention):
    """Hold neurons at ``value``, in the user's units: one number, or one for each entry of ``neurons``."""

    value: Any


@dataclass(frozen=True, eq=False)
class Stimulate(Intervention):
    """Add a current inside the tanh: one number, or one for each entry of ``neurons``.

    The current is ``strength`` times ``model.stimulation_gain``, which is 1 until the model has seen stimulation.
    A current of 1 takes a neuron from the middle of its range three quarters of the way to the top, and one below
    zero inhibits. As ``stimulation=`` of ``fit`` or ``partial_fit``, it says what was delivered.
    """

    strength: Any = 1.0


@torch.no_grad()
@explaining_memory()
@own_precision()
def intervene(
    model: DynamicalModel,
    initial_state: Any,
    interventions: Intervention | Iterable[Intervention],
    n_steps: int | None = None,
    inputs: Any = None,
    *,
    noise: bool = False,
    seed: int = 0,
) -> Tensor:
    """Run the network as ``simulate`` does, while neurons are silenced, clamped or stimulated.

    Stimuli add up. Holding a neuron overrides a stimulus, and a later hold in the list an earlier one. The
    leading axes of the state, the inputs and the interventions broadcast. With ``noise``, the
    fitted noise drives the run; one ``seed`` gives the same noise as in ``simulate``.

    Returns:
        ``(..., n_steps + 1, neurons)``, in the user's units. Frame 0 is the initial state.
    """
    warn_if_unsupported(model, "response to an intervention")
    warn_if_never_stimulated(model)
    start = model.checked_state(initial_state)
    drive, n_steps = model.encode_inputs(inputs, n_steps)
    listed = list(interventions) if isinstance(interventions, Iterable) else [interventions]
    listed = by_index(listed, model.neuron_ids, model.regions)
    plans = [_plan(model, item, n_steps) for item in listed]
    start = broadcast_batch(start, drive, *(where for where, _ in plans))
    currents = levels = model.alpha.new_zeros(n_steps, model.n_neurons)
    held = torch.zeros_like(levels, dtype=torch.bool)
    for item, (where, amount) in zip(listed, plans, strict=True):
        if isinstance(item, Stimulate):
            currents = currents + where * amount
        else:
            held, levels = held | where, torch.where(where, amount, levels)
    conversion = model.draw_noise(start, n_steps, seed) if noise else None
    frames = model.run_from(start, n_steps, drive, currents, conversion, (held, levels))
    if currents.any():
        warn_if_out_of_range(model, frames[..., 1:, :])
    return frames


def broadcast_batch(rates: Tensor, *series: Tensor | None) -> Tensor:
    """Repeat states ``(..., neurons)`` over the leading axes of series ``(..., steps, width)``."""
    shapes = [rates.shape[:-1], *(values.shape[:-2] for values in series if values is not None)]
    try:
        return rates.expand(*torch.broadcast_shapes(*shapes), -1)
    except RuntimeError:
        raise InputError(
            "The initial state, the inputs and the interventions must have batch shapes that broadcast; got "
            f"{', '.join(str(tuple(shape)) for shape in shapes)}. For all pairings, use initial_state[:, None]."
        ) from None


def as_neurons(model: DynamicalModel, neurons: Any, name: str = "neurons") -> Tensor:
    """Check indices, names or a mask of neurons."""
    n = model.n_neurons
    if are_names(neurons):
        neurons = by_index(Silence(neurons), model.neuron_ids, model.regions).neurons
    try:
        given = torch.atleast_1d(torch.as_tensor(neurons, device=model.network.device))
    except (TypeError, ValueError, RuntimeError):
        given = None
    if given is None or (given.numel() and given.is_floating_point()):
        raise InputError(
            f"{name} must be whole indices or names, in rows of equal length, or a mask of True and False."
        )
    if given.dtype == torch.bool:
        if given.shape[-1] != n:
            raise InputError(f"A mask of {name} must have length {n}; got shape {tuple(given.shape)}.")
        return given
    if (outside := given[(given < 0) | (given >= n)]).numel():
        raise InputError(f"There is no neuron {int(outside[0])}: {name} must be indices from 0 to {n - 1}.")
    return given.long()


def _plan(model: DynamicalModel, item: Any, n_steps: int) -> tuple[Tensor, Tensor]:
    """Where an intervention acts, ``(..., steps, neurons)``, and its light or value, ``(..., 1, neurons)``."""
    if not isinstance(item, Silence | Clamp | Stimulate):
        raise InputError(f"An intervention must be a Silence, a Clamp or a Stimulate; got {item!r}.")
    start = positive_integer("start", item.start, 0)
    stop = n_steps if item.stop is None else positive_integer("stop", item.stop, start + 1)
    if start >= max(n_steps, 1):
        raise InputError(f"An intervention starts at step {start} of only {n_steps}. Raise n_steps.")
    name = "strength" if isinstance(item, Stimulate) else "value"
    chosen, amount = _spread(model, item.neurons, getattr(item, name, 0.0), name)
    if not isinstance(item, Stimulate):
        amount = _reachable(model, item, chosen, amount)
    steps = torch.arange(n_steps, device=chosen.device).unsqueeze(1)
    where = chosen.unsqueeze(-2) & (steps >= start) & (steps < stop)
    return where, amount.unsqueeze(-2).to(model.network.dtype)


def _spread(model: DynamicalModel, neurons: Any, amount: Any, name: str) -> tuple[Tensor, Tensor]:
    """A mask over all neurons, and the amount for each."""
    neurons = as_neurons(model, neurons)
    amount = as_tensor(amount, name).to(neurons.device)
    if not amount.isfinite().all():
        raise InputError(f"{name} must be finite; got {amount[~amount.isfinite()][0].item()}.")
    try:
        amount = amount.expand(torch.broadcast_shapes(neurons.shape, amount.shape)[:-1] + neurons.shape[-1:])
    except RuntimeError:
        raise InputError(
            f"{name} must be one number, or one for each entry of neurons {tuple(neurons.shape)}; got shape "
            f"{tuple(amount.shape)}. For one experiment with each number, use {name}[:, None]."
        ) from None
    neurons = neurons.expand_as(amount)
    if neurons.dtype == torch.bool:
        return neurons, amount
    zeros = amount.new_zeros(*amount.shape[:-1], model.n_neurons)
    return zeros.bool().scatter_(-1, neurons, True), zeros.scatter(-1, neurons, amount)


def _reachable(model: DynamicalModel, item: Intervention, chosen: Tensor, values: Tensor) -> Tensor:
    """The values to hold. A neuron whose current leaks cannot leave (-1, 1), but any can be without spikes."""
    rates = model.measurement.encode(values)
    nearest = model.network.kind.reachable(rates) if isinstance(item, Clamp) else rates.clamp(-1, 1)
    is_beyond = chosen & (rates != nearest) & ~(model.measurement.counts & (values == 0))
    if not len(beyond := is_beyond.nonzero()[:, -1].unique()):
        return values
    neuron = int(beyond[0])
    center, scale = model.measurement.center[neuron], model.measurement.scale[neuron]
    reach = f"The network's neuron {neuron} ranges from {center - scale:.4g} to {center + scale:.4g}"
    if isinstance(item, Clamp):
        raise InputError(f"{reach}. Clamp it to a value in that range.")
    others = f" So it does with {len(beyond) - 1} more." if len(beyond) > 1 else ""
    warn(f"{reach}, so Silence holds it at the end nearer to zero.{others}")
    return model.measurement.decode(nearest).where(is_beyond, values)
