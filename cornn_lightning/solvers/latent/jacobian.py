"""The Jacobian ``J`` of a step, and the inverse of the evidence's ``M = Q + B R B*``, with ``B = exp(iw) - J``."""

import torch
from torch import Tensor

from cornn_lightning.model.noise import leading_directions
from cornn_lightning.optim.products import linear

_RANK, _FEWEST_FOR_LOW_RANK = 96, 768
_FAINT = 0.1  # of the process noise


class Jacobian:
    """``diag(kept) + coupling``, in units of each neuron's process noise, whose ``correlation`` is then ``Q``."""

    def __init__(self, kept: Tensor, coupling: Tensor, correlation: Tensor | None) -> None:
        self.matrix, self.correlation = coupling + torch.diag(kept), correlation

    def inverse(self, turn: complex, noise: Tensor) -> tuple[Tensor, Tensor]:
        """``M^-1`` and ``log det M``, where ``turn`` is ``exp(iw)`` and ``noise`` the diagonal of ``R``."""
        spread = self.matrix * noise
        real = linear(spread, self.matrix).sub_(spread + spread.T, alpha=turn.real)
        real.diagonal().add_(noise + (self.correlation is None))
        real += 0 if self.correlation is None else self.correlation
        matrix = torch.complex(real, (spread - spread.T).mul_(turn.imag))
        matrix.diagonal().mul_(1 + 1e-5)  # it is positive but for rounding
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            return torch.linalg.inv(matrix), torch.linalg.slogdet(matrix)[1]
        return torch.cholesky_inverse(factor), 2 * factor.diagonal().real.double().log().sum()

    def after(self, matrix: Tensor) -> Tensor:
        """``matrix @ J``."""
        return linear(matrix, self.matrix.T)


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

    def inverse(self, turn: complex, noise: Tensor) -> tuple[Tensor, Tensor]:
        own, sources = turn - self.kept, self.sources.double()
        diagonal = 1 + own.abs().square() * noise + self.rest.square() @ noise
        # The small system spans the ratio of the two noises, which single precision does not.
        noisy, one = noise[:, None] * sources, torch.eye(sources.shape[1]).to(sources)
        factors = torch.cat([own[:, None] * noisy, self.targets + 0j], dim=1)
        scaled = factors / diagonal[:, None]
        core = torch.cat([torch.cat([sources.T @ noisy, one], 1), torch.cat([one, 0 * one], 1)])
        solved = torch.linalg.solve(small := core - factors.mH @ scaled, scaled.mH)
        inverse = scaled.to(own.dtype) @ solved.to(own.dtype)
        inverse.diagonal().add_(1 / diagonal)
        return inverse, diagonal.double().log().sum() + torch.linalg.slogdet(small)[1]

    def after(self, matrix: Tensor) -> Tensor:
        product = (matrix * self.kept).addmm_(matrix @ self.targets, self.sources.T)
        return product.addcmul_(self.rest, matrix.diagonal()[:, None])


def jacobian_of(kept: Tensor, coupling: Tensor, correlation: Tensor | None, noise: Tensor) -> Jacobian:
    """At a low rank if that saves time, and its rest passes on little of this noise."""
    if correlation is None and len(kept) >= _FEWEST_FOR_LOW_RANK:
        low = LowRankJacobian(kept, coupling)
        if (low.rest.square() @ noise / (1 + (1 - kept).square() * noise)).mean() < _FAINT:
            return low
    return Jacobian(kept, coupling, correlation)
