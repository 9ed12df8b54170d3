"""Teaching a network a task by back-propagation through time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from cornn_lightning.datamodules.cache import Tensors
from cornn_lightning.errors import SolverError
from cornn_lightning.evaluation.metrics import pooled_r2
from cornn_lightning.model.dynamics import Network
from cornn_lightning.solvers.unroll import unroll

_STARTS = 4  # now and then one settles on a solution that noise keeps short of the goal


class Task(NamedTuple):
    """Trials of a task, in float64."""

    initial_rates: Tensor
    """``(trials, neurons)``."""
    inputs: Tensor
    """``(trials, steps, inputs)``."""
    targets: Tensor
    """``(trials, steps, outputs)``: what the output should be after each step."""


DrawTask = Callable[[int, np.random.Generator], Task]


class Recipe(NamedTuple):
    """How a task is taught."""

    dynamics: str
    g: float
    """The recurrent weights start from ``N(0, g^2 / n)``."""
    input_noise: float
    """During training, whatever noise is recorded with later."""
    batch_size: int
    lr: float
    """Adam's rate, times the number of neurons."""
    goal: float
    """The task is learned once the output has this R2 on new trials."""
    xavier: bool = False
    """Start the input, recurrent and readout weights Xavier-uniform, with ``g`` as the recurrent ones' gain."""


def train_on_task(
    draw_task: DrawTask, alpha: Tensor, recipe: Recipe, max_steps: int, rng: np.random.Generator
) -> Tensors:
    """Train with Adam until the goal is met. Returns ``weight``, ``readout`` and ``r2``; no self-connections."""
    scores = []
    for _ in range(_STARTS):
        trained = _train_from_new_start(draw_task, alpha, recipe, -(-max_steps // _STARTS), rng)
        if trained["r2"] >= recipe.goal:
            return trained
        scores.append(float(trained["r2"]))
    raise SolverError(
        f"The generator did not learn its task in {max_steps} steps, shared among {_STARTS} starts: its output's "
        f"R2 ended at {max(scores):.3f} or less, and {recipe.goal} is needed. "
        "Raise max_training_steps or n_neurons."
    )


@torch.inference_mode(False)
@torch.enable_grad()
def _train_from_new_start(
    draw_task: DrawTask, alpha: Tensor, recipe: Recipe, max_steps: int, rng: np.random.Generator
) -> Tensors:
    n = len(alpha)
    _, inputs, targets = draw_task(1, rng)
    network = Network(n, inputs.shape[-1], alpha=alpha, dynamics=recipe.dynamics).float()
    weight = network.linear.weight
    readout = torch.zeros(targets.shape[-1], n, dtype=weight.dtype, requires_grad=True)
    with torch.no_grad():
        network.recurrent_weight.copy_(torch.from_numpy(rng.normal(0, recipe.g / n**0.5, (n, n))))
        network.input_weight.copy_(torch.from_numpy(rng.standard_normal(network.input_weight.shape)))
        for part in (network.recurrent_weight, network.input_weight, readout) if recipe.xavier else ():
            part.copy_(torch.from_numpy(rng.uniform(-1, 1, part.shape)) * (6 / sum(part.shape)) ** 0.5)
        network.recurrent_weight.mul_(recipe.g if recipe.xavier else 1).fill_diagonal_(0)
    noise_source = torch.Generator().manual_seed(int(rng.integers(2**62)))

    def attempt(n_trials: int) -> tuple[Tensor, Tensor]:
        initial, inputs, targets = (part.to(weight.dtype) for part in draw_task(n_trials, rng))
        packed = inputs.transpose(0, 1).flatten(0, 1)
        noise = weight.new_empty(len(packed), n).normal_(0, recipe.input_noise, generator=noise_source)
        states = unroll(network, initial, packed, [n_trials] * inputs.shape[1], noise)
        return network.to_rates(states) @ readout.T, targets.transpose(0, 1).flatten(0, 1)

    optimizer = torch.optim.Adam([weight, readout], lr=recipe.lr / n)
    schedule = ReduceLROnPlateau(optimizer, "max", factor=0.5, patience=2, min_lr=recipe.lr / n / 16)
    r2 = torch.zeros(())
    for step in range(1, max_steps + 1):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(*attempt(recipe.batch_size)).backward()
        assert weight.grad is not None
        weight.grad.diagonal().zero_()
        torch.nn.utils.clip_grad_norm_([weight, readout], 1.0)
        optimizer.step()
        if step % 20 == 0 or step == max_steps:
            with torch.no_grad():
                r2 = pooled_r2(*attempt(n_trials=32))
            if r2 >= recipe.goal:
                break
            schedule.step(float(r2))
    return {"weight": weight.detach(), "readout": readout.detach(), "r2": r2}
