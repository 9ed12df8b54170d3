"""Algorithm 1 of the paper, to the letter: one damped step and one projection an iteration."""

import torch
from torch import Tensor

from cornn_lightning.errors import InputError
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.splitting import Splitting
from cornn_lightning.optim.update_rule import Step, UpdateRule, relative_size


class PaperAlgorithm(UpdateRule):
    """The layer holds the constrained variable chi, and gradients are taken at the free variable theta.

    Args:
        splitting: The constraints, which must form one block.
        rho: The penalty per frame. The Hessian must include it.
        n_penalized: The columns that the penalty covers: all but the bias.
    """

    saved = ("theta", "dual")

    def __init__(self, splitting: Splitting, rho: float, n_penalized: int) -> None:
        if len(splitting.blocks) > 1 or (rho == 0 and not all(item.hard for item in splitting.blocks[0])):
            raise InputError(
                "algorithm='paper' has one projection an iteration and needs rho > 0 for penalties. "
                "Use the default algorithm for these constraints."
            )
        self.splitting, self.rho, self.n_penalized = splitting, rho, n_penalized
        self.theta: Tensor = torch.empty(0)
        self.dual = torch.empty(0)

    def start(self, weights: Tensor) -> Tensor:
        self.theta, self.dual = weights, torch.zeros_like(weights)
        return weights

    def step(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, lr: float) -> Step:
        coupling = self.rho * (self.theta - weights + self.dual)
        coupling[:, self.n_penalized :] = 0
        self.theta = self.theta - lr * hessian.solve(gradient + coupling)
        chi = self.splitting.prox(self.splitting.blocks[0], self.theta + self.dual, 1 / (self.rho or 1))
        self.dual = self.dual + self.theta - chi
        primal = relative_size(self.theta - chi, chi) if self.rho else 0.0
        return Step(chi, relative_size(chi - weights, chi), primal)
