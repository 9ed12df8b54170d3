"""L-BFGS: its recursion, and a descent on one long vector for objectives that tie all neurons together."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cornn_lightning.optim.products import row_dot

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Gives the value and the gradient."""
Dot = Callable[[Tensor, Tensor], Tensor]
Pairs = list[tuple[Tensor, Tensor, Tensor | float]]
"""The latest steps ``s``, each with the change ``y`` of the gradient along it, and ``1 / (s . y)``."""

MEMORY = 4


def two_loop(pairs: Pairs, gradient: Tensor, initial: Callable[[Tensor], Tensor], dot: Dot = row_dot) -> Tensor:
    """``H^-1 gradient``, for a vector or for each row. ``initial`` applies the ``H^-1`` that ``pairs`` correct."""
    direction, coefficients = gradient.clone(), []
    for move, change, inverse_curvature in reversed(pairs):
        coefficients.append(inverse_curvature * dot(move, direction))
        direction.addcmul_(coefficients[-1], change, value=-1)
    direction = initial(direction)
    for move, change, inverse_curvature in pairs:
        direction.addcmul_(coefficients.pop() - inverse_curvature * dot(change, direction), move)
    return direction


class Descent:
    """Takes the unit step where that lowers the value, so that an iteration is usually one evaluation.

    The curvature that it has met is kept from one :meth:`run` to the next, for objectives that change slowly.

    Args:
        memory: How many past steps are kept.
    """

    def __init__(self, memory: int = MEMORY) -> None:
        self.memory = memory
        self.pairs: Pairs = []
        self.scale = 0.5

    def run(
        self,
        objective: Objective,
        point: Tensor,
        precondition: Callable[[Tensor], Tensor],
        iterations: int,
        dot: Dot = row_dot,
    ) -> Tensor:
        """The point after these iterations, whose value is never above that of the start."""
        value, gradient = objective(point)
        for done in range(iterations):
            direction = two_loop(self.pairs, gradient, lambda vector: precondition(vector).mul_(self.scale), dot)
            first_slope, length = dot(direction, gradient), 1.0
            # Armijo's backtracking. Curvature from an earlier objective is dropped at its first failure.
            for _ in range(1 if self.pairs and not done else 8):
                trial = torch.add(point, direction, alpha=-length)
                new_value, new_gradient = objective(trial)
                numbers = (value - new_value, first_slope, dot(direction, new_gradient))
                fall, slope, new_slope = torch.stack(numbers).tolist()  # the step's one wait for the device
                is_accepted = slope > 0 and fall >= 1e-4 * length * slope
                if is_accepted or slope <= 0:
                    break
                excess = length * slope - fall
                length *= min(max(length * slope / (2 * excess), 0.1), 0.5) if math.isfinite(excess) else 0.1
            if is_accepted:
                move, change = direction.mul_(-length), torch.sub(new_gradient, gradient, out=gradient)
                self._remember(move, change, length * (slope - new_slope), length, slope)
                point, value, gradient = trial, new_value, new_gradient
            elif self.pairs:
                self.pairs = []
            else:
                break
        return point

    def _remember(self, move: Tensor, change: Tensor, curvature: float, length: float, slope: float) -> None:
        if curvature > 1e-3 * length * slope:
            self.pairs = [*self.pairs, (move, change, 1 / curvature)][-self.memory :]
            # Halfway, in logarithms, toward the scale at which a unit step would have ended at the minimum. Only
            # the slopes count: near the optimum, rounding of the value shortens steps that were right.
            self.scale = min(max(self.scale * length * math.sqrt(slope / curvature), 1e-5), 1e2)
        elif length == 1 and abs(curvature) <= 1e-3 * slope:  # too short to show any curvature
            self.scale = min(30 * self.scale, 1e2)
