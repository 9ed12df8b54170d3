"""Large matrix products: by the fastest kernel, and without the half that symmetry makes redundant."""

from functools import cache

import torch
from torch import Tensor

from cornn_lightning.optim.blocks import block_values

_PANELS = 8
_NARROWEST_PANEL = 128  # narrower products no longer run at full speed
_LEAST_FOR_ONEDNN, _LEAST_FOR_BFLOAT16 = 2**27, 2**25  # multiplications


def _onednn_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


@cache
def _has_onednn() -> bool:
    """The kernel is private, so it is tried before it is relied on. Without AVX-512, MKL is the faster."""
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    try:
        one = torch.ones(1, 1, dtype=torch.float32, device="cpu")
        return torch.backends.mkl.is_available() and _onednn_linear(one, one, None).item() == 1
    except (AttributeError, RuntimeError, TypeError):
        return False


@cache
def _has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()  # all that an older torch has


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """``x @ weight.T + bias``. Outside autograd it goes to oneDNN, which on AMD's CPUs beats MKL by a third."""
    is_eager = not torch.compiler.is_compiling() and not torch.jit.is_tracing() and type(x) is Tensor
    is_supported = is_eager and x.ndim == 2 and x.is_cpu and x.dtype == weight.dtype == torch.float32
    pays = is_supported and x.numel() * len(weight) >= _LEAST_FOR_ONEDNN
    if not (pays and _has_onednn() and torch.backends.mkldnn.enabled) or torch.is_grad_enabled():
        return torch.nn.functional.linear(x, weight, bias)
    weight = weight if weight.T.is_contiguous() else weight.contiguous()
    bias = None if bias is None else bias.contiguous()
    return _onednn_linear(x, weight, bias)


def rough_dtype(like: Tensor) -> torch.dtype:
    """bfloat16 where the CPU multiplies it faster than this tensor's own type."""
    is_supported = like.is_cpu and like.dtype == torch.float32 and torch.backends.mkldnn.enabled
    return torch.bfloat16 if is_supported and _has_bfloat16() and _has_onednn() else like.dtype


def rough_linear(x: Tensor, weight: Tensor) -> Tensor:
    """``x @ weight.T`` to about three digits, in the type of ``x``. ``weight`` may be rounded already."""
    if x.numel() * len(weight) < _LEAST_FOR_BFLOAT16 and x.dtype == weight.dtype:
        return linear(x, weight)
    return linear(x.to(rough := rough_dtype(x)), weight.to(rough)).to(x.dtype)


def _panels(size: int) -> list[tuple[int, int]]:
    width = max(_NARROWEST_PANEL, -(-size // (16 * _PANELS)) * 16)
    return [(start, min(start + width, size)) for start in range(0, size, width)]


def add_lower_gram(total: Tensor, x: Tensor) -> None:
    """Add ``x.T @ x`` to ``total``. Only the lower triangle of the result is meaningful."""
    for start, stop in _panels(x.shape[1]):
        total[start:stop, :stop].addmm_(x[:, start:stop].T, x[:, :stop])


def mirror_lower(matrix: Tensor) -> Tensor:
    """The symmetric matrix with this lower triangle."""
    return matrix.tril().add_(matrix.tril(-1).T)


def times_upper(rows: Tensor, upper: Tensor) -> Tensor:
    """``rows @ upper`` for an upper triangular matrix."""
    return torch.cat([rows[:, :stop] @ upper[:stop, start:stop] for start, stop in _panels(len(upper))], 1)


def times_upper_transposed(rows: Tensor, upper: Tensor) -> Tensor:
    """``rows @ upper.T`` for an upper triangular matrix."""
    return torch.cat([rows[:, start:] @ upper[start:stop, start:].T for start, stop in _panels(len(upper))], 1)


def invert_upper(upper: Tensor) -> Tensor:
    """The inverse of an upper triangular matrix, at a third of the cost of a general solve."""
    inverse = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
    for start, stop in _panels(len(upper)):
        panel = inverse[:stop, start:stop]
        panel.copy_(torch.linalg.solve_triangular(upper[:stop, :stop], panel, upper=True))
    return inverse


def row_dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each pair of rows, as a column; of two vectors, as a scalar."""
    if left.ndim == 1:
        return left @ right
    # Their products stay in the cache, which beats einsum fourfold.
    rows = max(block_values(left, 2**18) // max(left.shape[1], 1), 1)
    if len(left) <= rows:
        return (left * right).sum(1, keepdim=True)
    blocks = zip(left.split(rows), right.split(rows), strict=True)
    return torch.cat([(a * b).sum(1, keepdim=True) for a, b in blocks])
