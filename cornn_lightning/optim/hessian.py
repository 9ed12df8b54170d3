"""The Hessian that all neurons share, ``X^T X / T + l2 I`` (Eq. 7 of the paper), and its factors."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from cornn_lightning.errors import SolverError
from cornn_lightning.optim.products import invert_upper, row_dot, times_upper, times_upper_transposed


@dataclass(eq=False)
class SharedHessian:
    """Factorises once, in float64, and then solves for every neuron in the working precision.

    With ``H^-1 = M M^T``, a gradient is *whitened* by ``M``. In those coordinates the Hessian is the
    identity, and rounding errors grow only with the square root of the condition number.

    Args:
        covariance: ``X^T X / T`` in float64. With a bias, its last column belongs to the constant 1.
        ridge: What is added to the diagonal, except for the bias.
        has_bias: Whether the last column is the bias.
        dtype: The working precision.
        zero_diagonal: Keep entry ``(i, i)`` of every solution at zero.

    Attributes:
        normals: In place of that, a row for each neuron to which its solution is kept orthogonal.
        neurons: To which a gradient's rows belong.
    """

    covariance: Tensor
    ridge: float
    has_bias: bool
    dtype: torch.dtype
    zero_diagonal: bool
    normals: Tensor | None = field(default=None, init=False)
    neurons: slice | Tensor = field(default_factory=lambda: slice(None), init=False)

    def __post_init__(self) -> None:
        self.n_penalized = len(self.covariance) - self.has_bias

    def for_neurons(self, neurons: slice | Tensor) -> "SharedHessian":
        """The same factors, for gradients of these neurons alone."""
        _ = self._white_normals
        part = copy.copy(self)
        part.neurons = neurons
        return part

    @property
    def floor(self) -> float:
        """The least ridge that rounding errors allow."""
        return rounding_floor(self.covariance, self.dtype)

    def matrix(self) -> Tensor:
        """The Hessian itself, in float64."""
        matrix = self.covariance.clone()
        matrix.diagonal()[: self.n_penalized] += max(self.ridge, self.floor)
        return matrix

    @cached_property
    def root(self) -> Tensor:
        """The upper triangular ``M``."""
        (lower,) = cholesky(self.matrix().unsqueeze(0), self.dtype)
        return invert_upper(lower.T.to(self.dtype))

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues and eigenvectors, with which ADMM changes its penalty for free."""
        values, vectors = torch.linalg.eigh(self.matrix())
        return values.clamp(min=self.floor).to(self.dtype), vectors.to(self.dtype)

    @cached_property
    def _inverse_diagonal(self) -> Tensor:
        return row_dot(self.root, self.root)

    @cached_property
    def _white_normals(self) -> tuple[Tensor, Tensor]:
        """The whitened normals and their squared lengths. That of neuron ``i``'s own weight is ``M[i]``."""
        if self.normals is None:
            return self.root[: self.n_penalized], self._inverse_diagonal[: self.n_penalized]
        white = times_upper(pad(self.normals, (0, len(self.root) - self.normals.shape[1])), self.root)
        return white, row_dot(white, white)

    def whiten(self, gradient: Tensor) -> Tensor:
        """Map each neuron's gradient to the coordinates where its Hessian is the identity."""
        return self.project_(times_upper(gradient, self.root))

    def project_(self, white: Tensor) -> Tensor:
        """Remove from whitened steps, in place, the part along the normals: the exact constrained step."""
        if self.zero_diagonal or self.normals is not None:
            normals, squares = (part[self.neurons][: len(white)] for part in self._white_normals)
            bound = white[: len(normals)]
            bound.addcmul_(row_dot(bound, normals) / squares, normals, value=-1)
        return white

    def unwhiten(self, white: Tensor) -> Tensor:
        """Map a whitened step back to a change of the weights."""
        step = times_upper_transposed(white, self.root)
        if self.zero_diagonal:
            own = torch.arange(self.n_penalized, device=step.device)[self.neurons][: len(step)]
            step.scatter_(1, own.unsqueeze(1), 0.0)
        return step

    def solve(self, gradient: Tensor) -> Tensor:
        """``gradient @ H^-1``, a row for each neuron."""
        return self.unwhiten(self.whiten(gradient))

    def inverse_trace(self) -> float:
        """The trace of ``H^-1``, without the bias."""
        return float(self._inverse_diagonal[: self.n_penalized].sum())

    def constrained_directions(self) -> float:
        """How many directions of a neuron's weights the data set, rather than the ridge."""
        return max(self.n_penalized - max(self.ridge, self.floor) * self.inverse_trace(), 0.0)


def rounding_floor(covariance: Tensor, dtype: torch.dtype) -> float:
    """The size of the errors in the eigenvalues of a Gram matrix whose products were formed in ``dtype``."""
    scale = float(covariance.diagonal().mean()) or 1.0
    return 0.5 * torch.finfo(dtype).eps * len(covariance) ** 0.5 * scale


def cholesky(hessians: Tensor, dtype: torch.dtype) -> Tensor:
    """Lower factors of ``(batch, size, size)`` Hessians whose products were formed in ``dtype``.

    One that rounding has left indefinite is given more ridge in place, which shortens steps and keeps the optimum.
    """
    factors, failed = torch.linalg.cholesky_ex(hessians)
    for boost in (10, 1e2, 1e3, 1e4):
        for index in failed.nonzero().flatten():
            hessians[index].diagonal().add_(boost * rounding_floor(hessians[index], dtype))
            factors[index], failed[index] = torch.linalg.cholesky_ex(hessians[index])
    if failed.any():
        raise SolverError("The Hessian cannot be factorised. Rescale x to about [-1, 1], or raise l2.")
    return factors
