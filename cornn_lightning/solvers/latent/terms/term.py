"""What the objective asks of a term."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form, Levels, Unknowns


@dataclass
class Term:
    """A subclass gives :meth:`value`. It may replace :meth:`add_gradient` by a faster one, written by hand."""

    table: Table
    form: Form
    levels: Levels

    def value(self, at: Unknowns) -> Tensor:
        """In operations that autograd can follow."""
        raise NotImplementedError

    @torch.no_grad()
    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        """Add the gradient to ``by``, and give the value in float64."""
        with torch.enable_grad():
            leaves = [block.detach().requires_grad_() for block in at.blocks]
            value = self.value(at.with_blocks(leaves))
            gradients = torch.autograd.grad(value, leaves, materialize_grads=True)
        for total, gradient in zip(by.blocks, gradients, strict=True):
            total += gradient
        return value.detach().double()
