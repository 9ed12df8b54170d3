"""The Jacobian ``J`` of a step, and the inverse of the evidence's ``M = Q + B R B*``, with ``B = exp(iw) - J``."""

import torch
from torch import Tensor

from cornn_lightning.model.noise import leading_directions
from cornn_lightning.optim.factorisations import cholesky_inverses
from cornn_lightning.optim.products import linear

_RANK, _FEWEST_FOR_LOW_RANK = 96, 768
_FAINT = 0.1  # of the process noise


class Jacobian:
    """``diag(kept) + coupling``, in units of each neuron's process noise, whose ``correlation`` is then ``Q``."""

    def __init__(self, kept: Tensor, coupling: Tensor, correlation: Tensor | None) -> None:
        self.matrix, self.correlation = coupling + torch.diag(kept), correlation

    def inverse(self, turn: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """``M^-1`` and ``log det M`` for each ``turn``, or ``exp(iw)``, and its row of ``noise``, or ``R``."""
        spread = self.matrix * noise.unsqueeze(1)
        real = _times(spread, self.matrix.T).addcmul_(spread + spread.mT, turn.real, value=-1)
        real.diagonal(dim1=1, dim2=2).add_(noise + (self.correlation is None))
        real += 0 if self.correlation is None else self.correlation
        matrix = torch.complex(real, (spread - spread.mT).mul_(turn.imag))
        del spread, real
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5)  # it is positive but for rounding
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed.any():
            return torch.linalg.inv(matrix), torch.linalg.slogdet(matrix)[1]
        return cholesky_inverses(factor), 2 * factor.diagonal(dim1=1, dim2=2).real.double().log().sum(1)

    def after(self, matrices: Tensor) -> Tensor:
        """``matrices @ J``."""
        return _times(matrices, self.matrix)


def _times(matrices: Tensor, matrix: Tensor) -> Tensor:
    return linear(matrices.flatten(0, 1), matrix.T).view(matrices.shape)


class LowRankJacobian(Jacobian):
    """The coupling is ``targets sources^T``, and a rest that passes on noise as if that were independent.

    The weights lie within the span of the frames, and mostly within far fewer directions. By Woodbury's identity
    nothing then costs the cube of the neurons.
    """

    def __init__(self, kept: Tensor, coupling: Tensor) -> None:
        super().__init__(kept, coupling, None)
        self.kept, self.sources = kept, leading_directions(coupling, _RANK)
        self.targets = coupling @ self.sources
        self.rest = torch.addmm(coupling, self.targets, self.sources.T, alpha=-1)

    def inverse(self, turn: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        own, sources, rank = turn - self.kept[:, None], self.sources.double(), self.sources.shape[1]
        diagonal = 1 + own.abs().square() * noise.unsqueeze(2) + self.rest.square() @ noise.unsqueeze(2)
        # The small system spans the ratio of the two noises, which single precision does not.
        noisy = noise.unsqueeze(2) * sources
        factors = torch.cat([own * noisy, self.targets.expand_as(noisy) + 0j], dim=2)
        scaled = factors / diagonal
        small = torch.eye(2 * rank).to(sources).roll(rank, 1) - factors.mH @ scaled
        small[:, :rank, :rank] += sources.T @ noisy
        inverse = scaled.to(own.dtype) @ torch.linalg.solve(small, scaled.mH).to(own.dtype)
        inverse.diagonal(dim1=1, dim2=2).add_(1 / diagonal[..., 0])
        return inverse, diagonal.double().log().sum((1, 2)) + torch.linalg.slogdet(small)[1]

    def after(self, matrices: Tensor) -> Tensor:
        product = (matrices @ self.targets @ self.sources.T).addcmul_(matrices, self.kept)
        return product.addcmul_(self.rest, matrices.diagonal(dim1=1, dim2=2).unsqueeze(2))


def jacobian_of(kept: Tensor, coupling: Tensor, correlation: Tensor | None, noise: Tensor) -> Jacobian:
    """At a low rank if that saves time, and its rest passes on little of this noise."""
    if correlation is None and len(kept) >= _FEWEST_FOR_LOW_RANK:
        low = LowRankJacobian(kept, coupling)
        if (low.rest.square() @ noise / (1 + (1 - kept).square() * noise)).mean() < _FAINT:
            return low
    return Jacobian(kept, coupling, correlation)
