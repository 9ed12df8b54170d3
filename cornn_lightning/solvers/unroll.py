"""Back-propagation through time for many free runs at once."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from cornn_lightning.model.dynamics import Transition


def unroll(
    network: Transition,
    initial_rates: Tensor,
    inputs: Tensor | None,
    batch_sizes: Sequence[int],
    input_noise: Tensor | None = None,
) -> Tensor:
    """Run free as :meth:`Transition.simulate` does, with a backward pass that is several times as fast.

    Runs are packed as in a ``PackedSequence``: longest first, all first steps, then all second steps, and so on.

    Args:
        network: Gradients flow to its parameters.
        initial_rates: ``(runs, neurons)``.
        inputs: ``(steps of all runs, inputs)``.
        batch_sizes: How many runs are still going at each step.
        input_noise: ``(steps of all runs, neurons)``.

    Returns:
        The leaking variable after each step, ``(steps of all runs, neurons)``.
    """
    inputs = initial_rates.new_zeros(sum(batch_sizes), 0) if inputs is None else inputs
    drive = linear(inputs, network.input_weight, network.bias)
    drive = drive if input_noise is None else drive + input_noise
    return _Unroll.apply(network.recurrent_weight, drive, network, initial_rates, list(batch_sizes))


class _Unroll(torch.autograd.Function):
    """Autograd would form a gradient of the weights at every step. This forms one, in a single product."""

    @staticmethod
    def forward(
        ctx: Any, weight: Tensor, drive: Tensor, network: Transition, rates: Tensor, batch_sizes: list[int]
    ) -> Tensor:
        transposed, currents = weight.T.contiguous(), drive.clone()
        state, sources, before, states = network.to_state(rates), [], [], []
        for step_currents in currents.split(batch_sizes):
            if len(step_currents) < len(state):
                state, rates = state[: len(step_currents)], rates[: len(step_currents)]
            sources.append(rates)
            before.append(state)
            state = network.advance(state, step_currents.addmm_(rates, transposed))
            rates = network.to_rates(state)
            states.append(state)
        ctx.network, ctx.batch_sizes = network, batch_sizes
        ctx.save_for_backward(weight, torch.cat(sources), currents, network.kind.rate_slope(torch.cat(before)))
        return torch.cat(states)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        (weight, sources, currents, rate_slope), kind = ctx.saved_tensors, ctx.network.kind
        weight, alpha = weight.contiguous(), ctx.network.alpha.to(weight.dtype)
        by_currents = alpha * kind.activation_slope(kind.activation(currents))
        by_state, by_step, slopes = (
            part.split(ctx.batch_sizes) for part in (gradients[0].clone(), by_currents, rate_slope)
        )
        kept = 1 - alpha
        for step in reversed(range(len(by_state))):
            by_step[step].mul_(by_state[step])
            if step:
                earlier = by_state[step - 1][: ctx.batch_sizes[step]]
                earlier.addcmul_(by_state[step], kept).addcmul_(by_step[step] @ weight, slopes[step])
        return by_currents.T @ sources, by_currents, None, None, None
