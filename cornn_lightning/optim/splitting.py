"""How ADMM groups constraints into blocks, and makes its result satisfy all the hard ones."""

import torch
from torch import Tensor

from cornn_lightning.errors import ConvergenceWarning, warn
from cornn_lightning.optim.constraints import Constraint


class Splitting:
    """Elementwise constraints share the last block, since their proximal operators compose exactly.

    Args:
        constraints: What to enforce.
        n_columns: They act on this many leading columns; inputs and bias beyond are free.
    """

    def __init__(self, constraints: list[Constraint], n_columns: int) -> None:
        self.constraints, self.n_columns = constraints, n_columns
        self.convex = all(item.convex for item in constraints)
        elementwise = [item for item in constraints if item.elementwise]
        self.blocks = [[item] for item in constraints if not item.elementwise]
        if elementwise or not self.blocks:
            self.blocks.append(elementwise)

    def prox(self, block: list[Constraint], weights: Tensor, step: float) -> Tensor:
        """Apply a block's proximal operator to the constrained columns."""
        part = weights[:, : self.n_columns]
        for constraint in block:
            part = constraint.prox(part, step)
        return torch.cat([part, weights[:, self.n_columns :]], dim=1)

    def feasible(self, weights: Tensor) -> Tensor:
        """Project on the hard constraints in turn until all hold: elementwise ones exactly, others to rounding."""
        sets = [hard for block in self.blocks if (hard := [item for item in block if item.hard])]
        tolerance = 4 * torch.finfo(weights.dtype).eps
        result = weights.double() if len(sets) > 1 else weights
        for _ in range(500):
            before = result
            for block in sets:
                before, result = result, self.prox(block, result, 1.0)
            if len(sets) < 2 or (result - before).norm() <= tolerance * result.norm():
                return result.to(weights.dtype)
        warn(
            "The hard constraints could not all be met at once: masks and signs hold exactly, the others "
            "only approximately. Relax one of them, for example with a higher rank.",
            ConvergenceWarning,
        )
        return result.to(weights.dtype)
