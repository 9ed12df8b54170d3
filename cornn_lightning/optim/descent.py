"""Preconditioned L-BFGS on one long vector, for objectives that tie all neurons together."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]
"""Gives the value and the gradient."""

_BACKTRACKS = 8


class Descent:
    """Takes the unit step where that lowers the value, so that an iteration is usually one evaluation.

    The curvature that it has met is kept from one :meth:`run` to the next, for objectives that change slowly.

    Args:
        memory: How many past steps are kept.
    """

    def __init__(self, memory: int = 4) -> None:
        self.memory = memory
        self.pairs: list[tuple[Tensor, Tensor, float]] = []
        self.scale = 0.5

    def run(
        self, objective: Objective, point: Tensor, precondition: Callable[[Tensor], Tensor], iterations: int
    ) -> tuple[Tensor, float]:
        """The point after these iterations, and its value, which is never above that of the start."""
        value, gradient = objective(point)
        for _ in range(iterations):
            direction = self._direction(gradient, precondition)
            slope, length = float(direction @ gradient), 1.0
            for _ in range(_BACKTRACKS if slope > 0 else 0):
                trial = torch.add(point, direction, alpha=-length)
                new_value, new_gradient = objective(trial)
                if new_value <= value - 1e-4 * length * slope:
                    break
                excess = new_value - value + length * slope
                length *= min(max(length * slope / (2 * excess), 0.1), 0.5) if math.isfinite(excess) else 0.1
            else:
                if not self.pairs:
                    break
                self.pairs = []
                continue
            self._remember(direction.mul_(-length), gradient.neg_().add_(new_gradient), length, slope)
            point, value, gradient = trial, new_value, new_gradient
        return point, value

    def _remember(self, move: Tensor, change: Tensor, length: float, slope: float) -> None:
        curvature = float(move @ change)
        if curvature > 1e-3 * length * slope:
            self.pairs = [*self.pairs, (move, change, 1 / curvature)][-self.memory :]
            # Halfway, in logarithms, toward the scale at which this step would have ended at the minimum.
            self.scale = min(max(self.scale * length * math.sqrt(length * slope / curvature), 1e-5), 1e2)

    def _direction(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        direction, coefficients = gradient.clone(), []
        for move, change, inverse_curvature in reversed(self.pairs):
            coefficients.append(inverse_curvature * float(move @ direction))
            direction.add_(change, alpha=-coefficients[-1])
        direction = precondition(direction).mul_(self.scale)
        for move, change, inverse_curvature in self.pairs:
            direction.add_(move, alpha=coefficients.pop() - inverse_curvature * float(change @ direction))
        return direction
