"""Conjugate gradients for many systems at once, one a row. SciPy's ``cg`` takes one at a time."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from cornn_lightning.optim.products import row_dot

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(
    times: Operator, x: Tensor, residual: Tensor, iterations: int, precondition: Operator = torch.clone
) -> Iterator[Tensor]:
    """Improve ``x`` and its ``residual = b - A x``, both ``(systems, size)``, in place; ``times`` applies ``A``.

    Each iteration yields by how much ``x^T A x - 2 b^T x`` fell, as ``(systems, 1)``. The caller may stop early.
    """
    direction, previous = torch.zeros_like(x), torch.ones_like(x[:, :1])
    for _ in range(iterations):
        preconditioned = precondition(residual)
        size = row_dot(preconditioned, residual)
        direction, previous = preconditioned.addcmul_((size / previous).nan_to_num(0, 0, 0), direction), size
        product = times(direction)
        length = (size / row_dot(direction, product)).nan_to_num(0, 0, 0)
        x.addcmul_(length, direction)
        residual.addcmul_(length, product, value=-1)
        yield length * size
