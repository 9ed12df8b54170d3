"""The Hessian that all neurons share, ``X^T X / T + l2 I`` (Eq. 7 of the paper), and its factors."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.errors import SolverError
from cornn_lightning.optim.products import (
    invert_upper,
    row_dot,
    times_upper,
    times_upper_transposed,
)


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
        first_row: The neuron of a gradient's first row.
    """

    normals: Tensor | None = None
    first_row = 0

    def __init__(
        self, covariance: Tensor, ridge: float, *, has_bias: bool, dtype: torch.dtype, zero_diagonal: bool
    ) -> None:
        self.covariance = covariance
        self.ridge = ridge
        self.n_penalized = len(covariance) - has_bias
        self.dtype = dtype
        self.zero_diagonal = zero_diagonal

    def like(self, covariance: Tensor, ridge: float, dtype: torch.dtype | None = None) -> "SharedHessian":
        """Another Hessian for the same layer."""
        has_bias = self.n_penalized < len(covariance)
        return SharedHessian(
            covariance, ridge, has_bias=has_bias, dtype=dtype or self.dtype, zero_diagonal=self.zero_diagonal
        )

    def from_row(self, first_row: int) -> "SharedHessian":
        """The same factors, for gradients that begin at this neuron."""
        _ = self._inverse_diagonal
        part = copy.copy(self)
        part.first_row = first_row
        return part

    def matrix(self, at_least: float = 0.0) -> Tensor:
        """The Hessian itself, in float64, with a ridge no smaller than rounding errors call for."""
        matrix = self.covariance.clone()
        floor = rounding_floor(self.covariance, self.dtype)
        matrix.diagonal()[: self.n_penalized] += max(self.ridge, floor, at_least)
        return matrix

    @cached_property
    def root(self) -> Tensor:
        """The upper triangular ``M``."""
        # Rounding can leave a singular Gram matrix slightly indefinite. More ridge here changes the
        # length of the steps, and not the optimum.
        for boost in (0, 10, 1e2, 1e3, 1e4):
            matrix = self.matrix(boost * rounding_floor(self.covariance, self.dtype))
            lower, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                del matrix
                return invert_upper(lower.T.to(self.dtype))
        raise SolverError("The Hessian cannot be factorised. Rescale x to about [-1, 1], or raise l2.")

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues and eigenvectors, with which ADMM changes its penalty for free."""
        values, vectors = torch.linalg.eigh(self.matrix())
        floor = rounding_floor(self.covariance, self.dtype)
        return values.clamp(min=floor).to(self.dtype), vectors.to(self.dtype)

    @cached_property
    def _inverse_diagonal(self) -> Tensor:
        return row_dot(self.root, self.root)

    @cached_property
    def _white_normals(self) -> Tensor:
        assert self.normals is not None
        padded = torch.nn.functional.pad(self.normals, (0, len(self.root) - self.normals.shape[1]))
        return torch.nn.functional.normalize(times_upper(padded, self.root))

    def whiten(self, gradient: Tensor) -> Tensor:
        """Map each neuron's gradient to the coordinates where its Hessian is the identity."""
        return self.project_(times_upper(gradient, self.root))

    def project_(self, white: Tensor) -> Tensor:
        """Remove from whitened steps, in place, what would change the diagonal."""
        if self.normals is not None:
            normals = self._white_normals
            white.addcmul_(row_dot(white, normals), normals, value=-1)
        elif self.zero_diagonal:
            # Entry i of neuron i's step is white[i] . M[i], so the exact constrained step is a projection.
            rows = slice(self.first_row, min(self.first_row + len(white), self.n_penalized))
            normals, count = self.root[rows], len(self.root[rows])
            excess = row_dot(white[:count], normals) / self._inverse_diagonal[rows]
            white[:count].addcmul_(excess, normals, value=-1)
        return white

    def unwhiten(self, white: Tensor) -> Tensor:
        """Map a whitened step back to a change of the weights."""
        step = times_upper_transposed(white, self.root)
        if self.zero_diagonal:
            step[:, self.first_row : self.n_penalized].diagonal().zero_()
        return step

    def solve(self, gradient: Tensor) -> Tensor:
        """``gradient @ H^-1``, a row for each neuron."""
        return self.unwhiten(self.whiten(gradient))

    def inverse_trace(self) -> float:
        """The trace of ``H^-1``, without the bias."""
        return float(self._inverse_diagonal[: self.n_penalized].sum())

    def constrained_directions(self) -> float:
        """How many directions of a neuron's weights the data set, rather than the ridge."""
        ridge = max(self.ridge, rounding_floor(self.covariance, self.dtype))
        free = self.n_penalized - ridge * self.inverse_trace()
        return max(free, 0.0)


def rounding_floor(covariance: Tensor, dtype: torch.dtype) -> float:
    """The size of the errors in the eigenvalues of a Gram matrix whose products were formed in ``dtype``."""
    scale = float(covariance.diagonal().mean()) or 1.0
    return 0.5 * torch.finfo(dtype).eps * len(covariance) ** 0.5 * scale
