"""Minimises the network's speed from many states at once.

The method is Levenberg-Marquardt with conjugate gradients, so no Jacobian is formed, and a step for the whole
batch is a few products with the weights. SciPy's solvers take one start at a time.
"""

import copy

import torch
from torch import Tensor
from torch.nn.functional import normalize
from tqdm.auto import tqdm

from cornn_lightning.analysis.linearization import Flow
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.optim.conjugate_gradients import conjugate_gradients
from cornn_lightning.optim.products import row_dot

_AT_REST = 1e-11
_STALLED = 1e-7  # a step that gains less than this share of the squared speed ends the search


def minimize_speed(
    network: Transition, states: Tensor, inputs: Tensor | None, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Move each of ``(starts, neurons)`` states downhill. Also says which of them reached a minimum."""
    states, steps = states.clone(), torch.zeros_like(states)
    # Heavy damping at first keeps each search near its start.
    damping = states.new_ones(len(states), 1)
    moving = torch.arange(len(states), device=states.device)
    # The step need only be rough, so it is found in float32, at twice the speed.
    rough = copy.deepcopy(network).float()
    rough_inputs = None if inputs is None else inputs.float()
    for _ in tqdm(range(max_iter), "Searching for fixed points", leave=False, delay=3, disable=None):
        flow = Flow(network, states[moving], inputs)
        downhill = -flow.pull(flow.velocity)
        rough_flow = Flow(rough, states[moving].float(), rough_inputs)
        steps[moving] = step = _damped_newton_step(rough_flow, downhill, damping[moving].float(), steps[moving])
        actual, predicted = Flow(network, states[moving] + step, inputs).velocity, flow.velocity + flow.push(step)
        cost = row_dot(flow.velocity, flow.velocity)
        gain, expected = cost - row_dot(actual, actual), cost - row_dot(predicted, predicted)
        states[moving] += torch.where(gain > 0, step, 0)
        # Nielsen's rule: trust the linear model further after a step that it predicted well.
        damping[moving] *= torch.where(gain > 0, (1 - (2 * gain / expected - 1) ** 3).clamp(1 / 3, 2), 4)
        done = (cost < states.shape[1] * _AT_REST**2) | (expected <= _STALLED * cost)
        moving = moving[~done.squeeze(1)]
        if not len(moving):
            break
    return states, torch.ones(len(states), dtype=torch.bool, device=states.device).index_fill_(0, moving, False)


def _damped_newton_step(flow: Flow, downhill: Tensor, damping: Tensor, last_step: Tensor) -> Tensor:
    """Solve ``(A^T A + damping) step = downhill`` roughly, where ``A = dv/ds``."""

    def times(direction: Tensor) -> Tensor:
        return flow.pull(flow.push(direction)).addcmul_(damping, direction)

    residual, last = (normalize(vector, eps=1e-300).float() for vector in (downhill, last_step))
    step = torch.zeros_like(residual)
    # Starting along the last step carries its progress on the flat directions over (Martens 2010).
    next(conjugate_gradients(times, step, residual, 1, lambda _: last))
    for _ in conjugate_gradients(times, step, residual, 39):
        if residual.norm(dim=1).max() <= 0.01:
            break
    return step * downhill.norm(dim=1, keepdim=True)
