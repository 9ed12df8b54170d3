"""The first pass over the data: the sums behind the shared Hessian and the least-squares start."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.errors import InputError, warn
from cornn_lightning.optim.layer import Layer, check_samples
from cornn_lightning.optim.losses import Loss, SquaredLoss
from cornn_lightning.optim.products import add_lower_gram, linear, mirror_lower


class Moments(NamedTuple):
    """Means over the frames of all processes."""

    covariance: Tensor
    """``X^T X / T``, in float64."""
    cross: Tensor | None
    """``Z^T X / T``."""
    mean_square: float
    """The mean of ``Z^2``."""
    n_frames: float
    """Each counts as much as its weight."""
    n_local_frames: int
    stray_share: float
    """Of the targets that were looked at, how many lie far outside the range of tanh."""
    n_local_batches: int

    def check_targets(self, loss: Loss) -> None:
        """Refuse targets of which most are out of range. For the squared loss they may be noise."""
        if self.stray_share > 0.5:
            message = f"{self.stray_share:.0%} of the targets lie far outside [-1, 1], which tanh cannot reach."
            if not isinstance(loss, SquaredLoss):
                raise InputError(f"{message} Rescale them. If that is all noise, use loss='l2'.")
            warn(f"{message} Rescale them.")


def sum_over_processes(*tensors: Tensor, distributed: bool = True) -> None:
    """Replace each tensor by its sum over the default process group, if the run is distributed."""
    if distributed:
        for tensor in tensors:
            torch.distributed.all_reduce(tensor)


def gather_moments(
    layer: Layer, loader: Iterable[Any], loss: Loss | None, covariance: Tensor | None, distributed: bool
) -> Moments:
    """Sum over all chunks. Without a ``loss``, ``cross`` is skipped; a ``covariance`` that is given is kept."""
    size = layer.width if covariance is None else 0
    total = layer.weight.new_zeros(size, size, dtype=torch.float64)
    # Long float32 sums lose the weak directions, so they are moved into the float64 total now and then.
    partial = total if layer.weight.dtype == torch.float64 else layer.weight.new_zeros(size, size)
    cross = layer.weight.new_zeros(layer.n_out if loss else 0, layer.width)
    frames = flushed = batches = 0
    squares = counted = stray = looked_at = 0.0
    for batch in loader:
        batches += 1
        for samples in layer.chunks(batch, short=True):
            check_samples(samples, frames)
            x = layer.with_constant(samples.x)
            frames += len(x)
            weight = None if samples.weight is None else samples.weight.mean(1, keepdim=True)
            counted += len(x) if weight is None else float(weight.sum())
            some = samples.target[::16]
            stray, looked_at = stray + int((some.abs() > 1.5).sum()), looked_at + some.numel()
            if covariance is None:
                add_lower_gram(partial, x if weight is None else x * weight.sqrt())
            if partial is not total and frames - flushed >= 4096:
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
                if layer.fixed_bias is not None:
                    currents -= layer.fixed_bias
                currents.nan_to_num_()
                weighted = currents if samples.weight is None else currents * samples.weight
                cross += linear(weighted.T, x.T)
                squares += float(currents.mul_(weighted).sum())
    if partial is not total:
        total += partial

    counts = total.new_tensor([counted, squares, stray, looked_at])
    sum_over_processes(total, cross, counts, distributed=distributed)
    counted, squares, stray, looked_at = counts.tolist()
    n_frames = int(counted) if counted.is_integer() else counted
    if n_frames == 0:
        raise InputError(
            "The loader gave no frames, or only weights of 0. Pass a list or a DataLoader of (x, target) chunks."
        )
    if covariance is None:
        covariance = mirror_lower(total).div_(n_frames)
    mean_cross, mean_square = cross.div_(n_frames) if loss else None, squares / (n_frames * layer.n_out)
    return Moments(covariance, mean_cross, mean_square, n_frames, frames, stray / looked_at, batches)
