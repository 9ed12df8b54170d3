"""The first pass over the data: the sums behind the shared Hessian and the least-squares start."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.errors import InputError
from cornn_lightning.optim.layer import Layer, check_samples
from cornn_lightning.optim.losses import Loss
from cornn_lightning.optim.products import add_lower_gram, mirror_lower

_FRAMES_PER_PARTIAL_SUM = 4096


class Moments(NamedTuple):
    """Means over the frames of all processes."""

    covariance: Tensor
    """``X^T X / T``, in float64."""
    cross: Tensor | None
    """``Z^T X / T``."""
    mean_square: float
    """The mean of ``Z^2``."""
    n_frames: int
    n_local_frames: int


def sum_over_processes(*tensors: Tensor) -> None:
    """Replace each tensor by its sum over the default process group."""
    for tensor in tensors:
        torch.distributed.all_reduce(tensor)


def gather_moments(
    layer: Layer, loader: Iterable[Any], loss: Loss | None, *, gram: bool = True, distributed: bool = False
) -> Moments:
    """Sum over all chunks. Without a ``loss`` there is no least-squares start, and ``cross`` is skipped."""
    size = layer.width if gram else 0
    total = layer.weight.new_zeros(size, size, dtype=torch.float64)
    # Long float32 sums lose the weak directions, so they are moved into the float64 total now and then.
    partial = total if layer.weight.dtype == torch.float64 else layer.weight.new_zeros(size, size)
    cross = layer.weight.new_zeros(layer.n_out if loss else 0, layer.width)
    frames = flushed = 0
    squares = 0.0
    for batch in loader:
        for samples in layer.chunks(batch):
            check_samples(samples, frames)
            x = layer.with_constant(samples.x)
            frames += len(x)
            if gram:
                add_lower_gram(partial, x)
            if partial is not total and frames - flushed >= _FRAMES_PER_PARTIAL_SUM:
                total += partial
                partial.zero_()
                flushed = frames
            if loss is not None:
                target = samples.target if samples.start_target is None else samples.start_target
                currents = loss.start_currents(target, x.dtype)
                if samples.offset is not None:
                    currents -= samples.offset
                if layer.gain is not None:
                    currents /= layer.gain
                cross.addmm_(currents.nan_to_num_().T, x)
                squares += float(currents.square_().sum())
    if partial is not total:
        total += partial

    counts = total.new_tensor([frames, squares])
    if distributed:
        sum_over_processes(total, cross, counts)
    n_frames = int(counts[0])
    if n_frames == 0:
        raise InputError("The loader gave no frames. Pass a list or a DataLoader of (x, target) chunks.")
    return Moments(
        covariance=mirror_lower(total).div_(n_frames),
        cross=cross.div_(n_frames) if loss else None,
        mean_square=float(counts[1]) / (n_frames * layer.n_out),
        n_frames=n_frames,
        n_local_frames=frames,
    )
