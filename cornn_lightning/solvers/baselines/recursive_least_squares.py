"""FORCE's update of the weights and of P (Eq. S30)."""

import torch
from torch import Tensor

from cornn_lightning.optim.online import without_diagonal

_DELAYED_UPDATES = 32


class RecursiveLeastSquares:
    """Linear outputs that share their regressors, corrected one sample at a time: ``predict``, then ``correct``.

    The weights and P stand in one matrix, since both are multiplied by ``x`` and corrected along ``P x``. The
    corrections are gathered and applied in blocks, so that a sample reads that matrix once and does not write it.

    Args:
        weights: ``(outputs, regressors)``, to start from.
        ridge: P starts as ``I / ridge``.
        zero_diagonal: Hold weight ``(i, i)`` at zero. The constrained solution follows exactly from the free
            one, which is what is kept: row ``i`` is ``W[i] - W[i, i] / P[i, i] * P[i]``.
    """

    def __init__(self, weights: Tensor, ridge: float, *, zero_diagonal: bool) -> None:
        self.n, width = weights.shape
        self.stacked = torch.cat([weights, torch.diag(weights.new_full((width,), 1 / ridge))])
        self.zero_diagonal = zero_diagonal
        self._diagonals = self.stacked[: 2 * self.n].unflatten(0, (2, -1)).diagonal(dim1=1, dim2=2).clone()
        self._left = weights.new_zeros(_DELAYED_UPDATES, len(self.stacked))
        self._right = weights.new_zeros(_DELAYED_UPDATES, width)
        self._slots = list(zip(self._left, *self._left.tensor_split([self.n], dim=1), self._right, strict=True))
        self._pending = 0
        self._excess = weights.new_zeros(self.n)

    def predict(self, x: Tensor) -> Tensor:
        """The outputs for one sample, valid until :meth:`correct`."""
        products, outputs, direction, gain = self._slots[self._pending]
        products.copy_(torch.mv(self.stacked, x).addmv_(self._left.T, torch.mv(self._right, x), alpha=-1))
        torch.div(direction, direction.dot(x).add_(1), out=gain)
        if not self.zero_diagonal:
            return outputs
        torch.div(*self._diagonals, out=self._excess).mul_(direction[: self.n])
        return outputs - self._excess

    def correct(self, error: Tensor) -> None:
        """Learn from the last sample, given by how much its outputs were too high."""
        products, errors, _, gain = self._slots[self._pending]
        torch.add(error, self._excess, out=errors)
        if self.zero_diagonal:
            self._diagonals.addcmul_(products[: 2 * self.n].view(2, -1), gain[: self.n], value=-1)
        self._pending += 1
        if self._pending == _DELAYED_UPDATES:
            self._apply_pending()

    def _apply_pending(self) -> None:
        self.stacked.addmm_(self._left.T, self._right, alpha=-1)
        self._right.zero_()
        self._pending = 0

    def weights(self) -> Tensor:
        """The weights after all corrections so far."""
        self._apply_pending()
        weights, inverse = self.stacked[: self.n], self.stacked[self.n : 2 * self.n]
        return without_diagonal(weights, inverse) if self.zero_diagonal else weights
