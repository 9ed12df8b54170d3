"""The default step: the paper's update, accelerated and safeguarded for each neuron."""

from typing import Any

import torch
from torch import Tensor

from cornn_lightning.optim.descent import MEMORY, Pairs, two_loop
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.products import row_dot
from cornn_lightning.optim.update_rule import Step, UpdateRule, relative_size

_OVERSHOOT = 0.8  # at 1, the loss along a step has come back up to where it began
_GROWTH = 3.0
_LONGEST = 30.0  # a step's root mean square change of a current; tanh is flat long before


class QuasiNewton(UpdateRule):
    """L-BFGS for each neuron, seeded with the shared Hessian. The first step is the paper's Eq. 10.

    It needs one gradient an iteration and no value of the loss. Where the slope at the end of a step shows
    that a neuron's loss did not fall, that neuron goes back and tries a shorter step.

    Args:
        n_diagonal: How many diagonal weights the Hessian holds at zero.
        distributed: Each process steps its own share of the neurons, and keeps the past steps of those alone.
    """

    def __init__(self, n_diagonal: int, distributed: bool) -> None:
        self.n_diagonal, self.distributed = n_diagonal, distributed
        self.last: dict[str, Tensor] = {}
        self.pairs: Pairs = []

    def start(self, weights: Tensor) -> Tensor:
        weights.diagonal()[: self.n_diagonal].zero_()
        return weights

    def forget(self, same_hessian: bool) -> None:
        self.last = {name: self.last[name] for name in ("radius", "scale") if name in self.last}
        if not same_hessian:
            self.pairs = []

    def step(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, lr: float) -> Step:
        if self.distributed:
            count, rank = torch.distributed.get_world_size(), torch.distributed.get_rank()
            own = slice(rank * len(weights) // count, (rank + 1) * len(weights) // count)
            moved = self._move(weights[own], gradient[own], hessian.for_neurons(own), lr)
            updated = gradient.zero_()
            updated[own] = moved
            sum_over_processes(updated)
        else:
            updated = self._move(weights, gradient, hessian, lr)
        return Step(updated, relative_size(updated - weights, updated))

    def _move(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, lr: float) -> Tensor:
        gradient = hessian.whiten(gradient)
        radius = self.last.get("radius", torch.full_like(gradient[:, :1], _LONGEST))
        scale = self.last.get("scale", torch.ones_like(radius))
        anchor, rejected = weights, None
        if "move" in self.last:
            move, old_gradient = self.last["move"], self.last["gradient"]
            before, after = row_dot(old_gradient, move), row_dot(gradient, move)
            scale = self._remember(move, gradient - old_gradient, before, after, scale)
            overshot = after > -_OVERSHOOT * before
            # The radius is that of the full step, so that a small lr does not shrink it.
            length = move.norm(dim=1, keepdim=True) / self.last.get("lr", 1.0)
            shorter = (before / (before - after)).nan_to_num().clamp(0.1, 0.5) * length
            radius = torch.where(overshot, shorter, torch.where(length > 0, _GROWTH * length, torch.inf))
            rejected = overshot.flatten().nonzero().flatten()
            anchor = weights.clone()
            anchor[rejected] = self.last["anchor"][rejected]
            gradient[rejected] = old_gradient[rejected]

        # Rounding leaves a trace on the diagonal. No gradient sees it, so it would grow from step to step.
        move = hessian.project_(two_loop(self.pairs, gradient, lambda rows: rows.mul_(scale)))
        length = move.norm(dim=1, keepdim=True)
        if not length.sum().isfinite():  # the past steps of a neuron in saturation can overflow
            move, self.pairs = torch.where(length.isfinite(), move, gradient), []
            length = move.norm(dim=1, keepdim=True)
        move *= -lr * (radius.clamp(max=_LONGEST) / length).nan_to_num(1.0).clamp(max=1)
        self.last = {"anchor": anchor, "gradient": gradient, "move": move, "radius": radius, "scale": scale}
        self.last["lr"] = scale.new_tensor(lr)
        return hessian.unwhiten(move).add_(anchor)

    def _remember(self, move: Tensor, change: Tensor, before: Tensor, after: Tensor, scale: Tensor) -> Tensor:
        """Store the curvature along the last step, and return the new scale of the initial inverse Hessian."""
        curvature = after - before
        usable = curvature > (-1e-3 * before).clamp(min=torch.finfo(before.dtype).tiny ** 0.5)
        self.pairs = [*self.pairs[1 - MEMORY :], (move, change, torch.where(usable, 1 / curvature, 0))]
        return torch.where(usable, curvature / row_dot(change, change), _GROWTH * scale).clamp(1e-6, 1e3)

    def state_dict(self) -> dict[str, Any]:
        # One rank's past steps are no use to the others, so a resumed run gathers new ones.
        return {"last": {}, "pairs": []} if self.distributed else {"last": self.last, "pairs": self.pairs}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.last, self.pairs = ({}, []) if self.distributed else (state["last"], state["pairs"])
