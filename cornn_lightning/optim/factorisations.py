"""Factorisations whose usual routine is unreliable or slow on a GPU. On the CPU they are torch's own."""

import torch
from torch import Tensor


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As ``torch.linalg.eigh``. In float32, cuSOLVER's can fail on a matrix of low rank, and corrupt memory."""
    values, vectors = torch.linalg.eigh(matrices if matrices.is_cpu else matrices.double())
    return values.to(matrices.dtype), vectors.to(matrices.dtype)


def cholesky_inverses(factors: Tensor) -> Tensor:
    """``(L L^H)^-1`` for a batch of lower factors. cuSOLVER would take them one by one; cuBLAS takes all."""
    if factors.is_cpu:
        return torch.cholesky_inverse(factors)
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    root = torch.linalg.solve_triangular(factors, identity, upper=False)
    return root.mH @ root
